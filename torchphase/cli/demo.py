"""`torchphase demo`."""

import itertools
from argparse import Namespace
from pathlib import Path

from torchphase.cli.simulate import load_picture, measure
from torchphase.cli.solving import chosen_parts, report, solve
from torchphase.io.photographs import write_image
from torchphase.io.writing import check_destination, write_figure
from torchphase.plotting.pictures import white_level
from torchphase.plotting.results import demo_figure
from torchphase.solvers.kaczmarz import Kaczmarz


def _new_folder(overwrite: bool) -> Path:
    """torchphase-demo, or a numbered name if that is taken, so that the demo always runs."""
    names = (f"torchphase-demo{f'-{n}' * (n > 1)}" for n in itertools.count(1))
    return next(Path(name) for name in names if overwrite or not Path(name).exists())


def run(options: Namespace) -> int:
    """Measure a photograph, recover it, and write the picture and a figure."""
    solver, _ = chosen_parts(options)
    x = load_picture(options.image, options)
    folder = Path(options.output or _new_folder(options.overwrite))
    picture, figure = (
        check_destination(folder / name, None, options.overwrite)
        for name in ("reconstruction.png", "figure.png")
    )
    problem = measure(x, options)
    print(f"Measured {' × '.join(map(str, x.shape))} values through {options.masks} masks")
    result, seconds = solve(problem, solver, options)
    # Kaczmarz epochs start from a constant, which shows nothing.
    by_kaczmarz = result.stages[:1] == ("Kaczmarz",)
    early = {"max_iterations": int(by_kaczmarz), "restarts": 0, "progress": False}
    start, _ = solve(problem, solver or (Kaczmarz() if by_kaczmarz else None), options, **early)
    title = "After one pass" if by_kaczmarz else "First guess"
    report("Result", problem, result, seconds)
    write_image(picture, result.x, white=white_level(x), overwrite=options.overwrite)
    write_figure(figure, demo_figure(problem.y, x, (title, start.x), result), options.overwrite)
    print(f"Wrote {picture} and {figure}")
    return 0
