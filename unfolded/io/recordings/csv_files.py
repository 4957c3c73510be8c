"""Samples in CSV: one I,Q pair of columns, or one complex column, for each antenna."""

import cmath
import re
from array import array
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.layout import MOST_ANTENNAS
from unfolded.io.recordings.names import iq_pairs, without_numbers, words
from unfolded.io.recordings.source import Axes, Hints, Source
from unfolded.io.recordings.text_tables import Table, parse_number, read_table

_COUNTERS = {"index", "idx", "n", "t", "time", "timestamp", "seconds", "unnamed"}
_POLAR = {"mag", "magnitude", "abs", "phase", "angle"}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def open_csv(path: Path, hints: Hints) -> Source:
    table = _without_numbered_heading(read_table(path))
    first = next(table.rows)
    table, width = replace(table, rows=chain([first], table.rows)), len(first[1])
    if hints.time_axis not in (None, 0, 1, -1, -2):
        raise UnfoldedError(f"time_axis={hints.time_axis} is no axis of {path}: use 0 for a sample on each line, or 1")

    if named := _named_columns(path, table.headings, width):
        values = _numbers(path, table, *named)
    else:
        values = _numbers(path, table, _numeric_columns(table.headings, first[1]), width)
        wide = hints.time_axis is None and width > max(len(values), 2 * MOST_ANTENNAS + 2)
        values = _without_counters(values.T if wide or hints.time_axis in (1, -1) else values)
    if values.dtype.kind != "c" and values.shape[1] > 1:  # one column holds real samples
        _check_pairs(path, values)
        values = np.ascontiguousarray(values).view(np.complex128)
    return Source(str(path), values, Axes(time=0, rx=1))


def _without_numbered_heading(table: Table) -> Table:
    """Drop the line `0,1,...` that pandas writes above columns without names."""
    head = list(islice(table.rows, 2))
    cells = head[0][1]
    labels = cells[1:] if cells[0] == "" else cells
    numbered = not table.headings and len(head) == 2 and labels == [str(n) for n in range(len(labels))]
    if numbered and (cells[0] == "" or not any(cell.lstrip("-").isdigit() for cell in head[1][1])):
        del head[0]
    return replace(table, rows=chain(head, table.rows))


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
    needed = 1 if isinstance(parse_number(cells[-1]), complex) else 2
    while len(columns) > needed and re.fullmatch(r"|.*\d:\d\d.*", cells[columns[0]]):
        del columns[0]
    return columns


def _numbers(path: Path, table: Table, columns: list[int], width: int) -> np.ndarray:
    """The chosen columns as `[line, column]`, complex if any cell is."""
    parts = array("d")  # a list of Python numbers would take several times the memory
    is_complex = has_decimals = has_integers = False
    grouped, last = None, max(columns)
    for line, cells in table.rows:
        if not last < len(cells) <= width:
            raise UnfoldedError(
                f"{path} is truncated or uneven, line {line} has {len(cells)} values and not {width}: "
                "complete or remove it, and with decimal commas separate the columns by semicolons"
            )
        for column in columns:
            cell = cells[column]
            number = parse_number(cell)
            if number is None or not cmath.isfinite(number):
                raise UnfoldedError(
                    f"{path} has {cell[:40]!r} on line {line}, column {column + 1}: "
                    "samples must be plain finite numbers, without NaN, Inf, units or thousands separators"
                )
            is_complex |= isinstance(number, complex)
            parts.extend((number.real, number.imag))
            if "," not in cell and "." not in cell:
                has_integers |= number != 0
            elif not _THOUSANDS.fullmatch(cell) or ("." in cell and table.delimiter != ";"):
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
