"""Photographs in, and pictures of signals out."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchphase._tensors import ArrayLike, as_floating
from torchphase.io.folders import list_files
from torchphase.io.formats.rasters import IMAGE_SUFFIXES, open_picture, pixels, read_tiff
from torchphase.io.guards import MAX_BYTES, PathLike, existing_file
from torchphase.io.writing import atomic
from torchphase.plotting.pictures import as_picture, white_level

_ORIENTATION_TAG, _BITS_TAG = 0x0112, 0x0102
# For each EXIF orientation: whether to mirror, then how many quarter turns to the left.
_UPRIGHT = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}
_LUMA = (0.299, 0.587, 0.114)


def sample_photograph() -> Path:
    """The portrait of Grace Hopper that matplotlib ships."""
    from matplotlib import cbook

    return Path(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))


def list_images(folder: PathLike) -> list[Path]:
    """The pictures in a folder or glob, in natural order, without hidden and stray files."""
    return list_files(folder, IMAGE_SUFFIXES)


def read_image(
    path: PathLike | None = None, *, grey: bool = False, max_bytes: int = MAX_BYTES
) -> Tensor:
    """An upright float32 photograph, (H, W) or (3, H, W), with white at 1.

    8-bit and 16-bit pictures are divided by 255 and 65535; floats and 32-bit counts are kept as
    they are. Alpha is dropped. For detector counts use `read_array`.

    Args:
        path: any common picture file; None for a sample photograph.
        grey: turn colour into its luma.
        max_bytes: refuse a picture whose declared size is larger, at 16 bytes a pixel.
    """
    file = existing_file(sample_photograph() if path is None else path)
    with open_picture(file, max_bytes) as image:
        deep_colour = image.format == "TIFF" and image.mode in ("RGB", "RGBA")
        if deep_colour and image.tag_v2.get(_BITS_TAG, (8,))[0] > 8:  # Pillow keeps 8 bits
            array = read_tiff(file, max_bytes)[0]
            array = (array if array.shape[-1] <= 4 else np.moveaxis(array, 0, -1))[..., :3]
        else:
            array = pixels(file, image)
        # Pillow turns a TIFF as it loads it, and then drops the tag.
        mirror, turns = _UPRIGHT.get(image.getexif().get(_ORIENTATION_TAG), (0, 0))
        sixteen_bits = array.dtype.itemsize == 2 or (image.mode == "I" and image.format != "TIFF")
    white = 255 if array.dtype.itemsize == 1 else 65535 if sixteen_bits else 1
    upright = np.rot90(array[:, ::-1] if mirror else array, turns)
    picture = torch.from_numpy(np.ascontiguousarray(upright, dtype=np.float32)) / white
    if picture.ndim == 2:
        return picture
    return picture @ picture.new_tensor(_LUMA) if grey else picture.permute(2, 0, 1).contiguous()


def write_image(
    path: PathLike,
    image: ArrayLike,
    *,
    white: float | None = None,
    text: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write an 8-bit PNG to look at. A complex image is shown by its modulus.

    Args:
        path: ends in .png.
        image: (H, W), colour (3, H, W), or a batch of either, which is tiled.
        white: the value shown as white; by default 1 for a photograph in 0–1, else the maximum.
        text: notes to store in the file.
        overwrite: replace an existing file.
    """
    from PIL import Image, PngImagePlugin

    values = as_floating(image, "image").detach()
    values = (values.abs() if values.is_complex() else values).nan_to_num(0, 0, 0)
    white = white_level(values) if white is None else white
    notes = PngImagePlugin.PngInfo()
    for key, note in {**(text or {}), "white": repr(white)}.items():
        notes.add_text(key, note)
    levels = (as_picture(values) / white * 255).round().clip(0, 255).astype(np.uint8)
    with atomic(path, (".png",), overwrite) as scratch:
        Image.fromarray(levels).save(scratch, "PNG", pnginfo=notes)
