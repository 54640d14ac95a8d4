"""HDF5 datasets. The library returns zeros for data that are not there, so we look first."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers bitshuffle, LZ4, Blosc and other filters)
import numpy as np

from torchphase.io.formats.stacks import Stack
from torchphase.io.guards import RefusedError, reading

_BRING = "copy the data files along with the file that names them"


def list_datasets(file: h5py.File) -> tuple[list[str], dict[str, str]]:
    """The keys of the datasets, and a refusal for each link that leads nowhere."""
    keys: list[str] = []
    broken: dict[str, str] = {}

    def visit(group: h5py.Group, prefix: str, parents: list[h5py.Group]) -> None:
        # h5py's own visitor skips the soft links through which CXI files name their frames.
        for name in group:
            item = group.get(name)
            if item is None:
                link = group.get(name, getlink=True)
                target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
                broken[prefix + name] = (
                    f"{file.filename}:{prefix}{name} links to {target}, which is missing; {_BRING}"
                )
            elif isinstance(item, h5py.Dataset):
                keys.append(prefix + name)
            elif isinstance(item, h5py.Group) and item not in parents and name[0] != "#":
                visit(item, f"{prefix}{name}/", [*parents, item])

    visit(file, "", [file])
    return keys, broken


def read_dataset(dataset: h5py.Dataset, name: str) -> np.ndarray:
    """The values, if they are all there. Pairs of real and imaginary parts become complex."""
    dataset = _complete(dataset, name)
    if h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset.asstr()[()]).astype(str)
    try:
        array = np.asarray(dataset[()])
    except OSError:
        _check_filters(dataset, name)
        raise
    if array.dtype.names is not None and len(array.dtype.names) == 2:
        first, second = sorted(array.dtype.names, key=lambda part: part[0] in "iI")
        return array[first] + 1j * array[second]
    return array


def open_stack(path: Path, key: str) -> Stack | None:
    """A dataset of frames, with a handle of its own on the file; None for any other dataset."""
    dataset, name = h5py.File(path, "r")[key], f"{path}:{key}"
    if dataset.ndim not in (3, 4) or dataset.dtype.kind not in "biuf" or not dataset.size:
        return None
    dataset = _complete(dataset, name)
    shape, dtype = dataset.shape, dataset.dtype.newbyteorder("=")

    def pieces(start: int, stop: int) -> list[np.ndarray]:
        if len(shape) == 3:
            return [dataset[start:stop]]
        lines = range(start // shape[1], math.ceil(stop / shape[1]))
        return [dataset[k, max(start - k * shape[1], 0) : stop - k * shape[1]] for k in lines]

    def read(start: int, stop: int) -> np.ndarray:
        with reading(name, "a stack of frames"):
            try:
                found = pieces(start, stop) or [np.empty((0, *shape[-2:]), dtype)]
            except OSError:
                _check_filters(dataset, name)
                raise
        return (found[0] if len(found) == 1 else np.concatenate(found)).astype(dtype, copy=False)

    return Stack(shape, dtype, read)


def mapped_pixels(dataset: h5py.Dataset) -> np.ndarray | None:
    """Where a virtual dataset has a source, if it has gaps, as between a detector's modules.

    If all the frames of a stack have the same gaps, this is one frame.
    """
    if not dataset.is_virtual:
        return None
    boxes = []  # for each, which indices of each axis it covers
    for source in dataset.virtual_sources():
        space = source.vspace
        if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
            return None
        if space.is_regular_hyperslab():
            slabs = [space.get_regular_hyperslab()]
        else:
            ones = [1] * dataset.ndim
            blocks = space.get_select_hyper_blocklist()
            slabs = [(first, ones, ones, last + 1 - first) for first, last in blocks]
        for slab in slabs:
            boxes.append([_selected(*axis) for axis in zip(dataset.shape, *slab, strict=True)])
    covers = np.array([box[0] for box in boxes], dtype=bool).reshape(len(boxes), len(dataset))
    kinds, kind_of_row = np.unique(covers, axis=1, return_inverse=True)
    mapped = np.zeros((kinds.shape[1], *dataset.shape[1:]), dtype=bool)
    for rows, box in zip(kinds, boxes, strict=True):
        mapped[np.ix_(rows, *box[1:])] = True
    if mapped.all():
        return None
    is_shared = dataset.ndim > 2 and (mapped == mapped[0]).all()
    return mapped[0] if is_shared else mapped[kind_of_row.ravel()]


def _selected(size: int, start: int, stride: int, count: int, block: int) -> np.ndarray:
    # An unlimited count or block is 2⁶⁴ − 1.
    steps = np.arange(size) - int(start)
    count, block = int(min(count, size)), int(min(block, size))
    stride = max(stride, block)
    return (steps >= 0) & (steps // stride < count) & (steps % stride < block)


def _complete(dataset: h5py.Dataset, name: str, parents: Sequence[Any] = ()) -> h5py.Dataset:
    if dataset.external:
        return _with_raw_files(dataset, name)
    if dataset.is_virtual:
        if dataset in parents:
            raise RefusedError(f"{name} is a virtual dataset made from itself; export it again")
        for source in dataset.virtual_sources():
            _check_source(dataset, source, name, [*parents, dataset])
    # A mask may well be left at its fill value, but a frame of a stack never is.
    if dataset.ndim >= 3 and dataset.size and (absent := _absent_frames(dataset)):
        raise RefusedError(
            f"{name} has shape {dataset.shape}, but {len(absent)} of its frames were never written "
            f"(the first is number {absent[0]}); wait for the acquisition to end, or export the "
            "frames that exist"
        )
    return dataset


def _absent_frames(dataset: h5py.Dataset) -> list[int]:
    written = np.zeros(len(dataset), dtype=bool)
    if dataset.is_virtual:
        mapped = mapped_pixels(dataset)
        axes = tuple(range(1 - dataset.ndim, 0))
        written[:] = True if mapped is None else mapped.any(axes)
    elif dataset.chunks is None:
        written[:] = dataset.id.get_storage_size() > 0
    else:
        sizes = zip(dataset.shape, dataset.chunks, strict=True)
        count = dataset.id.get_num_chunks()
        if count == math.prod(math.ceil(size / chunk) for size, chunk in sizes):
            return []
        starts: set[int] = set()
        dataset.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[0]))
        for start in starts:
            written[start : start + dataset.chunks[0]] = True
    return np.flatnonzero(~written).tolist()


def _check_source(dataset: h5py.Dataset, source: Any, name: str, parents: Sequence[Any]) -> None:
    if "%b" in source.file_name + source.dset_name:
        return  # a numbered series, whose extent the library takes from the files that exist
    own, stated = Path(dataset.file.filename), Path(source.file_name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(own.parent), "."]
    relative = stated.name if stated.is_absolute() else stated
    places = [stated] * stated.is_absolute() + [Path(folder, relative) for folder in folders]
    path = own if source.file_name == "." else next(filter(Path.is_file, places), None)
    takes = f"{name} takes its data from {source.file_name}:{source.dset_name}"
    if path is None:
        raise RefusedError(f"{takes}, and that file is missing; {_BRING}")
    with h5py.File(path, "r") as file:
        origin = file.get(source.dset_name)
        if not isinstance(origin, h5py.Dataset):
            raise RefusedError(f"{takes}, and that file has no such dataset; {_BRING}")
        if _is_too_short(origin, source):
            raise RefusedError(f"{takes}, which has only the shape {origin.shape}; copy it again")
        _complete(origin, f"{path}:{source.dset_name}", parents)


def _is_too_short(origin: h5py.Dataset, source: Any) -> bool:
    for space in (source.vspace, source.src_space):
        is_regular = (
            space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
        )
        if is_regular and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab()):
            return False
    if source.src_space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return origin.size < source.vspace.get_select_npoints()
    ends = source.src_space.get_select_bounds()[1]
    return any(end >= size for end, size in zip(ends, origin.shape, strict=False))


def _with_raw_files(dataset: h5py.Dataset, name: str) -> h5py.Dataset:
    """The dataset, opened so that its raw files are found beside it or in the working folder."""
    folder = Path(dataset.file.filename).absolute().parent
    folder = folder if (folder / dataset.external[0][0]).is_file() else Path.cwd()
    remaining = dataset.size * dataset.dtype.itemsize
    for stated, offset, size in dataset.external:
        raw, needed = folder / stated, min(size, remaining)
        if needed and (not raw.is_file() or raw.stat().st_size < offset + needed):
            raise RefusedError(
                f"{name} keeps its values in {stated}, which is missing or cut short; {_BRING}"
            )
        remaining -= needed
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(os.fsencode(folder))
    file, key = dataset.file, dataset.name.encode()
    dataset.id.close()  # an open dataset keeps its prefix
    return h5py.Dataset(h5py.h5d.open(file.id, key, access))


def _check_filters(dataset: h5py.Dataset, name: str) -> None:
    creation = dataset.id.get_create_plist()
    for index in range(creation.get_nfilters()):
        number = creation.get_filter(index)[0]
        if not h5py.h5z.filter_avail(number):
            raise RefusedError(
                f"{name} is compressed with HDF5 filter {number}, which is not installed; upgrade "
                "hdf5plugin, or name the filter's folder in HDF5_PLUGIN_PATH"
            )
