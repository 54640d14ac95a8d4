"""The stage that iterates."""

import copy
import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any

from torchphase.reconstruction.result import Status
from torchphase.reconstruction.stages import Condition, Stage, unsolved
from torchphase.reconstruction.state import State, overall
from torchphase.reconstruction.stopping import Monitor, Until, has_stalled, is_decided
from torchphase.refinement.descent import JointSolver
from torchphase.solvers.base import Solver, iterate


@dataclasses.dataclass(repr=False)
class Fit(Stage):
    """Runs a solver from the present estimate, until each sample is solved or has stalled.

    Attributes:
        free: for a `JointSolver`, which of the state's free quantities move with x.
        steps: the most; by default the solver's `iterations`.
        until: tells from the residuals of this fit that it should hand over to the next stage.
        races: in a trial, stop as soon as it is clear whether the candidate will win.
    """

    solver: Solver[Any]
    free: Collection[str] = ()
    steps: int | None = None
    until: Until | None = None
    races: bool = False
    when: Condition = dataclasses.field(default=unsolved, kw_only=True)

    def run(self, state: State) -> State:
        state = state.but(stage=state.stage or type(self.solver).__name__)
        state.run.stages.append(str(state.stage))
        most = self.solver.iterations if self.steps is None else self.steps
        allowed = [int(min(most, sample.left)) for sample in state.samples]
        is_joint = isinstance(self.solver, JointSolver)
        solver = copy.copy(self.solver)  # some solvers plan their steps by the number
        solver.iterations = min(allowed) if is_joint else max(allowed)
        if is_joint and not solver.iterations and math.isfinite(state.residual):
            return state.but(is_unsettled=True)  # even its start would take several sweeps
        if isinstance(solver, JointSolver):
            return self._together(state, solver)
        problem = state.problem().with_prior(solver.prior)
        problem.smooth_phase = None  # it was measured at another point
        z = problem.from_signal(state.x)
        monitor = Monitor(solver, state, z, allowed, self.until)
        iterate(solver, problem, z, monitor)
        return state.but(samples=monitor.samples)

    def _together(self, state: State, solver: JointSolver) -> State:
        """One fit for all the samples and the instrument that they share."""
        model, names = state.model(), [name for name in state.free if name in self.free]
        problem = model.joint_problem(names, state.coarse, eliminates=True)
        goal = state.run.goal
        history: list[list[float]] = []
        course: list[float] = []  # the same, over all the samples

        def reached(point: Any) -> State:
            pairs = zip(state.samples, zip(*history, strict=True), strict=True)
            samples = [sample.continued(own, status=Status.STATIONARY) for sample, own in pairs]
            return state.but(samples=samples).with_model(model.at(problem, point.z))

        def has_ended() -> bool:
            if self.races and state.target is not None:
                left = solver.iterations + 1 - len(course)
                return is_decided(course, state.target, left) or has_stalled(course)
            return (self.until or has_stalled)(course)

        def watch(same: Any, point: Any, step: int) -> tuple[Any, Any] | None:
            nonlocal state
            history.append(point.residual[0].tolist())
            course.append(overall(history[-1]))
            if step and state.run.observer is not None:
                running = zip((sample.place for sample in state.samples), history[-1], strict=True)
                state.run.observer.step(state, running, lambda: reached(point))
            done, going = solver.is_finished(point) or max(history[-1]) <= goal.tolerance, point
            if not done and has_ended():
                done = (going := solver.after_a_stall(point)) is None
            if not done and step < solver.iterations:
                return same, going
            state = reached(point).but(is_unsettled=not done)
            return None

        iterate(solver, problem, problem.pack(model.x), watch)
        if goal.error is None and max(history[-1]) <= goal.tolerance:
            solved = [s._replace(status=Status.SOLVED, error=2 * s.residual) for s in state.samples]
            return state.but(samples=solved)
        return state

    def describe(self) -> tuple[str, Sequence[Stage]]:
        fitted = ", ".join(["x", *self.free])
        steps = f" for up to {self.steps} steps" * (self.steps is not None)
        return f"Fit {fitted} by {type(self.solver).__name__}{steps}", ()
