"""`torchphase matrix`."""

import sys
import time
import warnings
from argparse import Namespace

import numpy as np

from torchphase import __version__
from torchphase._tensors import as_tensor
from torchphase.cli.solving import checked_device
from torchphase.io.arrays import read_array
from torchphase.io.folders import refuse_to_replace
from torchphase.io.guards import FORMAT_VERSION
from torchphase.io.writing import ARRAY_SUFFIXES, as_arrays, check_destination, write_arrays
from torchphase.reconstruction.result import ReconstructionWarning
from torchphase.transmission.fit import fit_matrix


def run(options: Namespace) -> int:
    """Fit a transmission matrix, and write it with its background and each pixel's quality."""
    device, sources = checked_device(options.device), [options.patterns, options.frames]
    destination = check_destination(options.output, ARRAY_SUFFIXES, options.overwrite)
    refuse_to_replace(destination, sources)
    patterns, frames = (read_array(source, max_bytes=options.max_bytes) for source in sources)
    if options.phases and patterns.dtype.kind == "c":
        raise ValueError("the patterns are complex, so they are not phases; leave out --phases")
    # No camera gives more digits than single precision has.
    fields = (np.exp(1j * patterns) if options.phases else patterns).astype(np.complex64)
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReconstructionWarning)  # they are printed below
        fit = fit_matrix(
            as_tensor(fields, "patterns").to(device),
            frames,
            saturation=options.saturation,
            seed=options.seed,
            progress=not options.quiet,
        )
    arrays = {
        "matrix": fit.matrix,
        "signal_shape": fit.pattern_shape,
        "background": fit.background.view(fit.frame_shape),
        "quality": fit.quality.view(fit.frame_shape),
        "dropped": np.array(fit.dropped, dtype=np.int64),
        "format_version": FORMAT_VERSION,
        "version": __version__,
    }
    write_arrays(destination, as_arrays(arrays), options.overwrite)
    print(f"{destination}: {fit!r} in {time.perf_counter() - started:.1f} s")
    for note in fit.notes:
        print(f"{destination}: note: {note}", file=sys.stderr)
    return 0
