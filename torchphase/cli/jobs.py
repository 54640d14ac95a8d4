"""One output file for each of many input files."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from torchphase.cli.console import one_line
from torchphase.io.folders import result_names, split_key
from torchphase.io.results import is_pending


def is_folder(output: str) -> bool:
    """Whether -o names a folder: one that exists, or a name with a final slash or no suffix."""
    return Path(output).is_dir() or output.endswith(("/", "\\")) or not Path(output).suffix


def run_job(files: list[Path], options: Namespace, work: Callable[[Path, Path], bool]) -> int:
    """Call `work(input, output)` on each file. A failure is reported, and the others go on."""
    resuming = "go on from there with --resume, or " * (options.command == "reconstruct")
    cure, tasks = f"{resuming}replace it with --overwrite", []
    for file, name in zip(files, result_names(files), strict=True):
        destination = Path(options.output) / f"{name}.{options.format}"
        if destination.parent.resolve() == split_key(file)[0].parent.resolve():
            raise ValueError(f"results would mix with the inputs in {options.output}; use another")
        if is_pending(destination, options.overwrite, options.resume, cure):
            tasks.append((file, destination))
    failed = 0
    for file, destination in tasks:
        try:
            failed += not work(file, destination)
        except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
            failed += 1
            print(f"{file}: failed: {one_line(error)}", file=sys.stderr)
    if failed == len(files) > 1 and options.command == "reconstruct":
        print(
            "With a folder as -o, each file is a measurement of its own. If they are the frames of "
            "one, name a file, as in -o result.npz.",
            file=sys.stderr,
        )
    print(f"{len(tasks) - failed} done, {len(files) - len(tasks)} done before, {failed} failed")
    return 1 if failed else 0
