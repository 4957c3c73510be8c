"""Tables as CSV and figures as PNG and PDF, written atomically."""

from __future__ import annotations

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded.atomic import atomic_path
from unfolded.errors import UnfoldedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
CONDITIONS = ("radio", "users", "neighbour")  # only runs that have them have these columns
TEXT_COLUMNS = ("waveform", "channel", "receiver", "constellation", "code", *CONDITIONS)
COUNT_COLUMNS = ("frames", "bits", "bit_errors", "frame_errors", "tx", "rx", "seed")
STILL = {"speed_kmh": 0.0, "doppler_hz": 0.0, "doppler_low_hz": 0.0}  # what a table without these columns ran at
UNSTATED = {"ebno_db": math.nan, "bler": math.nan}


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Floats keep all their digits, so a table that is read and written again is the same. NaN is left empty."""
    columns = dict.fromkeys(key for row in rows for key in row)  # rows that were resumed may lack some
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*columns, "format_version"], lineterminator="\n")
        writer.writeheader()
        for row in rows:
            known = {key: value for key, value in row.items() if not (isinstance(value, float) and math.isnan(value))}
            writer.writerow(known | {"format_version": FORMAT_VERSION})


def read_results(path: str | Path) -> list[dict[str, Any]]:
    """The rows of a results.csv, with numbers as numbers and empty cells as NaN."""
    try:
        with Path(path).open(newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        if all(int(row.pop("format_version")) <= FORMAT_VERSION for row in rows):
            parsed = [{key: _parse(key, text) for key, text in row.items()} for row in rows]
            return [row | {key: value for key, value in (STILL | UNSTATED).items() if key not in row} for row in parsed]
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise UnfoldedError(f"{path} is not as unfolded evaluate wrote it: restore it, or run again") from error
    raise UnfoldedError(f"{path} comes from a later release: upgrade unfolded")


def save_figure(figure: Figure, stem: Path, suffixes: Sequence[str] = (".png", ".pdf")) -> None:
    import matplotlib

    for suffix in suffixes:
        # Publishers refuse matplotlib's default Type 3 fonts.
        with atomic_path(stem.with_suffix(suffix)) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch)


def _parse(column: str, text: str) -> str | int | float:
    if column in TEXT_COLUMNS:
        return text
    counts = column in COUNT_COLUMNS or (text and column.endswith(("_bit_errors", "blocks", "block_errors", "turbo")))
    return int(text) if counts else float(text or "nan")
