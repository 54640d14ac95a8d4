"""CXI files: Maia, "The Coherent X-ray Imaging Data Bank", and the format that it defines."""

import numpy as np

from torchphase.io.formats.containers import Container
from torchphase.io.layouts.quantities import Readers, length, quantity, rows, unflagged

FRAME_KEYS = ("entry_1/data_1/data", "entry_1/instrument_1/detector_1/data")
MASK_KEYS = ("entry_1/instrument_1/detector_1/mask", "entry_1/data_1/mask")
HARMLESS_BIT = 0x1000  # "signal above background"
PLANCK_TIMES_LIGHT = 1.986445857e-25  # J m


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
        source = f"{self._entry}/instrument_1/source_1"
        stated = length(self._file, f"{source}/wavelength")
        energy = length(self._file, f"{source}/energy")
        if stated is not None or energy is None:
            return stated
        # No photon has a nanojoule: that is eV or keV without its unit, and we cannot tell which.
        return np.asarray(PLANCK_TIMES_LIGHT / energy) if energy < 1e-9 else None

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
            return None
        moves = rows(moves, 3, f"{self._file.path}:{self._file.find(*keys)}")
        basis = np.array([[0.0, -1, 0], [-1, 0, 0]]) if basis is None else basis
        # The sample moves, so the window on it moves the other way.
        corners = -moves @ (basis / np.linalg.norm(basis, axis=1, keepdims=True)).T
        return corners if np.ptp(corners, axis=0).any() else None
