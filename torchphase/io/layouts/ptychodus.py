"""ptychodus's pair of files: the patterns in one, and the scan and the probe in the other."""

import math
from pathlib import Path

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.guards import RefusedError
from torchphase.io.layouts.quantities import quantity, rows

FRAME_KEY = "dp"


def parameter_file(patterns: Path) -> Path | None:
    """NAME_para.hdf5, if it lies beside NAME_dp.hdf5, as ptychodus exports them."""
    file = patterns.with_name(f"{patterns.stem.removesuffix('_dp')}_para{patterns.suffix}")
    return file if patterns.stem.endswith("_dp") and file.is_file() else None


def read_parameters(file: Container) -> dict[str, np.ndarray]:
    """The scan in the second of ptychodus's two files."""
    down, across = (quantity(file, f"probe_position_{axis}_m") for axis in "yx")
    if down is None or across is None or down.size != across.size:
        raise RefusedError(
            f"{file.path} needs probe_position_x_m and probe_position_y_m, of one length, as "
            f"ptychodus writes them; {file.listing()}. Give other positions with --positions"
        )
    corners = np.stack([down.ravel(), across.ravel()], axis=1)
    fields = {"translations": rows(corners, 2, f"{file.path}:probe_position_x_m and _y_m")}
    if (indexes := file.numbers("probe_position_indexes")) is not None:
        fields["frame_indexes"] = indexes.ravel()
    if (probe := file.numbers("probe")) is not None:
        probe = probe[0] if probe.ndim == 4 else probe  # the others vary from frame to frame
        fields["probe_guess"] = probe[0] if probe.ndim == 3 and len(probe) == 1 else probe
    for owner in ("object", "probe"):
        sides = [file.attribute(owner, f"pixel_{side}_m") for side in ("height", "width")]
        known = [float(np.ravel(side)[0]) for side in sides if side is not None]
        if known and all(0 < side < math.inf for side in known):
            fields["pixel_size"] = np.array([known[0], known[-1]])
    return fields
