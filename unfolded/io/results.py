"""Tables as CSV and figures as PNG, PDF and SVG, written atomically."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
ESCAPED_VERSION = 2  # of a row in which a leading apostrophe is no part of the text, but marks it as text
FORMULA = re.compile(r"[\t\r\n']|\s*[-=+@－＝＋＠]")  # how a formula starts in a spreadsheet, or the mark itself
NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE)
CONDITIONS = ("radio", "users", "neighbour", "interferer", "tone")  # only runs that have them have these columns
TEXT_COLUMNS = ("waveform", "channel", "receiver", "constellation", "code", *CONDITIONS)
COUNT_COLUMNS = ("frames", "bits", "bit_errors", "frame_errors", "tx", "rx", "seed")
STATIC = {"speed_kmh": 0.0, "doppler_hz": 0.0, "doppler_low_hz": 0.0}  # assumed where these columns are absent
UNSTATED = dict.fromkeys(
    ("ebno_db", "bler", "nmse_median_db", "crb_db", "rate", "rate_low", "rate_high", "goodput"), math.nan
)
MEASURED = re.compile(
    r"(user\d+_)?(frames|bits|blocks|(bit|frame|block)_errors|(predicted_|message_)?bl?er(_low|_high|_se)?"
    r"|(rate|goodput)(_low|_high)?)|(nmse|nmse_se|nmse_median|crb)_db|iterations|objective"
)
NAMES = re.compile(r"weights(_source)?|run|job|.*\.file|.*_sha256")  # text, even if it looks like a number
FIGURE_FORMATS = ("png", "pdf", "svg")
# Publishers refuse matplotlib's default Type 3 fonts. The salt makes an SVG the same each time.
PUBLISHABLE: Any = {"pdf.fonttype": 42, "svg.hashsalt": "unfolded"}


def is_measure(column: str) -> bool:
    """Whether a column holds a measurement, not a setting."""
    return MEASURED.fullmatch(column) is not None


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Floats keep all their digits, so a table that is read and written again is the same. NaN is left empty."""
    columns = dict.fromkeys(key for row in rows for key in row)  # rows that were resumed may lack some
    columns.pop("format_version", None)
    write_csv(path, list(columns), ([row.get(key) for key in columns] for row in rows))


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Iterable[Any]], versioned: bool = True) -> None:
    """The one writer of tables. Text that a spreadsheet would evaluate gets a leading apostrophe.

    Only rows that need it have the later `format_version`, so that earlier releases read all others.
    """
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        # Lines end in \n, but `csv` may quote a cell with \r in it only if they end in \r\n.
        writer = csv.writer(SimpleNamespace(write=lambda line: file.write(line[:-2] + "\n")))
        heading = [_cell("", column) for column in columns]
        writer.writerow(heading + ["format_version"] * versioned)
        for row in rows:
            cells = [_cell(column, value) for column, value in zip(columns, row, strict=True)]
            marked = any(cell.startswith("'") for cell in heading + cells)
            writer.writerow([*cells, *[ESCAPED_VERSION if marked else FORMAT_VERSION] * versioned])


def _cell(column: str, value: Any) -> str:
    text = "" if value is None or (isinstance(value, float) and math.isnan(value)) else str(value)
    if FORMULA.match(text) and (not NUMBER.fullmatch(text) or _is_name(str(column))):
        return f"'{text}"
    return text


def read_table(path: str | Path, parse: Callable[[str, str], Any]) -> list[dict[str, Any]]:
    """The rows without `format_version`. `parse` takes a column and the text that was written, and None drops it."""
    rows, place = [], "it is no UTF-8 text"
    try:
        with Path(path).open(newline="", encoding="utf-8-sig") as file:
            heading, *lines = [line for line in csv.reader(file) if "".join(line).strip()] or [["format_version"]]
        place = "its first line must be the headings, with format_version and with commas between them"
        at = heading.index("format_version")
        for number, line in enumerate(lines, 1):
            line += [""] * (len(heading) - len(line))  # a user's own last column may not be filled in
            place = f"row {number} has {len(line)} cells for {len(heading)} headings"
            cells = dict(zip(heading, line, strict=True))
            place = f"row {number} has the format_version {line[at]!r}"
            if (version := int(cells.pop("format_version").removesuffix(".0"))) > ESCAPED_VERSION:
                break
            row = {}
            for key, cell in cells.items():
                column, place = _text(key, version), f"row {number} has {cell!r} for {key}"
                row[column] = parse(column, _text(cell, version))
            rows.append({key: value for key, value in row.items() if value is not None})
        else:
            return rows
    except (ValueError, csv.Error) as error:
        raise UnfoldedError(
            f"{path} is not as unfolded evaluate wrote it, {place}: restore it, or run again"
        ) from error
    raise UnfoldedError(f"{path} comes from a later release: upgrade unfolded")


def _text(cell: str, version: int) -> str:
    return cell[1:] if version == ESCAPED_VERSION and cell[:1] == "'" and FORMULA.match(cell[1:]) else cell


def read_results(path: str | Path) -> list[dict[str, Any]]:
    """The rows of a results.csv, with numbers as numbers and empty measures as NaN.

    A row lacks the settings that do not apply to it, such as the prefix of FBMC.
    """
    rows = read_table(path, _parse)
    return [row | {key: value for key, value in (STATIC | UNSTATED).items() if key not in row} for row in rows]


def save_figure(figure: Figure, stem: Path, suffixes: Sequence[str] = (".png", ".pdf", ".svg")) -> None:
    import matplotlib

    engine = figure.get_layout_engine()
    if engine is not None:  # lay out once for all formats, as that takes longer than drawing
        engine.execute(figure)
        figure.set_layout_engine(None)
    try:
        for suffix in suffixes:
            with atomic_path(stem.with_suffix(suffix)) as scratch, matplotlib.rc_context(PUBLISHABLE):
                figure.savefig(scratch)
    finally:
        figure.set_layout_engine(engine)


def parse_setting(text: str) -> str | bool | int | float:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text) if "_" not in text and math.isfinite(float(text)) else text
    return {"True": True, "False": False, "TRUE": True, "FALSE": False}.get(text, text)  # as spreadsheets save them


def _is_fixed(column: str) -> bool:
    """Whether a column has a fixed type. An empty cell in it is kept, as NaN or as empty text."""
    return is_measure(column) or column in (*TEXT_COLUMNS, *COUNT_COLUMNS, *STATIC, "snr_db", "ebno_db")


def _is_name(column: str) -> bool:
    return column in TEXT_COLUMNS or NAMES.fullmatch(column) is not None


def _parse(column: str, text: str) -> str | bool | int | float | None:
    if not text and not _is_fixed(column):
        return None
    if _is_name(column):
        return text
    if not _is_fixed(column):
        return parse_setting(text)
    counts = column in COUNT_COLUMNS or (text and column.endswith(("_bit_errors", "blocks", "block_errors")))
    return int(text.removesuffix(".0")) if counts else float(text or "nan")
