"""Samples in CSV: for each antenna an I and a Q column, or one complex column (`1+2j`, `1+2i`).

Titles and comments may come first. Headings that name I and Q choose the columns. Otherwise columns pair up from the
left, apart from index and time columns. A table that could be read in two ways is refused.

The delimiter is the one that yields most rows of numbers, since `csv.Sniffer` may take a decimal comma for it.
"""

import cmath
import csv
import io
import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.guards import TEXT_LIMIT, check_size
from unfolded.io.recordings.layout import MOST_ANTENNAS, iq_pairs, without_numbers, words
from unfolded.io.recordings.source import Axes, Hints, Source

_DELIMITERS = (";", "\t", "|", ",", " ")  # commas and spaces last: they also occur inside other files' cells
_COMMENTS = ("#", "%", "//")
_LOOK_AHEAD = 500  # lines, within which the numbers must start
_PLAIN = str.maketrans("\u2212\u2013\uff0e\u00a0\u202f", "--.  ", "\ufeff\x1a")
_MISSING = re.compile(r"#?N/?A\b|#[A-Z/0]+[!?]|(?i:n/a|null|none)\b")  # how spreadsheets and R mark a lost value
_IMAGINARY = ("i", "j", "I", "J", "i)", "j)", "I)", "J)")
_MARKED_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # in this order: the marks overlap
_COUNTERS = {"index", "idx", "n", "t", "time", "timestamp", "seconds", "unnamed"}
_POLAR = {"mag", "magnitude", "abs", "phase", "angle"}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

Rows = Iterator[tuple[int, list[str]]]  # line number and cells


def open_csv(path: Path, hints: Hints) -> Source:
    if hints.time_axis not in (None, 0, 1, -1, -2):
        raise UnfoldedError(f"time_axis={hints.time_axis} is no axis of {path}: use 0 for a sample on each line, or 1")
    delimiter, headings, rows = _table(path)
    head = list(islice(rows, 2))
    if not headings and len(head) == 2 and _is_pandas_heading(head[0][1], head[1][1]):
        del head[0]
    first, rows = head[0][1], chain(head, rows)
    if named := _named_columns(path, headings, len(first)):
        values = _numbers(path, rows, delimiter, *named)
    else:
        values = _numbers(path, rows, delimiter, _numeric_columns(headings, first), len(first))
        wide = hints.time_axis is None and len(first) > max(len(values), 2 * MOST_ANTENNAS + 2)
        values = _without_counters(values.T if wide or hints.time_axis in (1, -1) else values)
    if values.dtype.kind != "c" and values.shape[1] > 1:  # one column holds real samples
        _check_pairs(path, values)
        values = np.ascontiguousarray(values).view(np.complex128)
    return Source(str(path), values, Axes(time=0, rx=1))


def _table(path: Path) -> tuple[str, list[list[str]], Rows]:
    """The delimiter, the cells of every line above the numbers, and the rows of numbers, which are read lazily."""
    lines = _lines(path)
    head = list(islice(lines, _LOOK_AHEAD))
    text = [line for _, line in head if not _is_comment(line)]
    if text and all(";" in line.rstrip(";") for line in text[-3:]):  # a semicolon is never part of a number
        delimiter = ";"
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: sum(_holds_samples(_cells(line, mark)) for line in text))
    rows, previous = _rows(chain(head, lines), delimiter), list[str]()
    for first, cells in takewhile(lambda row: row[0] <= head[-1][0], rows):
        if _holds_samples(cells) or _is_damaged_row(cells):
            if len(cells) == len(previous) == 1 and (not previous[0] or _MISSING.fullmatch(previous[0])):
                raise UnfoldedError(f"{path} has {previous[0]!r} above line {first}: fill in or remove that sample")
            if len(cells) > 1:
                rows = (row for row in rows if row[1] != [""])
            above = (line for number, line in head if number < first and _cells(line, delimiter))
            return delimiter, [_cells(line.lstrip("#%/ "), delimiter) for line in above], chain([(first, cells)], rows)
        previous = cells
    raise UnfoldedError(f"{path} has no rows of numbers: save one sample on each line, as I,Q")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers. A legacy code page passes as UTF-8: only headings differ."""
    check_size(str(path), path.stat().st_size, TEXT_LIMIT)
    data = path.read_bytes()
    even, odd = 0 in data[0:200:2], 0 in data[1:200:2]
    unmarked = "utf-8" if even == odd else "utf-16-le" if odd else "utf-16-be"
    encoding = next((name for name in _MARKED_ENCODINGS if data.startswith("\ufeff".encode(name))), unmarked)
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace"), 1):
        if "\0" in line:
            raise UnfoldedError(f"{path} is not text: for raw IQ, rename it to .bin and set datatype")
        if line := line.translate(_PLAIN).strip(" \n"):
            yield number, line


def _rows(lines: Iterator[tuple[int, str]], delimiter: str) -> Rows:
    for number, line in lines:
        if line == '""':  # how pandas writes a missing value in a table of one column
            yield number, [""]
        elif not _is_comment(line) and (cells := _cells(line, delimiter)):
            yield number, cells


def _is_comment(line: str) -> bool:
    return line.startswith(_COMMENTS) and not _MISSING.match(line)


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | complex | None:
    """A real number with either decimal mark, or a complex one as NumPy or MATLAB prints it."""
    text = cell.replace(",", ".")
    try:
        if text.endswith(_IMAGINARY) and re.search(r"\d|nan|inf", text, re.IGNORECASE):
            return complex(text.replace(" ", "").replace("+-", "-").lstrip("(").removesuffix(")")[:-1] + "j")
        return float(text)
    except ValueError:
        return None


def _holds_samples(cells: list[str]) -> bool:
    numbers = [number for cell in cells[:16] if (number := _number(cell)) is not None]
    components = sum(2 if isinstance(number, complex) else 1 for number in numbers)
    return components >= 2 and 2 * len(numbers) >= sum(map(bool, cells[:16]))


def _is_damaged_row(cells: list[str]) -> bool:
    """Whether a line is more likely a bad first sample than a title. Skipping it would shift the recording."""
    if _number(cells[0]) is not None:
        return True
    lost = not cells[0] or _MISSING.match(cells[0]) or re.search(r"(?<!\w)\d", cells[0])
    return len(cells) == 2 and bool(lost) and _number(cells[1]) is not None


def _is_pandas_heading(cells: list[str], below: list[str]) -> bool:
    """Whether a line is the `0,1,...` that pandas writes above columns without names."""
    labels = cells[1:] if cells[0] == "" else cells
    integers = cells[0] != "" and any(cell.lstrip("-").isdigit() for cell in below)  # then it may be a sample
    return labels == [str(n) for n in range(len(labels))] and not integers


def _named_columns(path: Path, headings: list[list[str]], width: int) -> tuple[list[int], int] | None:
    """The columns I, Q, I, Q, ... and the number of all columns, if a heading names them."""
    for heading in reversed(headings):
        columns = [column for pair in iq_pairs(heading) for column in pair]
        if columns:
            kinds = [without_numbers(heading[column]) for column in columns]
            for column, name in enumerate(heading):
                if column not in columns and without_numbers(name) in kinds:
                    raise UnfoldedError(f"{path} has no partner for the column {name!r}: give each antenna I and Q")
            if len(heading) < width:
                raise UnfoldedError(
                    f"{path} has {len(heading)} headings but {width} values on its first line: give each column one "
                    "heading, and with decimal commas separate the columns by semicolons"
                )
            return columns, len(heading)
    if headings and len(headings[-1]) == width and any(_POLAR.intersection(words(name)) for name in headings[-1]):
        raise UnfoldedError(f"{path} has the columns {', '.join(headings[-1])}: convert magnitude and phase to I,Q")
    return None


def _numeric_columns(headings: list[list[str]], cells: list[str]) -> list[int]:
    """All columns but those headed as a counter, and a margin or clock time on the left."""
    columns = list(range(len(cells)))
    if headings and len(headings[-1]) == len(cells):
        columns = [n for n in columns if not _COUNTERS.intersection(words(headings[-1][n])[:1])] or columns
    needed = 1 if isinstance(_number(cells[-1]), complex) else 2
    while len(columns) > needed and re.fullmatch(r"|.*\d:\d\d.*", cells[columns[0]]):
        del columns[0]
    return columns


def _numbers(path: Path, rows: Rows, delimiter: str, columns: list[int], width: int) -> np.ndarray:
    """The chosen columns as `[line, column]`, complex if any cell is."""
    parts = array("d")  # a list of Python numbers would take several times the memory
    is_complex = has_decimals = has_integers = False
    grouped, last = None, max(columns)
    for line, cells in rows:
        if not last < len(cells) <= width:
            raise UnfoldedError(
                f"{path} is truncated or uneven, line {line} has {len(cells)} values and not {width}: "
                "complete or remove it, and with decimal commas separate the columns by semicolons"
            )
        for column in columns:
            cell = cells[column]
            number = _number(cell)
            if number is None or not cmath.isfinite(number):
                raise UnfoldedError(
                    f"{path} has {cell[:40]!r} on line {line}, column {column + 1}: "
                    "samples must be plain finite numbers, without NaN, Inf, units or thousands separators"
                )
            is_complex |= isinstance(number, complex)
            parts.extend((number.real, number.imag))
            if "," not in cell and "." not in cell:
                has_integers |= number != 0
            elif not _THOUSANDS.fullmatch(cell) or ("." in cell and delimiter != ";"):
                has_decimals = True
            elif grouped is None:
                grouped = f"{cell!r} on line {line}"
    if grouped and has_integers and not has_decimals:
        raise UnfoldedError(
            f"{path} has {grouped}, which could have decimals or a thousands separator: "
            "save it with commas between columns, decimal points and no thousands separators"
        )
    values = np.frombuffer(parts, np.complex128).reshape(-1, len(columns))
    return values if is_complex else values.real


def _without_counters(values: np.ndarray) -> np.ndarray:
    """Drop index and time columns, which rise from line to line as no signal does."""
    real = values.real
    rising = (real[1:] >= real[:-1]).all(axis=0) & (real[-1] > real[0]) & (values == real).all(axis=0)
    rest = int((~rising).sum())
    if rest and (values.dtype.kind == "c" or rest % 2 == 0 or rest == values.shape[1] - 1 == 1):
        return values[:, ~rising]
    return values[:, 1:] if rising[0] and values.shape[1] % 2 and values.shape[1] > 1 else values


def _check_pairs(path: Path, values: np.ndarray) -> None:
    if values.shape[1] % 2:
        raise UnfoldedError(
            f"{path} has an odd number of sample columns, {values.shape[1]}: "
            "save an I and a Q column for each antenna, or head them I and Q so that the others are ignored"
        )
    # `-0,51,0,27` splits into signed whole parts and fractions that are never negative.
    whole, fractions = values[:, 0::2], values[:, 1::2]
    split = len(values) >= 32 and values.shape[1] % 4 == 0 and (values == np.rint(values)).all()
    if split and np.signbit(whole).any() and (fractions >= 0).all() and fractions.any():
        raise UnfoldedError(f"{path} seems to use commas for both decimals and columns: save it with semicolons")
