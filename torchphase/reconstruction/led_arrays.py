"""The stages of an LED array: epochs before descent and where it sticks, and a last filter."""

import dataclasses
import math
from functools import partial

import torch

from torchphase._tensors import power, ratio
from torchphase.reconstruction import conditions, starts
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.long_scans import MOST_EPOCHS
from torchphase.reconstruction.recipes import ATTEMPTS
from torchphase.reconstruction.request import Request
from torchphase.reconstruction.stages import Series, Stage
from torchphase.reconstruction.state import State
from torchphase.reconstruction.stopping import PATIENCE, has_stalled
from torchphase.reconstruction.trial import CLEARLY, LEAST_GAIN, Better, Try
from torchphase.refinement.array_epoch import ArrayEpoch
from torchphase.refinement.epochs import Epochs
from torchphase.refinement.instrument import led_array

# The epochs with shrinking steps that end a warm-up, and those that show whether it still gains.
FEW_EPOCHS = 3


def epochs(request: Request, resumes: bool = True) -> Fit:
    """For as long as they gain fast, since descent follows."""
    solver = Epochs(MOST_EPOCHS, request.goal.tolerance, FEW_EPOCHS, resumes)
    until = partial(has_stalled, improvement=1 - CLEARLY, patience=FEW_EPOCHS)
    return Fit(solver, ArrayEpoch.fits, until=until, share=0.5)


def warm_up(request: Request, trial: Stage | None) -> Stage:
    """Epochs from the start, and then a trial that uses more of them."""
    fit = epochs(request, resumes=False)
    # The caller's start may be better already than epochs would leave it.
    first = fit if request.x0 is None else Try(starts.the_estimate, fit)
    return Series([first, Series([trial], when=has_levelled) if trial else None], name="passes")


def has_levelled(state: State) -> list[bool]:
    """The last epochs gained so little that a trial cannot win just by taking more."""
    pairs = ((s.residual, min(s.history[:-FEW_EPOCHS], default=math.inf)) for s in state.samples)
    return [now > CLEARLY**0.5 * before for now, before in pairs]


def escape(request: Request, descent: Fit) -> Stage:
    """Descent feels only the pixels at the aperture's very edge, so LEDs stick between them."""
    race = dataclasses.replace(descent, steps=PATIENCE // 2, races=True)
    then = Series([epochs(request), race, dataclasses.replace(descent, when=conditions.ahead)])
    trial = Try(starts.the_estimate, then, Better(CLEARLY), ATTEMPTS, when=conditions.nearly_solved)
    return Series([trial], name="escape", when=partial(conditions.has_free, ["directions"]))


def damp_grazed_frequencies(state: State) -> State:
    """Scale each frequency of x by the square of its light, where that is less than one LED's.

    Those that apertures only graze can grow without bound to explain a misfit, and show as
    stripes. The filter is kept only where the fit is as good with it.
    """
    if (array := led_array(state.operator)) is None:
        return state
    one = power(array.aperture()).sum() / array.passband().sum() / array.upsampling**2
    inverse = array.balance(state.frames.dtype, state.frames.device).inverse
    gain = ratio(1, one * inverse).clamp_max(1).square().view(array.signal_shape)
    if state.x.shape[1:] != gain.shape:  # a stage in front has a grid of its own
        return state
    damped = state.with_x(torch.fft.ifft2(torch.fft.fft2(state.x) * gain)).measured()
    samples = [
        old.continued([new.residual], x=new.x)
        if new.residual < (1 + LEAST_GAIN) * old.residual
        else old
        for old, new in zip(state.samples, damped.samples, strict=True)
    ]
    return state.but(samples=samples)
