"""Reruns the papers' experiments and draws them: python -m benchmarks.papers [--quick]."""

from pathlib import Path

from benchmarks.common import make_parser
from benchmarks.papers import median, riemannian, thresholded, truncated

PARTS = {
    "truncated": truncated.run,
    "median": median.run,
    "thresholded": thresholded.run,
    "riemannian": riemannian.run,
}


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__, PARTS)
    parser.add_argument("--image", type=Path, help="for the photograph; a sample by default")
    options = parser.parse_args(arguments)
    for part in options.only:
        PARTS[part](options)


if __name__ == "__main__":
    main()
