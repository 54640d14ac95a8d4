"""What every stage has in common, and the stages that only arrange others or edit the state."""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchphase._heap import return_freed_pages
from torchphase.problem.frames import even_groups
from torchphase.reconstruction.result import Status
from torchphase.reconstruction.state import State
from torchphase.solvers.base import Solver

# For each sample of a state, whether it enters a stage.
Condition = Callable[[State], Sequence[bool]]

# Above this much data in a group, memory matters more than a few page faults.
LARGE_BYTES = 2**25


def always(state: State) -> list[bool]:
    """Every sample."""
    return [True] * len(state)


def unsolved(state: State) -> list[bool]:
    """The samples that have not met the tolerance."""
    return [sample.status != Status.SOLVED for sample in state.samples]


@dataclasses.dataclass(kw_only=True, repr=False)
class Stage:
    """One step of a recipe. It takes a `State` and returns the next.

    Attributes:
        name: under which its iterations are reported, unless a stage around it has a name.
        when: the samples that enter. If one of those that share free quantities does, all do.
        otherwise: a stage for the other samples.
        share: of the iterations that `max_iterations` leaves, the most that it may take.
    """

    name: str | None = None
    when: Condition = always
    otherwise: "Stage | None" = None
    share: float = 1.0

    def run(self, state: State) -> State:
        """The work, on the samples that entered."""
        raise NotImplementedError

    def __call__(self, state: State) -> State:
        rows = self.entering(state)
        others = sorted(set(range(len(state))).difference(rows))
        state = state.through(self._entered, rows)
        return state if self.otherwise is None else state.through(self.otherwise, others)

    def entering(self, state: State) -> list[int]:
        """The rows of the samples that enter."""
        rows = [row for row, enters in enumerate(self.when(state)) if enters]
        return list(range(len(state))) if rows and state.free else rows

    def _entered(self, state: State) -> State:
        after = within(self.share, self.run, state.but(stage=state.stage or self.name))
        if state.run.observer is not None and state.target is None:
            state.run.observer.settle(after)
        return after

    def describe(self) -> tuple[str, Sequence["Stage"]]:
        """A few words on what it does, and the stages inside it."""
        return type(self).__name__, ()

    def __repr__(self) -> str:
        words, inner = self.describe()
        lines = [words + f", when {plain_name(self.when)}" * (self.when is not always)]
        lines += [textwrap.indent(repr(stage), "  ") for stage in inner]
        return "\n".join(lines + [f"Otherwise: {self.otherwise!r}"] * (self.otherwise is not None))


def plain_name(function: Any) -> str:
    """The name of a function, or of the one in a `partial`, in words."""
    return getattr(function, "func", function).__name__.replace("_", " ").strip()


def within(share: float, stage: Callable[[State], State], state: State) -> State:
    """Run a stage on a share of the iterations that each sample has left."""
    if share == 1 or state.samples[0].limit == math.inf:
        return stage(state)
    tight = [s._replace(limit=s.iterations + math.floor(share * s.left)) for s in state.samples]
    after = stage(state.but(samples=tight))
    pairs = zip(after.samples, state.samples, strict=True)
    return after.but(samples=[sample._replace(limit=before.limit) for sample, before in pairs])


@dataclasses.dataclass(repr=False)
class Series(Stage):
    """Stages, one after another. A recipe is one of these, and can be printed.

    Attributes:
        stages: None stands for one that does not apply.
    """

    stages: Sequence[Stage | None]

    def run(self, state: State) -> State:
        for stage in filter(None, self.stages):
            state = stage(state)
        return state

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return f"In turn{f' as {self.name!r}' * bool(self.name)}", [*filter(None, self.stages)]


@dataclasses.dataclass(repr=False)
class InGroups(Series):
    """The same, for as many samples at a time as suit the cache and the memory."""

    def run(self, state: State) -> State:
        samples, capacity = list(state.samples), state.frames.group_size(state.operator)
        done = 0
        while done < len(samples):
            rows = even_groups(range(done, len(samples)), capacity)[0]
            try:
                samples[done : rows.stop] = super().run(state.take(rows)).samples
                done = rows.stop
            except RuntimeError as error:
                # MPS raises no OutOfMemoryError.
                if not isinstance(error, torch.OutOfMemoryError) and "out of memory" not in str(
                    error
                ):
                    raise
                if capacity == 1:
                    error.add_note("One sample does not fit: crop or bin it, or use the CPU.")
                    raise
                capacity = max(1, len(rows) // 2)
        return state.but(samples=samples)

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return "For each group of samples", super().describe()[1]


@dataclasses.dataclass(repr=False)
class WithoutBlur(Series):
    """The same, as if the detector were sharp. Blurred moduli have no cheap projection."""

    def run(self, state: State) -> State:
        sharp = state.but(operator=state.operator._sibling(blur=None))
        return super().run(sharp).but(operator=state.operator)

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return "Without the detector's blur", super().describe()[1]


@dataclasses.dataclass(repr=False)
class Apply(Stage):
    """A change of the state that takes no iterations."""

    change: Callable[[State], State]

    def run(self, state: State) -> State:
        return self.change(state)

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return plain_name(self.change).capitalize(), ()


@dataclasses.dataclass(repr=False)
class Start(Stage):
    """A solver's first guess. A sample that has an x keeps it, unless it is to start `afresh`."""

    solver: Solver[Any]
    afresh: bool = False

    def run(self, state: State) -> State:
        state = state.with_x([None] * len(state)) if self.afresh else state
        given = [row for row, sample in enumerate(state.samples) if sample.x is not None]
        missing = [row for row, sample in enumerate(state.samples) if sample.x is None]
        return state.through(self._guess, given).through(self._guess, missing)

    def _guess(self, state: State) -> State:
        problem = state.problem().with_prior(self.solver.prior)
        z = self.solver.first_guess(problem, None if state.samples[0].x is None else state.x)
        if z.is_cpu and len(z) * math.prod(state.frames.shape) * z.real.itemsize > LARGE_BYTES:
            return_freed_pages()  # what the start, and the group before, left behind
        started = state.with_x(problem.to_signal(z))
        return started.but(samples=[sample._replace(start=sample.x) for sample in started.samples])

    def describe(self) -> tuple[str, Sequence[Stage]]:
        return f"Start{' afresh' * self.afresh} as {type(self.solver).__name__} does", ()
