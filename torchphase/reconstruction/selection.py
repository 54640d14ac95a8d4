"""The stages that choose which quantities of the instrument `refine="auto"` keeps."""

import dataclasses
from collections.abc import Collection, Sequence
from functools import partial

from torchphase.reconstruction import recipes
from torchphase.reconstruction.fit import Fit
from torchphase.reconstruction.stages import Apply, Series, Stage, always
from torchphase.reconstruction.state import State
from torchphase.reconstruction.stopping import has_stalled
from torchphase.reconstruction.trial import CLEARLY, HeldOut, Try, hold_out_pixels, use_all_pixels

# The share of the residual that is worth more steps before a choice, or a search for positions.
WORTHWHILE = 0.03


def selection(
    opening: Sequence[Stage | None], fit: Fit, tried: Sequence[str], pliant: Collection[str] = ()
) -> Stage:
    """Keep the quantities that help to predict pixels which the fit has not seen.

    All are fitted first, since one alone would soak up the errors of the others. Those that are
    `pliant` always help a little, and are kept only if they help clearly.
    """
    rough = roughly(Fit(fit.solver, fit.free, share=0.5))
    choice = Series([rough, *resets(fit, tried, pliant)], name="trial", share=2 / 3)
    return Series([Apply(hold_out_pixels), *opening, choice, Apply(use_all_pixels)])


def resets(fit: Fit, tried: Sequence[str], pliant: Collection[str] = ()) -> list[Stage]:
    """Each quantity is reset to its nominal value, and the rest are refitted.

    Resetting all at once comes first, as those that drifted together must go together.
    """
    refit = Fit(fit.solver, fit.free, recipes.SHORT_RUN, races=True, when=always)
    groups = [tried] * (len(tried) > 1) + [[name] for name in tried]
    trials = [
        Try(
            partial(nominal_values, names),
            Series([refit, Apply(fix_gauges)]),
            HeldOut(1 / CLEARLY if set(names) <= set(pliant) else 1),
            share=1 / (len(groups) - index),
            when=always,
        )
        for index, names in enumerate(groups)
    ]
    return [Apply(fix_gauges), *trials]


def roughly(fit: Fit) -> Fit:
    """The fit, until it has too little left to gain to decide a trial that follows."""
    return dataclasses.replace(fit, until=partial(has_stalled, improvement=WORTHWHILE))


def fix_gauges(state: State) -> State:
    model = state.model()
    model.fix_gauges(state.free)
    return state.with_model(model)


def nominal_values(names: Sequence[str], state: State, attempt: int) -> State | None:
    """The state with some quantities as the caller gave them, and no longer free."""
    if not set(names) <= set(state.free):
        return None
    model = state.model()
    for name in names:
        model.reset(name)
    model.rescale()
    return state.with_model(model).but(free=tuple(n for n in state.free if n not in names))
