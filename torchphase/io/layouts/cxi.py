"""CXI files: Maia, "The Coherent X-ray Imaging Data Bank", and the format that it defines."""

from typing import Any

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.layouts.exports import ScanResult
from torchphase.io.layouts.quantities import (
    PLANCK_TIMES_LIGHT,
    Readers,
    length,
    pairs,
    quantity,
    rows,
    unflagged,
)

FRAME_KEYS = ("entry_1/data_1/data", "entry_1/instrument_1/detector_1/data")
MASK_KEYS = ("entry_1/instrument_1/detector_1/mask", "entry_1/data_1/mask")
HARMLESS_BIT = 0x1000  # "signal above background"
# In joules. A higher energy is a storage ring's, or is in eV without saying so.
HIGHEST_ENERGY = 1e-12


def is_mask(key: str) -> bool:
    """Whether a key names the mask of an entry, a detector or an image."""
    *groups, name = key.casefold().split("/")
    is_owned = any(group.startswith(("detector_", "image_")) for group in groups)
    return name == "mask" and (is_owned or key.casefold().startswith("entry_"))


class Entry:
    """The entry and the detector to which the frames under the key `data` belong."""

    def __init__(self, container: Container, data: str) -> None:
        self._file, self._entry = container, data.partition("/")[0]
        group = data.rpartition("/")[0]
        is_detector = group.rpartition("/")[2].startswith("detector_")
        self._detector = group if is_detector else f"{self._entry}/instrument_1/detector_1"

    def readers(self) -> Readers:
        masks = (f"{self._detector}/mask", f"{self._entry}/data_1/mask")
        return {
            "valid": lambda: unflagged(self._file.numbers(*masks), HARMLESS_BIT),
            "dark": lambda: self._file.numbers(f"{self._detector}/data_dark"),
            "wavelength": self._wavelength,
            "detector_distance": self._distance,
            "detector_pixel": self._pixel,
            "translations": self._translations,
        }

    def _wavelength(self) -> np.ndarray | None:
        """In NXcxi_ptycho the beam has the photons' energy, and the source the machine's."""
        for owner in ("instrument_1/beam_1", "sample_1/beam_1", "instrument_1/source_1"):
            group = f"{self._entry}/{owner}"
            stated = length(self._file, f"{group}/wavelength", f"{group}/incident_wavelength")
            if stated is not None:
                return stated
            names = ("energy", "incident_energy", "incident_beam_energy")
            energy = length(self._file, *(f"{group}/{name}" for name in names), base="J")
            if energy is not None and energy < HIGHEST_ENERGY:
                return np.asarray(PLANCK_TIMES_LIGHT / energy)
        return None

    def _distance(self) -> np.ndarray | None:
        stated = length(self._file, f"{self._detector}/distance")
        corner = quantity(self._file, f"{self._detector}/corner_position")
        if stated is not None or corner is None or corner.size != 3:
            return stated
        return np.asarray(abs(corner.ravel()[2])) if corner.ravel()[2] else None

    def _basis(self) -> np.ndarray | None:
        """The steps from row to row and from column to column, (2, 3) in metres."""
        key = f"{self._detector}/basis_vectors"
        basis = quantity(self._file, key)
        if basis is not None:
            steps = rows(basis, 3, f"{self._file.path}:{key}")
            if len(steps) == 2 and steps.any(1).all():
                return steps
        down, across = (length(self._file, f"{self._detector}/{x}_pixel_size") for x in "yx")
        if down is None or across is None:
            return None
        return np.array([[0, -down, 0], [-across, 0, 0]])

    def _pixel(self) -> np.ndarray | None:
        basis = self._basis()
        return None if basis is None else np.linalg.norm(basis, axis=1)

    def _translations(self) -> np.ndarray | None:
        groups = (f"{self._entry}/data_1", f"{self._entry}/sample_1/geometry_1", self._detector)
        keys = [f"{group}/translation" for group in groups]
        moves, basis = quantity(self._file, *keys), self._basis()
        if moves is None:
            moves = pairs(self._file, f"{self._entry}/data_1/x", f"{self._entry}/data_1/y")
            if moves is None or len(moves) < 2:
                return None
            moves = np.pad(moves, [(0, 0), (0, 1)])
        moves = rows(moves, 3, f"{self._file.path}:{self._file.find(*keys)}")
        basis = np.array([[0.0, -1, 0], [-1, 0, 0]]) if basis is None else basis
        # The sample moves, so the window on it moves the other way.
        corners = -moves @ (basis / np.linalg.norm(basis, axis=1, keepdims=True)).T
        return corners if np.ptp(corners, axis=0).any() else None


def write_images(store: Any, scan: ScanResult) -> None:
    """Add an entry to an open HDF5 file: the probe as image_1, and the object as image_2.

    Rows run along −y and columns along −x, as on CXI's default detector. A translation is that of
    the sample, and is zero where the probe is on the middle of the picture.
    """
    store["cxi_version"], entry = 160, store.create_group("entry_1")
    probe = scan.probe[0] if len(scan.probe) == 1 else scan.probe
    for number, (title, image) in enumerate({"probe": probe, "object": scan.picture}.items(), 1):
        group = entry.create_group(f"image_{number}")
        group["data"], group["title"], group["data_space"] = image, title, "real"
        group["image_size"] = [*(scan.pixel * image.shape[-2:])[::-1], 0.0]
        group["y_pixel_size"], group["x_pixel_size"] = scan.pixel
    entry["data_1/data"] = entry["image_2/data"]
    entry["sample_1/geometry_1/translation"] = np.pad(scan.centres[:, ::-1], [(0, 0), (0, 1)])
    for axis in "xy":  # where ptychodus looks for the origin of the translations
        entry[f"ptychodus/object_center_{axis}_m"] = 0.0
    if scan.wavelength:
        entry["instrument_1/source_1/wavelength"] = scan.wavelength
        entry["instrument_1/source_1/energy"] = PLANCK_TIMES_LIGHT / scan.wavelength
    if scan.detector_distance:
        entry["instrument_1/detector_1/distance"] = scan.detector_distance
