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
# A cell whose number is missing.
_MISSING = re.compile(r"|-+|\?+|n/?a|n\.a\.|null|none|err(or)?|#.*", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?(|[mcuµμnp]?m|px|pixels?|Å|microns?|\w*met(er|re)s?)[)\]]?")


def read_text(
    path: Path, decimal: str | None, columns_expected: bool, max_bytes: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A float64 or complex128 matrix, and the names of its columns if a header gives them.

    Args:
        path: the file.
        decimal: "." or ",", or None to tell from the content.
        columns_expected: read lines such as 12,5 as two columns rather than ask.
        max_bytes: the size limit.
    """
    if decimal is not None:
        one_of(decimal, "decimal", (".", ","))
    check_size(path, [path.stat().st_size], 32, max_bytes)  # as Python strings, text swells
    text = _decode(path).splitlines()
    lines = {
        number: line.strip()
        for number, line in enumerate(text, start=1)
        if line.strip(' \t,;"\x1a') and not _COMMENT.match(line)
    }
    delimiter = _delimiter(path, list(lines.values()), decimal, columns_expected)
    table = {number: _cells(line, delimiter) for number, line in lines.items()}
    _drop_headings(table)
    if not table:
        raise RefusedError(f"{path} holds no rows of numbers; export it as CSV without row labels")
    every = [cell for cells in table.values() for cell in cells]
    marked = [cell for cell in every if "," in cell]
    if decimal is None:
        # Where commas part the cells, a point is a decimal one.
        _check_thousands(path, every, "," if marked or delimiter == "," else ".")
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
    # A last column that is named but empty must not pass for a table without a header.
    first = next(iter(table))
    slots = width + (delimiter != " " and lines[first].endswith(delimiter))
    headers = (_header(text[: first - 1], delimiter, count) for count in (width, slots))
    header = next(filter(None, headers), ())
    return matrix if matrix.imag.any() else matrix.real.copy(), header


def _drop_headings(table: dict[int, list[str]]) -> None:
    """Under a header, a row that holds a number is data, however bad its other cell."""
    width, has_header = len(next(reversed(table.values()), [])), False
    for number, cells in list(table.items()):
        has_number = any(_number(cell, mark) is not None for cell in cells for mark in ".,")
        is_bad_row = has_header or any(map(_MISSING.fullmatch, cells))
        if not _is_heading(cells) or (len(cells) == width and has_number and is_bad_row):
            return
        has_header = len(cells) == width and not has_number
        del table[number]


def _header(above: list[str], delimiter: str, width: int) -> tuple[str, ...]:
    """The names just above the numbers, which may be in a comment. Units may have a row below."""
    rows: list[list[str]] = []
    for line in filter(None, (line.strip().lstrip("#% ") for line in above)):
        line = re.sub(r"\s+(?=[(\[])", "", line) if delimiter == " " else line
        mark = next((own for own in (delimiter, *",;\t") if own in line), " ")
        cells = _cells(line, mark)
        rows = [*rows, cells] if len(cells) == width else []
    # Names never repeat, but units do.
    if len(rows) > 1 and (len(set(rows[-1])) < width or all(map(_UNIT.fullmatch, rows[-1]))):
        pairs = zip(rows[-2], (unit.strip("()[]-") for unit in rows[-1]), strict=True)
        return tuple(f"{name} ({unit})" if unit else name for name, unit in pairs)
    return tuple(rows[-1]) if rows else ()


def _check_thousands(path: Path, cells: list[str], mark: str) -> None:
    """Among whole numbers, 1.500 and 1,500 may be either."""
    marked = [cell for cell in cells if mark in cell]
    has_whole = any(cell.strip("0") for cell in cells if mark not in cell)
    if marked and has_whole and all(map(_GROUPED.fullmatch, marked)):
        raise RefusedError(
            f"{path}: the {'comma' if mark == ',' else 'point'} in {marked[0]!r} may mark decimals "
            "or thousands; say which mark is the decimal one with --decimal , or --decimal ."
        )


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
