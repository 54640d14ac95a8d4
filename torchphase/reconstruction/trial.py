"""The stage that tries candidates, and the ways to choose among them."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchphase._tensors import make_generator
from torchphase.problem.blocks import each
from torchphase.problem.frames import even_groups
from torchphase.problem.outliers import median_misfit
from torchphase.reconstruction.stages import Condition, Stage, plain_name, unsolved, within
from torchphase.reconstruction.state import State, overall

# A state and the number of the attempt, to a candidate; or None if there is nothing to try.
Proposal = Callable[[State, int], State | None]

# The factor on the residual from which another fit is better by more than further steps would be.
CLEARLY = 0.9
# A quantity must lower the held-out squared misfit by this share, and by this many standard errors.
LEAST_GAIN, LEAST_SIGNIFICANCE = 0.01, 3.0
# The share of the pixels that is held out.
HELD_OUT = 0.1


@dataclasses.dataclass(frozen=True)
class Better:
    """Keeps a candidate that multiplies the residual by less than `factor`.

    A fit stops at the tolerance, so one that alone has reached it need gain no more.
    """

    factor: float = 1.0

    def __call__(self, candidate: State, best: State) -> list[bool]:
        ours, theirs = scores(candidate), scores(best)
        if best.free or candidate.frames is not best.frames:
            ours, theirs = [overall(ours)] * len(best), [overall(theirs)] * len(best)
        pairs, tolerance = zip(ours, theirs, strict=True), best.run.goal.tolerance
        return [new < self.factor * old or new <= tolerance < old for new, old in pairs]


@dataclasses.dataclass(frozen=True)
class HeldOut(Better):
    """Keeps a simpler candidate, unless it predicts the hidden pixels over `factor` times worse."""

    def __call__(self, candidate: State, best: State) -> list[bool]:
        squares, reference = _hidden_squares(candidate), _hidden_squares(best) * self.factor**2
        change = squares - reference
        if len(change) < 2 or squares.mean() <= best.run.goal.negligible**2:
            return [True] * len(best)
        # A few bright pixels can make a clear difference look like chance; bounded votes cannot.
        votes = change / (squares + reference + 10 * reference.mean())
        errors = max(terms.mean() / terms.std() * len(terms) ** 0.5 for terms in (change, votes))
        is_worse = errors > LEAST_SIGNIFICANCE and change.mean() > LEAST_GAIN * reference.mean()
        return [not is_worse] * len(best)


def _differs_in_x(candidate: State, state: State) -> bool:
    return candidate.frames is state.frames and candidate.operator is state.operator


def scores(state: State) -> list[float]:
    """Each sample's residual; with a solver for outliers, the median misfit, which they spare."""
    if state.run.solver.rejects_outliers and not state.free:
        return median_misfit(state.problem(), state.x)
    return [sample.residual for sample in state.samples]


def hold_out_pixels(state: State) -> State:
    """Hide random pixels, the same in every sample and on every device."""
    generator = make_generator(state.run.seed, "held out")
    draws = torch.rand(
        1, *state.frames.shape, generator=generator, dtype=torch.float32, device="cpu"
    )
    return state.but(frames=state.frames.without((draws < HELD_OUT).to(state.frames.device)))


def use_all_pixels(state: State) -> State:
    return state.with_x(state.x).but(frames=state.frames.whole)


def _hidden_squares(state: State) -> Tensor:
    """The squared misfit of each hidden pixel, in units of its sample's mean intensity."""
    assert state.frames.hidden is not None
    problem = state.but(frames=state.frames.whole).problem()
    misfit = problem.masked(problem.misfit(problem.field(problem.from_signal(state.x))))
    pairs = zip(each(torch.square, misfit), problem.sweep.split(state.frames.hidden), strict=True)
    return torch.cat([block[hidden.expand_as(block)] for block, hidden in pairs])


@dataclasses.dataclass(repr=False)
class Try(Stage):
    """Proposes candidates, fits each, and goes on with the best.

    A candidate may differ in x, in the instrument, in what is free or in the data. Those that
    differ in x alone run side by side as one batch, and each sample chooses for itself.

    Attributes:
        then: the stage that each candidate goes through.
        keep: whether a candidate replaces the present state.
        attempts: the most candidates.
        together: how many make one round. Before each, the samples must qualify again.
        persists: go on after a round in which no candidate was kept.
        rivals: how many of the next best to remember, to see whether they show the same picture.
    """

    propose: Proposal
    then: Stage
    keep: Better = dataclasses.field(default_factory=Better)
    attempts: int = 1
    together: int = 1
    persists: bool = False
    rivals: int = 0
    when: Condition = dataclasses.field(default=unsolved, kw_only=True)

    def entering(self, state: State) -> list[int]:
        rows = [row for row, sample in enumerate(state.samples) if sample.left > 0]
        if not rows or not self.attempts:
            return []
        return [rows[place] for place in super().entering(state.take(rows))]

    def run(self, state: State) -> State:
        rows, winners = list(range(len(state))), set[int]()
        for first in range(0, self.attempts, self.together):
            if first:
                rows = [row for row in rows if self.persists or state.samples[row].place in winners]
                rows = [rows[place] for place in self.entering(state.take(rows))]
            if not rows:
                break
            attempts = range(first, min(self.attempts, first + self.together))
            capacity = max(1, state.frames.group_size(state.operator) // len(attempts))
            is_whole = bool(state.free) or len(attempts) == 1
            winners.clear()
            for group in even_groups(range(len(rows)), len(rows) if is_whole else capacity):
                some = rows[group.start : group.stop]
                state = state.through(partial(self._round, attempts, winners), some)
        return state

    def candidates(self, state: State, attempts: Sequence[int]) -> Iterator[State]:
        """The proposals, each after its fit. Their counts of iterations add up as they run."""
        trial = state.but(stage=state.stage or self.name, target=self.keep.factor * state.residual)
        found = [own for own in map(partial(self.propose, trial), attempts) if own is not None]
        if found and not state.free and all(_differs_in_x(own, state) for own in found):
            batch = self.then(trial.but(samples=[s for own in found for s in own.samples]))
            yield from (
                batch.take(range(k, k + len(state))) for k in range(0, len(batch), len(state))
            )
            return
        for index, own in enumerate(found):
            pairs = zip(own.samples, state.samples, strict=True)
            samples = [
                new._replace(history=[*old.history[:-1], new.residual]) for new, old in pairs
            ]
            own = within(1 / (len(found) - index), self.then, own.but(samples=samples))
            yield own
            state = state.waited(own)

    def _round(self, attempts: range, winners: set[int], state: State) -> State:
        best = state
        for candidate in self.candidates(state, attempts):
            # Once one has won, the next need only be better than that.
            verdicts = zip(self.keep(candidate, state), Better()(candidate, best), strict=True)
            wins = [
                is_kept and (is_better or sample.place not in winners)
                for sample, (is_kept, is_better) in zip(state.samples, verdicts, strict=True)
            ]
            best, candidate = best.waited(candidate), candidate.waited(best)
            samples = []
            for new, old, has_won in zip(candidate.samples, best.samples, wins, strict=True):
                winner, loser = (new, old) if has_won else (old, new)
                others = sorted([loser._replace(rivals=()), *old.rivals], key=lambda s: s.residual)
                samples.append(winner._replace(rivals=others[: self.rivals] or winner.rivals))
                winners.update([new.place] * has_won)
            best = (candidate if all(wins) else best).but(samples=samples, target=state.target)
            if state.run.observer is not None and state.target is None:
                state.run.observer.settle(best)
        return best

    def describe(self) -> tuple[str, Sequence[Stage]]:
        count = f" up to {self.attempts} times" * (self.attempts > 1)
        return f"Try {plain_name(self.propose)}{count} and keep {self.keep}", [self.then]
