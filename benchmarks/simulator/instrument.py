"""What the simulator hands out: a user's data, and the truth to score against."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


@dataclasses.dataclass(frozen=True)
class Truth:
    """The object, and what of it the instrument can show.

    Attributes:
        field: the transmission (H, W) at the pitch of the reconstruction. It is periodic, and
            wider than any picture.
        region: (H, W), true where it is well lit.
        band: the highest frequency that counts, in cycles per pixel.
        ambiguities: what the data leave open besides a complex factor and a shift: any of "ramp"
            (of the phase), "slope" (of log |x|), "twin", "defocus" and "magnification".
        lowest: the frequency below which the phase leaves next to no trace in the frames.
    """

    field: np.ndarray
    region: np.ndarray
    band: float
    ambiguities: tuple[str, ...] = ()
    lowest: float = 0.0


class Scene(NamedTuple):
    """A set-up before its camera.

    Attributes:
        light: the intensity around each frame, (J, size, size), at two samples for each pixel.
        side: of a frame, in pixels.
        fields: what the user knows of the geometry, under the names of a problem file.
        truth: the object.
        lit_pixels: the area of the object over which the frames' photons are spread.
        determined: whether such frames determine the object without a prior.
    """

    light: np.ndarray
    side: int
    fields: dict[str, Any]
    truth: Truth
    lit_pixels: float
    determined: bool = True


@dataclasses.dataclass(frozen=True)
class Instrument:
    """One experiment.

    Attributes:
        seed: what it was drawn from.
        kind: of set-up, one of `KINDS`.
        fields: the contents of its problem file, with the counts as `intensity`.
        options: what else its user would tell `load_problem`.
        truth: for `compare`.
        determined: whether such frames determine the object without a prior.
        description: what was drawn, as plain numbers and words.
    """

    seed: int
    kind: str
    fields: dict[str, Any]
    options: dict[str, Any]
    truth: Truth
    determined: bool
    description: dict[str, Any]

    def save(self, path: str | Path) -> None:
        """Write the problem file, an .npz that holds nothing of the truth."""
        np.savez(path, **self.fields)
