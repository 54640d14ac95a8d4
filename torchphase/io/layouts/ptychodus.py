"""ptychodus's pair of files: the patterns in one, and the scan and the probe in its "product"."""

import math
from typing import Any

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.guards import RefusedError
from torchphase.io.layouts.exports import ScanResult
from torchphase.io.layouts.quantities import (
    ELECTRON_VOLT,
    PLANCK_TIMES_LIGHT,
    Readers,
    pairs,
    unflagged,
)

FRAME_KEY = "patterns"
# How the name of the patterns' file ends, and that of the second file.
ENDINGS = ("diffraction", "product")


def readers(file: Container) -> Readers:
    """What the file of patterns holds beside them."""
    return {
        "valid": lambda: unflagged(file.numbers("bad_pixels"), 0),
        "frame_indexes": lambda: file.numbers("indexes"),
    }


def read_parameters(file: Container) -> dict[str, np.ndarray]:
    """The scan in a product."""
    corners = pairs(file, "probe_position_y_m", "probe_position_x_m")
    if corners is None:
        raise RefusedError(
            f"{file.path} needs probe_position_x_m and probe_position_y_m from ptychodus, "
            f"or fold_slice's ppX and ppY; {file.listing()}. Give other positions with --positions"
        )
    fields = {"translations": corners}
    if (indexes := file.numbers("probe_position_indexes")) is not None:
        fields["position_indexes"] = indexes.ravel()
    if (probe := file.numbers("probe")) is not None:
        probe = probe[0] if probe.ndim == 4 else probe  # the others vary from frame to frame
        fields["probe_guess"] = probe[0] if probe.ndim == 3 and len(probe) == 1 else probe
    for owner in ("object", "probe"):
        sides = [_number(file, owner, f"pixel_{side}_m") for side in ("height", "width")]
        if known := [side for side in sides if side is not None and side > 0]:
            fields["pixel_size"] = np.array([known[0], known[-1]])
    return fields | _optics(file)


def _number(file: Container, owner: str, *names: str) -> float | None:
    """The first of these attributes that is finite and not zero, which stands for unknown."""
    values = (file.attribute(owner, name) for name in names)
    numbers = (float(np.ravel(value)[0]) for value in values if value is not None)
    return next((number for number in numbers if number and math.isfinite(number)), None)


def _optics(file: Container) -> dict[str, np.ndarray]:
    energy = _number(file, "/", "photon_energy_eV", "probe_energy_eV")
    distance = _number(file, "/", "detector_object_distance_m")
    found = {"wavelength": energy and PLANCK_TIMES_LIGHT / (energy * ELECTRON_VOLT)}
    stated = file.attribute("/", "far_field")
    if stated is None or stated:
        found["detector_distance"] = distance
    elif distance is None or energy is None:
        raise RefusedError(
            f"{file.path} is of a near-field scan, but lacks the photon energy or the detector's "
            "distance; enter them in ptychodus, and save it again"
        )
    else:
        # The product's pixel is the object's, so only the distance is still to be scaled. The
        # focus has a coordinate along the beam, which is negative before the sample.
        focus = _number(file, "/", "focus_object_distance_m")
        found["distances"] = distance if focus is None else distance * focus / (focus - distance)
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


def write_product(store: Any, scan: ScanResult) -> None:
    """Add a product to an open HDF5 file. Its positions are those of the probe's centre."""
    wavelength, distance = scan.wavelength, scan.detector_distance
    store.attrs.update(
        name="torchphase",
        far_field=scan.is_far_field,
        detector_object_distance_m=distance or 0.0,
        photon_energy_eV=PLANCK_TIMES_LIGHT / wavelength / ELECTRON_VOLT if wavelength else 0.0,
    )
    store.pop("probe", None)
    store["object"], store["probe"] = scan.picture[None], scan.probe[None]
    for name in ("object", "probe"):
        store[name].attrs.update(pixel_height_m=scan.pixel[0], pixel_width_m=scan.pixel[1])
    store["object"].attrs.update(center_x_m=0.0, center_y_m=0.0)
    store["object_layer_spacing_m"] = np.zeros(0)
    store["probe_position_indexes"] = scan.indexes
    store["probe_position_y_m"], store["probe_position_x_m"] = scan.centres.T
