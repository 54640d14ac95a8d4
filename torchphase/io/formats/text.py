"""Small matrices as spreadsheets and MATLAB write them."""

import codecs
import csv
import re
import statistics
from pathlib import Path

import numpy as np

from torchphase._arguments import one_of
from torchphase.io.guards import RefusedError, check_size

_TWO_WHOLE_NUMBERS = re.compile(r"[+-]?\d+(?:,(\d+)([eE][+-]?\d+)?)?")
# Not #N/A or #DIV/0!, which are a spreadsheet's failed cells.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
# 1.234 or 1,234: a decimal fraction, or a whole number with a thousands separator.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_text(
    path: Path, decimal: str | None, columns_expected: bool, max_bytes: int
) -> np.ndarray:
    """A float64 or complex128 matrix. Title and header rows above the numbers are skipped.

    Args:
        path: the file.
        decimal: "." or ",", or None to tell from the content.
        columns_expected: read lines such as 12,5 as two columns rather than ask.
        max_bytes: the size limit.
    """
    if decimal is not None:
        one_of(decimal, "decimal", (".", ","))
    check_size(path, [path.stat().st_size], 32, max_bytes)  # as Python strings, text swells
    lines = {
        number: line.strip()
        for number, line in enumerate(_decode(path).splitlines(), start=1)
        if line.strip(' \t,;"\x1a') and not _COMMENT.match(line)
    }
    delimiter = _delimiter(path, list(lines.values()), decimal, columns_expected)
    table = {number: _cells(line, delimiter) for number, line in lines.items()}
    while table and _is_heading(next(iter(table.values()))):
        del table[next(iter(table))]
    if not table:
        raise RefusedError(f"{path} holds no rows of numbers; export it as CSV without row labels")
    marked = [cell for cells in table.values() for cell in cells if "," in cell]
    if decimal is None and marked and all(map(_GROUPED.fullmatch, marked)):
        plain = [cell for cells in table.values() for cell in cells if "," not in cell]
        if any(cell.strip("0") for cell in plain):
            raise RefusedError(
                f"{path}: the comma in {marked[0]!r} may mark decimals or thousands; say which "
                "with --decimal , or --decimal ."
            )
    groups_thousands = any(re.search(r",\d{3}\.", cell) for cell in marked)
    mark = decimal or ("," if marked and not groups_thousands else ".")
    width = len(next(iter(table.values())))
    rows = []
    for number, cells in table.items():
        if len(cells) != width:
            raise RefusedError(
                f"{path}, line {number}: {len(cells)} values where the first row has {width}; "
                "every row needs the same number"
            )
        rows.append([_number(cell, mark) for cell in cells])
        if None in rows[-1]:
            raise RefusedError(
                f"{path}, line {number}: {cells[rows[-1].index(None)]!r} is not a number with the "
                f"decimal mark {mark!r}; correct it, or give the mark with --decimal"
            )
    matrix = np.array(rows, dtype=complex)
    return matrix if matrix.imag.any() else matrix.real.copy()


def _decode(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if b"\0" in content[:4096] or content.startswith(b"\x80"):
        raise RefusedError(
            f"{path} is damaged or in no known format (pickles are never opened); use .npy, .npz, "
            ".mat, HDF5, TIFF, PNG or CSV"
        )
    # Digits are the same in every code page, so only headings can be garbled.
    return content.decode("utf-8-sig", errors="replace").replace("\N{MINUS SIGN}", "-")


def _delimiter(path: Path, lines: list[str], decimal: str | None, columns_expected: bool) -> str:
    """What separates the values in the last row, which is never a heading."""
    last = lines[-1] if lines else ""
    for mark in ";\t|":
        if mark in last:
            return mark
    body = [line for line in lines if not _is_heading(_cells(line, ","))]
    if '"' in last:
        return ","
    if decimal == "," or not any("," in line for line in body):
        return " "
    if re.search(r"\d[ij]? +[+-]?\d", last):
        return " "
    pairs = [_TWO_WHOLE_NUMBERS.fullmatch(line) for line in body]
    if decimal == "." or not all(pairs):
        only_one = all(_number(line, ",") is not None for line in body)
        return " " if decimal is None and only_one and not columns_expected else ","
    fractions = [pair[1] or "" for pair in pairs if pair]
    zero_padded = any(len(digits) > 1 and digits[0] == "0" for digits in fractions)
    if zero_padded or "" in fractions or statistics.median(map(len, fractions)) > 5:
        return " "
    if columns_expected:
        return ","
    raise RefusedError(
        f"{path}: {last!r} may be one number with a decimal comma or two columns; say which with "
        "--decimal , or --decimal ."
    )


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # MATLAB displays a complex number as 1 + 2i.
        return re.sub(r"(?<=\S)\s+([+-])\s+", r"\1", line).split()
    row = next(csv.reader([line.rstrip(delimiter)], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in row]


def _is_heading(cells: list[str]) -> bool:
    """A row of words, or a title with a number in it. One bad cell among numbers is no heading."""
    words = [all(_number(cell, mark) is None for mark in ".,") for cell in cells]
    return words[0] and (2 * sum(words) >= len(words) or len(words) <= 2)


def _number(cell: str, mark: str) -> complex | None:
    text = re.sub(r"\s", "", cell)
    if mark == ",":
        text = re.sub(r"\.(?=\d{3}(?!\d))", "", text).replace(".", "?").replace(",", ".")
    else:
        text = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text)
    if text.lower() in ("i", "j"):  # a column's name, though Python reads it as √−1
        return None
    if re.fullmatch(r"\([^ijIJ]*\)", text):  # an accountant's negative, positive to Python
        return None
    try:
        return complex(re.sub(r"[iI](\)?)$", r"j\1", text).replace("+-", "-"))
    except ValueError:
        return None
