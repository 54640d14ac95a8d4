"""What `demo` and `reconstruct` share: options to a solver, and a result to a summary."""

import contextlib
import sys
import time
import warnings
from argparse import Namespace
from typing import Any

import torch

import torchphase as tp
from torchphase.cli.parser import NOISES, PRIORS, parse_yaml
from torchphase.io.checkpoints import load_prior, read_checkpoint, restore, restore_solver
from torchphase.io.descriptions import SOLVER_NAMES, ForeignClassError, build, find_class
from torchphase.io.problems import StoredProblem
from torchphase.reconstruction.result import summary_parts

_NOISES = {
    "poisson": tp.PoissonNoise,
    "gaussian": tp.GaussianNoise,
    "shot": tp.ShotNoise,
    "outliers": tp.OutlierNoise,
}


def chosen_parts(options: Namespace) -> tuple[tp.Solver[Any] | None, tp.Operator | None]:
    """The solver, or None to leave the choice to `reconstruct`, and any checkpoint's operator."""
    arguments = dict(options.solver_options)
    if options.step is not None:
        arguments["step"] = parse_yaml(options.step, "--step")
    if str(arguments.get("step")).lower() == "backtracking":
        arguments["step"] = {"class_path": "Backtracking"}
    if options.checkpoint is not None:
        if arguments or options.solver:
            raise ValueError("a checkpoint fixes the solver and its options; leave those out")
        content, operator = read_checkpoint(options.checkpoint, options.max_bytes), None
        # An operator with the user's own code cannot be built, and the data may not need it.
        with contextlib.suppress(ForeignClassError):
            operator = restore(content, "operator", (), options.max_bytes)
        return restore_solver(content, options.checkpoint, (), options.max_bytes), operator
    if options.solver is None and not arguments:
        return None, None
    name = options.solver or "AmplitudeLBFGS"
    kind = find_class(name)
    if kind is None or not issubclass(kind, tp.Solver):
        raise ValueError(f"there is no solver {name!r}; choose from {', '.join(SOLVER_NAMES)}")
    return build({"class_path": name, "init_args": arguments}), None


def make_noise(text: str) -> tp.Noise:
    """The noise that one `--noise KIND[:LEVEL]` names."""
    if text == "poisson":
        return tp.PoissonNoise()
    kind, _, level = text.partition(":")
    try:
        make, number = _NOISES[kind], float(level)
    except (KeyError, ValueError):
        raise ValueError(f"--noise takes {NOISES}; got {text!r}") from None
    return make(number)


def checked_device(name: str) -> torch.device:
    """A device that works here."""
    try:
        return torch.ones(1, device=name).add(1).to(name).device
    except (RuntimeError, AssertionError) as error:
        reason = str(error).splitlines()[0][:120]
        raise ValueError(f"cannot use the device {name!r} ({reason}); try --device cpu") from None


def solve(
    problem: StoredProblem, solver: tp.Solver[Any] | None, options: Namespace, **overrides: Any
) -> tuple[tp.Result, float]:
    """The result, and the seconds it took."""
    priors = [
        build({"class_path": PRIORS[name]}) if name in PRIORS else load_prior(name)
        for name in options.prior or ()
    ]
    if options.total_variation is not None:
        priors.append(tp.TotalVariation(options.total_variation))
    device = checked_device(options.device)
    settings = {
        "prior": [prior.to(device) for prior in priors] or None,
        "noise": [make_noise(text) for text in options.noise or ()] or None,
        "tolerance": options.tolerance,
        "max_iterations": options.iterations,
        "restarts": options.restarts,
        "seed": options.seed,
        "progress": not options.quiet,
    }
    precision = {"single": torch.float32, "double": torch.float64}.get(options.precision)
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tp.ReconstructionWarning)  # `report` prints them
        placed = None if solver is None else solver.to(device)
        result = problem.to(device, precision).reconstruct(placed, **settings | overrides)
    return result, time.perf_counter() - started


def report(name: object, problem: StoredProblem, result: tp.Result, seconds: float) -> None:
    """Print the summary, and any notes."""
    stages = ", ".join(result.stages) or type(result.solver).__name__
    method = f"{stages} on {type(problem.operator).__name__}"
    ending, *findings = summary_parts(result)
    line = "; ".join([f"{name}: {ending} of {method} in {seconds:.1f} s", *findings])
    if problem.truth is not None:
        single = isinstance(problem.operator, tp.OversampledFourier)
        metric = tp.registered_error if single else tp.relative_error
        error = metric(result.x.cpu(), problem.truth, len(problem.operator.signal_shape))
        line += f"; relative error {float(error.max()):.2e}"
    print(line, flush=True)
    for note in (*problem.notes, *result.notes):
        print(f"{name}: note: {note}", file=sys.stderr)
