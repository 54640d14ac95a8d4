"""Files that were compressed whole, with gzip."""

import contextlib
import gzip
import tempfile
from collections.abc import Iterator
from pathlib import Path

from torchphase.io.guards import RefusedError, check_size, reading


def is_compressed(path: Path) -> bool:
    """Whether the file begins as gzip's do."""
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


@contextlib.contextmanager
def uncompressed(path: Path, max_bytes: int) -> Iterator[Path]:
    """The file itself, or a temporary copy of its content. Refusals name the file itself."""
    if not is_compressed(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem if path.suffix.lower() == ".gz" else path.name)
        with reading(path, "a gzip file"), gzip.open(path) as source, copy.open("wb") as target:
            while piece := source.read(2**24):
                check_size(path, [target.tell() + len(piece)], 1, max_bytes)
                target.write(piece)
        try:
            yield copy
        except RefusedError as error:
            raise RefusedError(str(error).replace(str(copy), str(path))) from None
