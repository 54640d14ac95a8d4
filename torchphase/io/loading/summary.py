"""The load summary: one line that shows a misreading before any work is done."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from torchphase.io.loading.fields import Found
from torchphase.io.loading.framing import Framing
from torchphase.io.operator_fields import OPTICS
from torchphase.io.orientations import ORIENTATIONS
from torchphase.io.writing import as_arrays
from torchphase.operators.base import Operator
from torchphase.operators.fourier import OversampledFourier
from torchphase.operators.fourier_ptychography import FourierPtychography
from torchphase.operators.propagation import Propagation
from torchphase.plotting.pictures import length_unit

# The first of these fields that is there names the set-up.
_SETUPS = {
    "masks": "coded diffraction",
    "matrix": "a matrix",
    "directions": "Fourier ptychography",
    "positions": "ptychography",
    "distances": "holograms",
}
_LENGTHS = {
    "wavelength": "wavelength",
    "pixel_size": "pixel",
    "distances": "distance",
    "defocus": "defocus",
}
_NUMBERS = {"magnification": "magnification", "numerical_aperture": "NA"}


def _lengths(metres: np.ndarray, joint: str) -> str:
    size, symbol = length_unit(np.abs(metres).max())
    ends = metres.ravel() if metres.size == 2 else (metres.min(), metres.max())
    return f"{joint.join(dict.fromkeys(f'{end / size:.4g}' for end in ends))} {symbol}"


def _shape(sizes: Sequence[int]) -> str:
    return " × ".join(map(str, sizes))


def load_summary(
    found: Found,
    values: Mapping[str, np.ndarray],
    framing: Framing,
    operator: Operator,
    y_shape: Sequence[int],
    steps: Sequence[str],
) -> str:
    """The set-up, the frames, the geometry, what was done to the counts and what was guessed."""
    setup = next((text for name, text in _SETUPS.items() if name in values), None)
    if setup == "ptychography":
        setup = f"{'far' if operator.is_far_field else 'near'}-field {setup}"
    if isinstance(operator, OversampledFourier):
        setup = "one far-field pattern"
    setup = (setup or type(operator).__name__) + f" ({found.layout})" * bool(found.layout)
    samples = math.prod(y_shape[: -len(operator.measurement_shape)])
    count = math.prod(operator.measurement_shape[: -operator.frame_ndim])
    frames = f"{count} frame{'s' * (count > 1)} of {_shape(y_shape[-operator.frame_ndim :])}"
    # A calibration or a focus may have changed what the files say.
    used = [
        part for part in operator.modules() if isinstance(part, Propagation | FourierPtychography)
    ]
    values = dict(values) | as_arrays(
        {k: getattr(part, k, None) for part in used[:1] for k in OPTICS}
    )
    geometry = [f"signal {_shape(operator.signal_shape)}"]
    geometry += [
        f"{text} {_lengths(values[name], ' × ' if name == 'pixel_size' else ' to ')}"
        for name, text in _LENGTHS.items()
        if name in values and (name != "defocus" or values[name].any())
    ]
    geometry += [f"{text} {values[k].item():.4g}" for k, text in _NUMBERS.items() if k in values]
    done = list(steps)
    done += [f"turned {ORIENTATIONS[framing.orientation]}"] * bool(framing.orientation)
    done += ["recentred"] * (framing.center is not None)
    done += [f"cropped to {_shape(framing.crop)}"] * (framing.crop != framing.turned)
    done += [f"binned by {framing.bin}"] * (framing.bin > 1)
    guesses = ", ".join(
        f"{name} from {key if ' ' in key else repr(key)}" for name, key in found.guessed.items()
    )
    parts = [
        setup,
        f"{samples} samples of {frames}" if samples > 1 else frames,
        ", ".join(geometry),
        ", ".join(done),
        guesses and f"guessed {guesses}",
    ]
    return "; ".join(filter(None, parts))
