"""The one place that hears of every iteration, calls the callback and honours a stop."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

from torch import Tensor

from torchphase.operators.base import Operator
from torchphase.reconstruction.assembly import interrupted, signals, users_operator
from torchphase.reconstruction.result import Result
from torchphase.reconstruction.state import State
from torchphase.reconstruction.stopping import IMPROVEMENT, PATIENCE


class Progress:
    """What a callback is told after each iteration.

    `x`, `operator` and `result` cost nothing unless they are read, which must be during the call.
    They are what the run would give if it stopped now, so in a trial they show a candidate only
    while it is ahead.

    Attributes:
        stage: the name of the stage, as in `Result.stages`.
        iteration: counts the calls from one.
        residual: of that estimate; for a batch, the worst of the samples that are being solved.
    """

    def __init__(
        self,
        stage: str,
        iteration: int,
        residual: float,
        state: Callable[[], State],
        finish: Callable[[State], Result],
        shape: tuple[int, ...],
    ) -> None:
        self.stage, self.iteration, self.residual = stage, iteration, residual
        self._make_state, self._finish, self._shape = state, finish, shape

    @cached_property
    def _state(self) -> State:
        return self._make_state()

    @cached_property
    def x(self) -> Tensor:
        """The estimate, (..., *signal_shape). A sample that has not been started is zero."""
        x = signals(self._state)
        return x.reshape(*self._shape, *x.shape[1:])

    @property
    def operator(self) -> Operator:
        """The operator that goes with `x`."""
        return users_operator(self._state)

    @cached_property
    def result(self) -> Result:
        """The whole `Result`, with the status "interrupted", to save as the run goes."""
        return self._finish(interrupted(self._state))

    def __repr__(self) -> str:
        return f"Progress({self.stage}: residual {self.residual:.2e} at {self.iteration})"


Callback = Callable[[Progress], object]


@dataclasses.dataclass
class StoppedError(Exception):
    """Leaves all the stages at once, when a callback has asked for that."""

    result: Result


class Watcher:
    """Keeps the best estimate of the whole batch, and shows it to the callbacks.

    Args:
        state: of all the samples, before the first stage.
        finish: makes a result of a state.
        shape: the caller's batch axes.
    """

    def __init__(
        self,
        callbacks: Sequence[Callback],
        state: State,
        finish: Callable[[State], Result],
        shape: tuple[int, ...],
    ) -> None:
        self._callbacks, self._finish, self._shape = callbacks, finish, shape
        self._state, self._samples, self._iteration = state, list(state.samples), 0
        self._team, self._must_stop = state.frames.team, False

    def settle(self, state: State) -> None:
        """Take in how some samples stand after a stage."""
        self._state = state
        for sample in state.samples:
            self._samples[sample.place] = sample

    def step(
        self, state: State, residuals: Iterable[tuple[int, float]], now: Callable[[], State]
    ) -> None:
        """Report one iteration.

        Raises:
            StoppedError: a callback returned True.
        """
        self._iteration += 1
        is_trial, is_comparable = state.target is not None, state.frames is self._state.frames
        lowest: dict[int, float] = {}
        for place, residual in residuals:
            before = lowest.get(place, self._samples[place].residual if is_trial else math.inf)
            lowest[place] = min(before, residual) if is_comparable or not is_trial else before

        def best() -> State:
            latest, samples = now(), list(self._samples)
            is_ahead = is_comparable and (not state.free or latest.residual < self._state.residual)
            for new in latest.samples:
                old = samples[new.place]
                count = max(new.iterations, old.iterations)
                leads = not is_trial or (is_ahead and (state.free or new.residual < old.residual))
                samples[new.place] = (new if leads else old).waited(count)
            return (latest if is_ahead or not is_trial else self._state).but(samples=samples)

        worst, stage = max(lowest.values()), str(state.stage)
        progress = Progress(stage, self._iteration, worst, best, self._finish, self._shape)
        self._must_stop |= any([own(progress) for own in self._callbacks])  # noqa: C419  (call all)
        # While one process works on a part alone, the others cannot hear of a stop.
        if state.frames.team == self._team and self._team.any(self._must_stop):
            raise StoppedError(progress.result)


def steps_left(residuals: Sequence[float], tolerance: float) -> float:
    """A guess at the steps until a fit is solved or stalls, from how its gains are falling.

    A trend is trusted for no more than twice the steps that it was seen in.
    """
    span = len(residuals) // 3
    if not span or not 0 < residuals[-1] < residuals[-1 - span] < math.inf:
        return max(span, 1)
    gain = math.log(residuals[-1 - span] / residuals[-1]) / span
    earlier = math.log(residuals[-1 - 2 * span] / residuals[-1 - span]) / span
    solving = math.log(max(residuals[-1] / max(tolerance, 1e-30), 1)) / gain
    solving = min(solving, 2 * len(residuals))
    if not earlier > gain:
        return solving
    stalling = span * math.log(max(gain * PATIENCE / IMPROVEMENT, 1)) / math.log(earlier / gain)
    return min(solving, stalling + span)


@contextlib.contextmanager
def progress_bar(is_shown: bool, tolerance: float) -> Iterator[Callback | None]:
    """A callback that draws one, with the stage and the time that it may still take."""
    if not is_shown:
        yield None
        return
    from tqdm.auto import tqdm

    layout = "{desc}: {n} steps in {elapsed}{postfix}"
    with tqdm(desc="Reconstructing", bar_format=layout, leave=False) as bar:
        stage, began, residuals = "", 0.0, list[float]()

        def draw(progress: Progress) -> None:
            nonlocal stage, began
            if progress.stage != stage:
                stage, began, residuals[:] = progress.stage, time.monotonic(), []
            residuals.append(progress.residual)
            words = f"{stage}, residual {progress.residual:.1e}"
            if len(residuals) > 3:
                pace = (time.monotonic() - began) / (len(residuals) - 1)
                seconds = min(pace * steps_left(residuals, tolerance), 1e7)
                words += f", about {tqdm.format_interval(seconds)} left in this stage"
            bar.set_postfix_str(words, refresh=False)
            bar.update()

        yield draw
