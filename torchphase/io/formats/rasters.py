"""TIFF, PNG and other picture files, with their pixel values as they are stored."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchphase.io.formats.netpbm import read_netpbm
from torchphase.io.guards import RefusedError, check_size, reading

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
# What a pixel of a picture takes once it is four float32 channels.
BYTES_PER_PIXEL = 16
_PNG_DEPTH_BYTE = 24


@contextlib.contextmanager
def open_picture(path: Path, max_bytes: int) -> Iterator[Any]:
    """A Pillow image, under our size limit: Pillow's own cannot be raised for one call."""
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with reading(path, "an image"), Image.open(path) as image:
            shape = (getattr(image, "n_frames", 1), image.height, image.width)
            check_size(path, shape, BYTES_PER_PIXEL, max_bytes)
            yield image
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def pixels(path: Path, image: Any) -> np.ndarray:
    """The current frame as (H, W) or (H, W, 3), without alpha, at its full bit depth."""
    if image.format == "PNG" and image.mode in ("RGB", "RGBA", "LA"):
        import png

        with path.open("rb") as file:
            width, height, rows, header = png.Reader(file=file).read()
            if header["bitdepth"] == 16:  # Pillow keeps only the upper byte of these
                planes = np.array(list(rows), dtype=np.uint16).reshape(height, width, -1)
                return planes[..., 0] if header["greyscale"] else planes[..., :3]
    if image.mode in ("1", "LA"):
        image = image.convert("L")
    elif image.mode not in ("L", "F") and not image.mode.startswith("I"):
        image = image.convert("RGBA" if image.mode in ("P", "PA") else "RGB")
    array = np.asarray(image)
    return array[..., :3] if array.ndim == 3 else array


def read_frames(path: Path, max_bytes: int) -> np.ndarray:
    """Detector frames, (H, W) or (N, H, W), from a file that Pillow reads."""
    with open_picture(path, max_bytes) as image:
        frames = _counts(path, image, max_bytes)
        if frames[0].ndim == 3:
            if not all(map(_is_grey, frames)):
                raise RefusedError(
                    f"{path} is a colour picture, not a detector frame; save raw grey counts, or "
                    "make measurements from a photograph with `torchphase simulate`"
                )
            frames = [frame[..., 0] for frame in frames]
        return frames[0] if len(frames) == 1 else np.stack(frames)


def _counts(path: Path, image: Any, max_bytes: int) -> list[np.ndarray]:
    """The stored numbers, also where Pillow would stretch them to 8 or 16 bits."""
    from PIL import ImageSequence

    if image.format == "PPM" and (frames := read_netpbm(path, max_bytes)):
        return frames
    stretch = 255 if image.mode == "1" else 1
    if image.format == "PNG" and image.mode == "L":
        with path.open("rb") as file:
            stretch = 255 // (2 ** file.read(_PNG_DEPTH_BYTE + 1)[-1] - 1)
    frames = [pixels(path, frame) for frame in ImageSequence.Iterator(image)]
    return frames if stretch == 1 else [frame // stretch for frame in frames]


def _is_grey(colours: np.ndarray) -> bool:
    return bool((colours[..., :3] == colours[..., :1]).all())


def read_tiff_frames(path: Path, max_bytes: int) -> np.ndarray:
    """Detector frames from a TIFF, with grey that was saved as RGB made one plane."""
    array, metadata = read_tiff(path, max_bytes)
    return array[..., 0] if metadata["interleaved"] and _is_grey(array) else array


def read_tiff(path: Path, max_bytes: int) -> tuple[np.ndarray, dict[str, Any]]:
    """All the pages of a TIFF as one array, never turned, and tifffile's or ImageJ's metadata."""
    import tifffile

    with reading(path, "a TIFF"), _complaints() as heard, tifffile.TiffFile(path) as file:
        series = file.series
        # Software that appends frame by frame makes a series of each page.
        if len({item.shape for item in series}) > 1:
            raise RefusedError(f"{path} has pages of different sizes; save frames of one size")
        check_size(path, (len(series), *series[0].shape), series[0].dtype.itemsize, max_bytes)
        page = series[0].keyframe
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise RefusedError(
                f"{path} has the TIFF compression {page.compression!r}, which imagecodecs cannot "
                "decode; upgrade imagecodecs, or save it uncompressed"
            )
        arrays = [item.asarray() for item in series]
        if heard:
            raise ValueError(heard[0])
        if any(part is None or 0 in part.databytecounts for item in series for part in item):
            raise ValueError("some of its pixels were never written")
        metadata = dict(file.shaped_metadata[0] if file.shaped_metadata else {})
        metadata |= file.imagej_metadata or {}
        metadata["interleaved"] = page.axes.endswith("S") and page.samplesperpixel > 2
        return arrays[0] if len(arrays) == 1 else np.stack(arrays), metadata


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs that a stack is cut short, and returns the pages before the cut."""
    heard: list[str] = []

    def listen(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        is_loss = "page offset" in message or "missing" in message.lower()
        if record.levelno >= logging.ERROR or is_loss:
            heard.append(message)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        yield heard
    finally:
        logger.removeFilter(listen)
