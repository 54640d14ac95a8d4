"""`torchphase pupil`."""

import inspect
import time
import warnings
from argparse import Namespace

from torchphase import io
from torchphase.cli.solving import checked_device, report
from torchphase.io.folders import frames_in_order, refuse_to_replace
from torchphase.io.writing import ARRAY_SUFFIXES, check_destination
from torchphase.reconstruction.result import ReconstructionWarning

# So many of the largest terms are printed.
PRINTED = 6


def run(options: Namespace) -> int:
    """Find a spot in a stack, fit its pupil, and write the result."""
    device = checked_device(options.device)
    destination = check_destination(options.output, ARRAY_SUFFIXES, options.overwrite)
    refuse_to_replace(destination, options.inputs)
    if options.picture is not None:
        check_destination(options.picture, (".png",), options.overwrite)
    taken = inspect.signature(io.load_spot).parameters
    reading = {name: value for name, value in vars(options).items() if name in taken}
    problem = io.load_spot(frames_in_order(options.inputs), **reading)
    print(problem.understood, flush=True)
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReconstructionWarning)  # `report` prints them
        result = problem.to(device).reconstruct(
            restarts=options.restarts, seed=options.seed, progress=not options.quiet
        )
    io.save_result(destination, result, overwrite=options.overwrite)
    report(destination, problem, result, time.perf_counter() - started)
    wavefront = result.wavefront
    assert wavefront is not None
    # The first four terms say where the spot is.
    for entry in (4 + wavefront.coefficients[4:].abs().argsort(descending=True))[:PRINTED].tolist():
        size, error = 1e9 * wavefront.coefficients[entry], 1e9 * wavefront.standard_errors[entry]
        print(f"  Noll {entry + 1:2}, {wavefront.names[entry]}: {size:.1f} ± {error:.1f} nm rms")
    if options.picture is not None:
        io.draw_result(options.picture, result, measured=problem.y, overwrite=options.overwrite)
    return 0
