"""The command line and its YAML form. Nothing here imports torch, so that help is instant."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from torchphase import __version__

LIGHTNING_COMMANDS = {
    "fit": "train an unrolled solver: fit --config configs/NAME.yaml",
    "validate": "score a solver on the validation data",
    "test": "score a solver on the test data",
    "predict": "reconstruct every file of a folder, on one device or many",
}
# Each choice of --prior, and its class.
PRIORS = {name: name for name in ("real", "non-negative", "absorption", "empty-background")}
PRIORS |= {"image": "ImagePrior", "sparse": "Sparse"}
NOISES = "poisson, poisson:MEAN_COUNT, gaussian:SIGMA, shot:ALPHA or outliers:SHARE"
_SOLVER_PREFIX = "--solver."
_REFINABLE = (
    "auto", "probe", "positions", "distances", "shifts", "pupil", "directions", "defocus", "masks",
    "gains", "background", "blur",
)  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e-4 is taken for an option

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def _number(kind: type, wanted: str, accepts: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if math.isfinite(kind(text)) and accepts(kind(text)):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}; got {text}")

    return convert


_COUNT = _number(int, "a whole number, at least 1", lambda value: value >= 1)
_WHOLE = _number(int, "a whole number, at least 0", lambda value: value >= 0)
_POSITIVE = _number(float, "a positive number", lambda value: value > 0)
_SHARE = _number(float, "at least 0 and below 1", lambda value: 0 <= value < 1)


def _prior(text: str) -> str:
    if text not in PRIORS and not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"choose from {', '.join(PRIORS)}, or a file; got {text}")
    return text


def _add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("general").add_argument
    add("--config", metavar="YAML", help="options by name; the command line overrides them")
    add("--seed", type=_WHOLE, default=0, help="for everything random (default: 0)")
    add("--overwrite", action="store_true", help="replace existing files")
    add("--quiet", action="store_true", help="no progress bar")
    add("--max-gigabytes", type=_POSITIVE, default=16.0, metavar="GiB", help="largest array (16)")


def _add_simulation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("simulation").add_argument
    add("--masks", "--num-masks", type=_COUNT, default=12, metavar="L", help="how many (12)")
    kinds = ("quaternary", "octanary", "uniform", "sign", "binary")
    add("--kind", choices=kinds, default=kinds[0], help="of mask (quaternary)")
    add("--grey", "--gray", action="store_true", help="turn colour into grey")
    add("--size", type=_COUNT, nargs=2, metavar=("H", "W"), help="resize the pictures")
    add("--photons", type=_POSITIVE, help="Poisson noise with this mean count per pixel")
    add("--sigma", type=_POSITIVE, help="Gaussian noise, in units of the mean intensity")
    add("--outliers", type=_SHARE, metavar="SHARE", help="the share of pixels that are corrupted")


def _add_solving(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "solving", "Any argument of the solver can be given as --solver.NAME VALUE."
    ).add_argument
    add("--solver", metavar="NAME", help="a solver class, such as TruncatedWirtingerFlow")
    add(
        "--checkpoint",
        metavar="FILE",
        help="a trained solver, and its operator if the data has none",
    )
    add("--iterations", "--max-iterations", type=_WHOLE, metavar="N", help="the most to run")
    add("--step", help="a number, or 'backtracking'")
    add(
        "--prior",
        action="append",
        type=_prior,
        metavar="NAME",
        help=f"what the signal is: {', '.join(PRIORS)}; or a checkpoint or .npz with a tuned prior",
    )
    add(
        "--noise",
        action="append",
        metavar="KIND[:LEVEL]",
        help=f"the noise in the data: {NOISES}; repeat it for several. By default it is estimated "
        "where needed",
    )
    add("--total-variation", type=_POSITIVE, metavar="WEIGHT", help="smooth between steps")
    add("--tolerance", type=_POSITIVE, help="the residual that counts as solved")
    add("--restarts", type=_WHOLE, metavar="N", help="more attempts at unsolved samples")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add("--precision", choices=("single", "double"), help="by default that of the data")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "data", "A SOURCE is a file, file:key, folder or glob."
    ).add_argument
    for name, meaning in {
        "masks": "the masks, (L, H, W) or (H, W, L)",
        "matrix": "the matrix, (m, n)",
        "valid": "non-zero at the pixels to trust, or a CXI or NeXus detector's own mask",
        "invalid": "non-zero at the pixels to leave out",
        "support": "non-zero where the signal may be",
        "probe": "the probe of a scan",
        "positions": "the positions of a scan: (row, column) in pixels, or a table with a header",
        "parameters": "the second file of ptychodus or fold_slice, with the positions",
    }.items():
        add(f"--{name}", metavar="SOURCE", help=meaning)
    add("--position-columns", metavar="NAME,...", help="such as index,x,y, if there is no header")
    add("--position-unit", metavar="UNIT", help="such as um (default: the header's, or pixels)")
    add("--lazy", action="store_true", default=None, help="leave the frames on disk, however few")
    add("--signal-shape", type=_COUNT, nargs="+", metavar="N", help="the shape of the signal")
    for name, meaning in {
        "wavelength": "in the medium",
        "pixel-size": "the detector's in the near field, and the object's in the far field",
        "focus-distance": "from the focus of a diverging beam to the sample",
    }.items():
        add(f"--{name}", type=_POSITIVE, metavar="METRES", help=meaning)
    add("--distances", type=float, nargs="+", metavar="METRES", help="for near-field data")
    add("--padding", type=_WHOLE, nargs="+", metavar="N", help="darkness around an isolated field")
    add("--border", type=_WHOLE, nargs="+", metavar="N", help="unknown field around cropped frames")
    add("--autofocus", action="store_true", help="find the distance, near any that is given")
    add("--focus-range", type=float, nargs=2, metavar="METRES", help="autofocus between these")
    add("--amplitude", action="store_true", help="the data are amplitudes, not intensities")
    add("--centered", "--centred", action="store_true", help="DC is in the middle of each pattern")
    add("--phase-masks", action="store_true", help="the masks are phases in radians")
    add("--stack-axis", choices=("first", "last"), help="where masks or frames are stacked")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' in text files")


def _add_microscope(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Fourier ptychography", "Lengths are in metres.").add_argument
    add("--numerical-aperture", type=_POSITIVE, metavar="NA", help="the objective's")
    add("--led-pitch", type=_POSITIVE, metavar="METRES", help="between neighbouring LEDs")
    add(
        "--led-height", type=_POSITIVE, metavar="METRES", help="from the LEDs to the sample's slide"
    )
    add("--led-offset", type=float, nargs=2, metavar=("ROW", "COLUMN"), help="of the middle LED")
    add("--led-shape", type=_COUNT, nargs=2, metavar=("ROWS", "COLUMNS"), help="if not a square")
    add("--led-order", choices=("raster", "spiral"), help="by default told from the frames")
    add("--glass-thickness", type=_POSITIVE, metavar="METRES", help="of a slide under the sample")
    add("--glass-index", type=_POSITIVE, metavar="N", help="its refractive index (1.52)")
    add("--directions", metavar="SOURCE", help="the sines (J, 2), in place of the LED options")
    add(
        "--pupil",
        type=_level_or_source,
        metavar="SOURCE",
        help="a measured pupil, or 1 for a clear one",
    )
    add("--defocus", type=float, metavar="METRES", help="of the sample")
    add("--upsampling", type=_COUNT, metavar="N", help="how much finer the result's pixel is")


def _add_calibration(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("calibration").add_argument
    add(
        "--refine",
        action="extend",
        type=lambda text: text.split(","),
        metavar="NAME,...",
        help=f"fit these too: {', '.join(_REFINABLE)}. A guessed probe always is",
    )
    add("--drop-outliers", action="store_true", help="run again without bad pixels and frames")
    add("--modes", type=_COUNT, default=1, metavar="M", help="fit this many modes of the probe")
    add("--calibration", metavar="RESULT", help="reuse what an earlier result refined")


def _level_or_source(text: str) -> float | str:
    try:
        return float(text) if math.isfinite(float(text)) and not Path(text).exists() else text
    except ValueError:
        return text


def _add_detector(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "detector", "Rows, columns and sizes are those of the frames as they are stored."
    ).add_argument
    add("--saturation", type=_POSITIVE, metavar="COUNT", help="ignore pixels at or above this")
    add("--dark", type=_level_or_source, metavar="SOURCE", help="dark frames, or a constant level")
    add("--flat", nargs="+", metavar="SOURCE", help="frames without the sample, to divide by")
    add(
        "--orientation",
        metavar="TURN",
        help="none, flip-columns, flip-rows, flip-both, transpose, or transpose- and a flip",
    )
    add(
        "--center",
        "--centre",
        type=float,
        nargs=2,
        metavar=("ROW", "COLUMN"),
        help="where DC is; in the near field, the middle of the crop",
    )
    add("--crop", type=_COUNT, nargs="+", metavar="N", help="keep N, or H W, around the centre")
    add("--bin", type=_COUNT, default=1, metavar="N", help="join N by N pixels")


def _add_pupil(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="SOURCE", help="the planes: a file, file:key, folder or glob")
    add("-o", "--output", help=".npz, .mat or .h5")
    add("--picture", metavar="PNG", help="also draw the wavefront, its terms and the fit")
    add = parser.add_argument_group("optics", "Lengths are in metres, at the sample.").add_argument
    add("--wavelength", type=_POSITIVE, metavar="METRES", help="in vacuum")
    add(
        "--pixel-size",
        type=_POSITIVE,
        metavar="METRES",
        help="the camera's, over the magnification",
    )
    add("--numerical-aperture", type=_POSITIVE, metavar="NA", help="the objective's")
    add("--refractive-index", type=_POSITIVE, default=1.0, metavar="N", help="of the medium (1)")
    add("--step", type=float, metavar="METRES", help="between the planes; the focus is found")
    add("--defocus", type=float, nargs="+", metavar="METRES", help="of each plane, in place of it")
    add("--vectorial", action="store_true", help="model a fluorescent bead under a high aperture")
    add = parser.add_argument_group("frames and fit").add_argument
    add("--center", "--centre", type=float, nargs=2, metavar=("ROW", "COLUMN"), help="of the spot")
    add("--crop", type=_COUNT, metavar="N", help="keep N by N pixels (default: the widest spot)")
    add("--saturation", type=_POSITIVE, metavar="COUNT", help="ignore pixels at or above this")
    add("--restarts", type=_WHOLE, metavar="N", help="the most other starts, if the fit is poor")
    add("--device", default="cpu", help="such as cuda (default: cpu)")


def _add_matrix(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("patterns", metavar="PATTERNS", help="the fields that were sent in, (M, ...)")
    add("frames", metavar="FRAMES", help="the intensities that came out, (M, ...)")
    add("-o", "--output", help=".npz, .mat or .h5")
    add("--phases", action="store_true", help="the patterns are phases in radians")
    add("--saturation", type=_POSITIVE, metavar="COUNT", help="ignore pixels at or above this")
    add("--device", default="cpu", help="such as cuda (default: cpu)")


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(prog="torchphase", description="Recover x from intensities y = |Ax|².")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "measure a photograph through random masks and recover it")
    demo.add_argument("image", nargs="?", help="any picture; a sample photograph by default")
    demo.add_argument("-o", "--output", metavar="FOLDER", help="default: a new torchphase-demo")
    _add_simulation(demo)
    _add_solving(demo)

    simulate = command("simulate", "make a problem file from photographs")
    simulate.add_argument("images", nargs="+", metavar="IMAGE", help="pictures, folders or globs")
    simulate.add_argument("-o", "--output", help=".npz, .mat or .h5, or a folder for one file each")
    simulate.add_argument("--checkpoint", metavar="FILE", help="measure with its operator")
    _add_simulation(simulate)

    reconstruct = command("reconstruct", "recover signals from stored measurements")
    add = reconstruct.add_argument
    add("inputs", nargs="+", metavar="SOURCE", help="a problem file, frames, or many problems")
    add(
        "-o",
        "--output",
        help=".npz, .mat, .h5, .cxi, .tif or .png, or a folder for one result each",
    )
    add("--picture", metavar="PNG", help="also draw the result, and what was refined")
    add("--unwrap", action="store_true", help="unwrap the phase in that picture")
    add("--resolution", action="store_true", help="also compare two halves of the data")
    add("--start", metavar="RESULT", help="go on from its x and its refined operator")
    formats = ("npz", "mat", "h5", "tif", "png", "cxi", "ptychodus")
    add(
        "--format",
        choices=formats,
        help="of the results in a folder (npz); ptychodus is a kind of .h5",
    )
    add("--devices", type=_COUNT, default=1, metavar="N", help="share a scan among N processes")
    add(
        "--resume",
        action="store_true",
        help="skip the inputs that have a result, unless it diverged or was interrupted",
    )
    _add_reading(reconstruct)
    _add_detector(reconstruct)
    _add_microscope(reconstruct)
    _add_calibration(reconstruct)
    _add_solving(reconstruct)

    pupil = command("pupil", "measure a lens's aberrations from a bead or a star through focus")
    _add_pupil(pupil)
    matrix = command("matrix", "measure a transmission matrix from patterns and their speckle")
    _add_matrix(matrix)

    for own in (demo, simulate, reconstruct, pupil, matrix):
        _add_common(own)
    for name, purpose in LIGHTNING_COMMANDS.items():
        command(name, purpose)
    return parser, commands.choices


def parse(words: list[str]) -> argparse.Namespace:
    """The options. `solver_options` holds what was given for the solver's constructor."""
    parser, commands = _parsers()
    words, solver_options = _take_solver_options(_with_names_joined(words))
    options = parser.parse_args(words)
    if options.config is not None:
        preset, stored_options = _read_config(Path(options.config), vars(options))
        options = parser.parse_args([words[0], *preset, "--config", options.config, *words[1:]])
        solver_options = stored_options | solver_options
    if solver_options and "solver" not in options:
        commands[options.command].error("it takes no solver options")
    for name in ("wavelength", "pixel_size", "numerical_aperture") * (options.command == "pupil"):
        if getattr(options, name) is None:  # a config may give it, so argparse cannot require it
            commands["pupil"].error(f"give --{name.replace('_', '-')}")
    if options.output is None and options.command != "demo":
        commands[options.command].error("say where to write with -o")
    options.solver_options = solver_options
    options.max_bytes = int(options.max_gigabytes * 2**30)
    return options


def _with_names_joined(words: list[str]) -> list[str]:
    """Let `--refine probe gains` mean two names, while an input may still follow the option."""
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["--refine"] and word in _REFINABLE and not Path(word).exists():
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


def _take_solver_options(words: list[str]) -> tuple[list[str], dict[str, Any]]:
    rest, found = [], {}
    remaining = iter(words)
    for word in remaining:
        if not word.startswith(_SOLVER_PREFIX):
            rest.append(word)
            continue
        name, equals, text = word.removeprefix(_SOLVER_PREFIX).partition("=")
        text = text if equals else next(remaining, "")
        if not text:
            raise ValueError(f"{word} needs a value")
        found[name.removeprefix("init_args.").replace("-", "_")] = parse_yaml(text, word)
    return rest, found


def parse_yaml(text: str, origin: object) -> Any:
    """Plain data from YAML, with 1e-3 read as a number, which YAML 1.1 does not do."""
    import yaml

    def numbers(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): numbers(item) for key, item in value.items()}
        if isinstance(value, list):
            return [numbers(item) for item in value]
        try:
            return float(value) if isinstance(value, str) and "e" in value.lower() else value
        except ValueError:
            return value

    try:
        return numbers(yaml.safe_load(text))
    except yaml.YAMLError as error:
        raise ValueError(f"{origin} is not valid YAML: {error}") from None


def _read_config(path: Path, known: dict[str, Any]) -> tuple[list[str], dict[str, Any]]:
    """A config as command-line words, so that it gets the same checks, and its solver options."""
    config = parse_yaml(path.read_text(encoding="utf-8-sig"), path)
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold options by name, such as `solver: AmplitudeLBFGS`")
    solver_options: dict[str, Any] = {}
    if isinstance(config.get("solver"), dict):
        solver = config["solver"]
        if "class_path" not in solver or solver.keys() - {"class_path", "init_args"}:
            raise ValueError(
                f"{path}: solver takes class_path and init_args; got {', '.join(solver)}"
            )
        config["solver"], solver_options = solver["class_path"], dict(solver.get("init_args") or {})
    names = sorted(
        known.keys() - {"command", "config", "inputs", "images", "image", "patterns", "frames"}
    )
    words: list[str] = []
    for key, value in config.items():
        if key.replace("-", "_") not in names:
            raise ValueError(f"{path} has the unknown key {key!r}; the keys are {', '.join(names)}")
        flag = f"--{key.replace('_', '-')}"
        if isinstance(value, list):
            repeated = [f"{flag}={item}" for item in value]
            words += repeated if key in ("prior", "noise", "refine") else [flag, *map(str, value)]
        elif value is not None and value is not False:
            words.append(flag if value is True else f"{flag}={value}")
    return words, solver_options
