"""First tries on random instruments from an independent simulator: python -m benchmarks.unseen."""

import contextlib
import json
import tempfile
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchphase as tp
from benchmarks import simulator
from benchmarks.common import make_parser
from benchmarks.simulator.sheets import save_sheet

Record = dict[str, Any]
PICTURES_PER_SHEET = 24


def attempt(
    instrument: simulator.Instrument, **options: Any
) -> tuple[Record, simulator.Comparison | None]:
    """Reconstruct from the instrument's file, as its user would. An exception is a bad picture."""
    record: Record = {
        "seed": instrument.seed,
        "kind": instrument.kind,
        "determined": instrument.determined,
        "good": False,
        **dict.fromkeys(("score", "error", "residual", "iterations", "seconds", "exception")),
        "refined": [],
        "notes": [],
        "description": instrument.description,
    }
    with tempfile.TemporaryDirectory() as folder:
        instrument.save(file := Path(folder) / "problem.npz")
        started = time.process_time()
        try:
            result = tp.io.load_problem(file, **instrument.options).reconstruct(**options)
        except Exception as exception:
            return record | {"exception": repr(exception), "seconds": _since(started)}, None
        record["seconds"] = _since(started)
    comparison = simulator.compare(result.x.numpy(force=True), instrument.truth)
    return record | {
        "good": comparison.is_good,
        "score": comparison.score,
        "error": comparison.error,
        "residual": float(result.residual),
        "iterations": int(result.iterations),
        "refined": list(result.refined),
        "notes": list(result.notes),
    }, comparison


def _since(started: float) -> float:
    return round(time.process_time() - started, 3)


def _row(name: str, records: Sequence[Record]) -> str:
    good, bad = ([r for r in records if r["good"] == wanted] for wanted in (True, False))
    warned = (f"{sum(bool(r['notes']) for r in part)} of {len(part)}" for part in (bad, good))
    seconds = sum(r["seconds"] for r in records) / len(records)
    return f"| {name} | {len(good)} of {len(records)} | {' | '.join(warned)} | {seconds:.1f} |"


def show_rates(records: Sequence[Record]) -> None:
    """Print a Markdown table. Instruments that do not determine their object are counted apart."""
    print("| Kind | Good pictures | Bad with a warning | Good with a warning | Mean CPU seconds |")
    print("|---" * 5 + "|")
    determined = [r for r in records if r["determined"]]
    groups = {kind: [r for r in determined if r["kind"] == kind] for kind in simulator.KINDS}
    groups |= {"all": determined, "undetermined": [r for r in records if not r["determined"]]}
    print("\n".join(_row(name, group) for name, group in groups.items() if group))


def _parse(arguments: list[str] | None) -> Namespace:
    parser = make_parser(__doc__, simulator.KINDS)
    parser.add_argument("--seed", type=int, default=0, help="of the first instrument")
    parser.add_argument("--count", type=int, default=60, help="seeds, among which --only chooses")
    parser.add_argument("--mild", action="store_true", help="add errors that no model holds")
    parser.add_argument("--calibrated", action="store_true", help="true geometry and probe")
    parser.add_argument("--long", action="store_true", help="scans of some 600 frames")
    parser.add_argument("--records", type=Path, help="write a line of JSON for each instrument")
    parser.add_argument("--pictures", action="store_true", help="draw contact sheets in --output")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    options = _parse(arguments)
    seeds = range(options.seed, options.seed + options.count)
    seeds = [seed for seed in seeds if simulator.kind_of(seed) in options.only]
    settings: dict[str, Any] = {"refine": "auto"}
    if options.quick:  # one of each kind, cut short
        seeds = sorted({simulator.kind_of(seed): seed for seed in reversed(seeds)}.values())
        settings = {"max_iterations": 3}
    variant = {"mild": options.mild, "calibrated": options.calibrated, "long": options.long}
    records, sheet = [], {}
    if options.records:
        options.records.parent.mkdir(parents=True, exist_ok=True)
    with options.records.open("w") if options.records else contextlib.nullcontext() as file:
        for seed in seeds:
            record, comparison = attempt(simulator.draw(seed, **variant), **settings)
            records.append(record | variant)
            if file:
                print(json.dumps(records[-1]), file=file, flush=True)
            if comparison is None:
                print(f"Seed {seed}: {record['exception']}", flush=True)
            elif options.pictures:
                sheet[f"{seed} {record['kind']}{', warned' * bool(record['notes'])}"] = comparison
            if sheet and (len(sheet) == PICTURES_PER_SHEET or seed == seeds[-1]):
                save_sheet(options.output / f"unseen_to_{seed}.png", sheet)
                sheet = {}
    show_rates(records)


if __name__ == "__main__":
    main()
