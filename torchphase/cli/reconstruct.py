"""`torchphase reconstruct`."""

import functools
import inspect
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from torchphase import io
from torchphase.cli import halves
from torchphase.cli.continuing import Keeper, continued
from torchphase.cli.jobs import is_folder, run_job
from torchphase.cli.processes import team_for
from torchphase.cli.solving import checked_device, chosen_parts, report, solve
from torchphase.io.arrays import Source
from torchphase.io.folders import frames_in_order, measurement_files, refuse_to_replace
from torchphase.io.layouts.exports import check_exportable
from torchphase.io.loading.fields import NAMES, PARAMETERS, read_shared
from torchphase.io.results import can_go_on, check_result_destination, other_layout
from torchphase.io.writing import check_destination
from torchphase.problem.team import Team
from torchphase.reconstruction.result import Result, Status


def _reading_options(options: Namespace) -> dict[str, Any]:
    """The options that `load_problem` takes under the same names."""
    taken = {*NAMES, PARAMETERS, *inspect.signature(io.load_problem).parameters}
    reading = {name: value for name, value in vars(options).items() if name in taken}
    for name in ("distances", "flat"):
        if reading[name] is not None and len(reading[name]) == 1:
            reading[name] = reading[name][0]
    return reading | {"autofocus": options.focus_range or options.autofocus}


def run(options: Namespace) -> int:
    """Solve one problem, or each of many."""
    checked_device(options.device)
    with team_for(options) as team:
        return _run(options, team)


def _run(options: Namespace, team: Team) -> int:
    solver, operator = chosen_parts(options)
    reading, is_product = _reading_options(options), options.format == "ptychodus"
    reading["lazy"] = team.size > 1 or options.lazy
    overrides = {} if options.refine is None else {"refine": options.refine}
    overrides["drop_outliers"] = options.drop_outliers
    overrides["distributed"] = team.size > 1
    may_replace = options.overwrite or options.resume
    if options.unwrap and options.picture is None:
        raise ValueError("--unwrap is for the phase in a figure; name one with --picture")

    def work(source: Source, destination: Path, fields: dict[str, Any]) -> bool:
        problem = as_read = io.load_problem(source, operator=operator, **fields)
        name = f"{len(source)} files" if isinstance(source, list) else source
        print(f"{name}: {problem.understood}", flush=True)
        if layout := other_layout(destination, is_product):
            samples = math.prod(problem.y.shape[: -len(problem.operator.measurement_shape)])
            check_exportable(problem.operator, samples, problem.pixel_size, layout)
        if options.resolution:
            halves.check_splittable(problem)
            check_destination(halves.figure_path(destination), None, may_replace)
        x0, start = (
            None,
            destination if options.resume and can_go_on(destination) else options.start,
        )
        if start is not None:
            problem, x0 = continued(problem, start, options.max_bytes)

        def save(result: Result) -> None:
            # The destination was checked before the work, so a file there now is this run's.
            whole = problem._described(result)
            io.save_result(destination, whole, overwrite=True, product=is_product)

        with (keeper := Keeper(None if team.rank else save)).listening():
            result, seconds = solve(problem, solver, options, x0=x0, callback=keeper, **overrides)
            if not team.rank:
                save(result)
                report(destination, problem, result, seconds)
        if options.picture is not None and not team.rank:
            shown = {"unwrap": options.unwrap, "measured": problem.y}
            io.draw_result(options.picture, result, overwrite=may_replace, **shown)
        if options.resolution:
            halves.report_resolution(
                as_read,
                lambda half: solve(half, solver, options, **overrides)[0],
                None if team.rank else destination,
                options.seed,
            )
        return not np.any(result.status == Status.DIVERGED)

    inputs = options.inputs
    if is_folder(options.output):
        if options.picture is not None:
            raise ValueError("--picture is for a single result; for many use --format png")
        if options.start is not None:
            raise ValueError("--start is for a single result; for many use --resume")
        if team.size > 1:
            raise ValueError("--devices is for one scan; for many files use `torchphase predict`")
        options.format = "h5" if is_product else options.format or "npz"
        files = measurement_files(inputs, beside=reading.values())
        return run_job(files, options, functools.partial(work, fields=read_shared(reading)))
    _check_format(options.output, "h5" if is_product else options.format)
    if options.resume:
        raise ValueError("--resume is for many results; give a folder as -o, or use --start")
    destination = check_result_destination(options.output, options.overwrite)
    refuse_to_replace(destination, [*inputs, *reading.values(), options.checkpoint])
    if options.picture is not None:
        if Path(options.picture).resolve() == destination.resolve():
            raise ValueError("--picture and -o name the same file; give each its own")
        check_destination(options.picture, (".png",), options.overwrite)
    return 0 if work(frames_in_order(inputs), destination, reading) else 1


def _check_format(output: str, wanted: str | None) -> None:
    suffix = Path(output).suffix.lower()[1:]
    if wanted not in (None, {"tiff": "tif", "hdf5": "h5"}.get(suffix, suffix)):
        raise ValueError(
            f"--format {wanted} disagrees with -o {output}, whose suffix sets the format; write "
            f"-o {Path(output).with_suffix(f'.{wanted}')}, or leave out --format"
        )
