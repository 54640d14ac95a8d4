"""`torchphase reconstruct`."""

import contextlib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from torchphase.cli.jobs import is_folder, run_job
from torchphase.cli.solving import checked_device, make_solver, report, solve
from torchphase.io.arrays import Source
from torchphase.io.checkpoints import load_operator
from torchphase.io.figures import draw_result
from torchphase.io.folders import measurement_files, named_files, natural_order
from torchphase.io.guards import RefusedError
from torchphase.io.problems import load_problem
from torchphase.io.results import check_result_destination, save_result
from torchphase.io.writing import check_destination
from torchphase.reconstruction.result import Status

_FIELDS = (
    "masks", "matrix", "valid", "dark", "support", "probe", "positions", "signal_shape",
    "wavelength", "pixel_size", "distances",
)  # fmt: skip
_SETTINGS = (
    "amplitude",
    "centered",
    "phase_masks",
    "saturation",
    "stack_axis",
    "decimal",
    "max_bytes",
)


def run(options: Namespace) -> int:
    """Solve one problem, or each of many."""
    solver = make_solver(options)
    checked_device(options.device)
    reading: dict[str, Any] = {name: getattr(options, name) for name in (*_FIELDS, *_SETTINGS)}
    if options.distances is not None and len(options.distances) == 1:
        reading["distances"] = options.distances[0]
    overrides = {} if options.refine is None else {"refine": [options.refine]}

    if options.checkpoint is not None:
        # An operator with the user's own code cannot be built, and the data may not need it.
        with contextlib.suppress(RefusedError):
            reading["operator"] = load_operator(options.checkpoint, max_bytes=options.max_bytes)

    def work(source: Source, destination: Path) -> bool:
        problem = load_problem(source, **reading)
        result, seconds = solve(problem, solver, options, **overrides)
        save_result(destination, result, overwrite=options.overwrite or options.resume)
        report(destination, problem, result, seconds)
        if options.picture is not None:
            draw_result(options.picture, result, overwrite=options.overwrite)
        return not np.any(result.status == Status.DIVERGED)

    inputs = options.inputs
    if is_folder(options.output):
        if options.picture is not None:
            raise ValueError("--picture is for a single result; for many use --format png")
        return run_job(measurement_files(inputs, beside=reading.values()), options, work)
    if options.resume:
        raise ValueError("--resume is for many results; give a folder as -o")
    destination = check_result_destination(options.output, options.overwrite)
    if destination.resolve() in named_files([*inputs, *reading.values(), options.checkpoint]):
        raise ValueError(f"the result would replace its input {destination}; choose another name")
    if options.picture is not None:
        if Path(options.picture).resolve() == destination.resolve():
            raise ValueError("--picture and -o name the same file; give each its own")
        check_destination(options.picture, (".png",), options.overwrite)
    # A shell lists a glob alphabetically, frame 10 before frame 2. Any other order is the user's.
    frames = natural_order([*map(Path, inputs)]) if inputs == sorted(inputs) else inputs
    source = inputs[0] if len(inputs) == 1 else frames
    return 0 if work(source, destination) else 1
