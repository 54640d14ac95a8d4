"""`torchphase simulate`."""

from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

import torchphase as tp
from torchphase._tensors import derived_seed
from torchphase.cli.jobs import is_folder, run_job
from torchphase.io.checkpoints import load_operator
from torchphase.io.folders import expand_files
from torchphase.io.formats.rasters import IMAGE_SUFFIXES
from torchphase.io.guards import check_size
from torchphase.io.photographs import read_image
from torchphase.io.problems import StoredProblem, save_problem
from torchphase.io.writing import ARRAY_SUFFIXES, check_destination


def load_picture(path: Path | None, options: Namespace) -> Tensor:
    """A photograph, made grey and resized as the options say."""
    image = read_image(path, grey=options.grey, max_bytes=options.max_bytes)
    if options.size is None:
        return image
    from torchvision.transforms.v2.functional import resize

    check_size("the resized picture", (3, *options.size), 4, options.max_bytes)
    return resize(image[None], options.size)[0]


def measure(x: Tensor, options: Namespace, op: tp.Operator | None = None) -> StoredProblem:
    """Noisy patterns of (..., H, W), through random masks unless an operator is given."""
    if op is None:
        check_size("the stack of patterns", (options.masks, *x.shape), 8, options.max_bytes)
        op = tp.CodedDiffraction.random(
            x.shape[-2:], options.masks, kind=options.kind, seed=options.seed
        )
    elif x.shape[-2:] != op.signal_shape:
        size = " ".join(map(str, op.signal_shape))
        raise ValueError(f"the checkpoint's operator takes {op.signal_shape}; add --size {size}")
    with torch.no_grad():
        # One plane at a time, since the complex field of a batch is twice the size of its y.
        y = torch.stack([op.measure(plane) for plane in x.reshape(-1, *op.signal_shape)])
    y = y.view(*x.shape[:-2], *op.measurement_shape)
    noises: list[tp.Noise] = []
    if options.photons:
        noises.append(tp.PoissonNoise(options.photons))
    if options.sigma:
        noises.append(tp.GaussianNoise(options.sigma, relative=True))
    if options.outliers:
        noises.append(tp.OutlierNoise(options.outliers))
    seed = derived_seed(options.seed, float(x.sum()))  # other pictures get other noise
    for noise in noises:
        y = noise(y, ndim=len(op.measurement_shape), seed=seed)
    return StoredProblem(y=y, operator=op, truth=x)


def run(options: Namespace) -> int:
    """Write one problem for all the pictures, or one for each."""
    files = expand_files(options.images, IMAGE_SUFFIXES)
    op = options.checkpoint and load_operator(options.checkpoint, max_bytes=options.max_bytes)

    def write(x: Tensor, destination: Path) -> bool:
        problem = measure(x, options, op)
        save_problem(destination, problem.y, problem.operator, truth=x, overwrite=options.overwrite)
        print(f"Wrote {destination}: intensities of shape {tuple(problem.y.shape)}")
        return True

    if is_folder(options.output):
        options.format, options.resume = "npz", False
        return run_job(files, options, lambda file, out: write(load_picture(file, options), out))
    destination = check_destination(options.output, ARRAY_SUFFIXES, options.overwrite)
    pictures = [load_picture(file, options) for file in files]
    for file, picture in zip(files, pictures, strict=True):
        if picture.shape != pictures[0].shape:
            raise ValueError(
                f"{file} has shape {tuple(picture.shape)} but {files[0]} has "
                f"{tuple(pictures[0].shape)}; use --size and --grey, or a folder as -o"
            )
    write(pictures[0] if len(pictures) == 1 else torch.stack(pictures), destination)
    return 0
