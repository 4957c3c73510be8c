"""Rows of results as the verbs print them."""

import math
import re
from collections.abc import Sequence

from unfolded.evaluation.results.settings import Row, settings_of


def format_rows(rows: Sequence[Row], level: str, keys: Sequence[str] = ()) -> str:
    """An aligned table. `level` is snr_db or ebno_db, and `keys` are further settings to show, such as swept ones."""
    columns = {key: [_setting(own.get(key, "")) for own in settings_of(rows)] for key in keys}
    columns["waveform"] = [row["waveform"] for row in rows]
    columns["SNR dB" if level == "snr_db" else "Eb/N0 dB"] = [f"{row[level]:g}" for row in rows]
    if any(row["speed_kmh"] > 0 for row in rows):
        columns["km/h"] = [
            "<" * (row["doppler_low_hz"] < row["doppler_hz"]) + f"{row['speed_kmh']:.4g}" for row in rows
        ]
    columns["receiver"] = [row["receiver"] for row in rows]

    def cells(key: str, style: str) -> list[str]:
        return ["" if math.isnan(row.get(key, math.nan)) else format(row[key], style) for row in rows]

    def interval(key: str) -> list[str]:
        ends = zip(cells(f"{key}_low", ".1e"), cells(f"{key}_high", ".1e"), strict=True)
        return [low and f"{low} to {high}" for low, high in ends]

    measures = {
        "frames": cells("frames", "d"),
        "NMSE dB": cells("nmse_db", ".2f"),
        "median": cells("nmse_median_db", ".2f"),
        "CRB": cells("crb_db", ".2f"),
        "BER": cells("ber", ".2e"),
        "95% interval": interval("ber"),
        "iterations": cells("iterations", ".1f"),
        "BLER": cells("bler", ".2e"),
        " 95% interval": interval("bler"),
    }
    for key in dict.fromkeys(key for row in rows for key in row if re.fullmatch(r"user\d+_bl?er", key)):
        measures[" ".join((key.split("_")[0], key.split("_")[1].upper()))] = cells(key, ".2e")
    return aligned(columns | {heading: values for heading, values in measures.items() if any(values)})


def aligned(columns: dict[str, list[str]]) -> str:
    """The columns side by side under their headings, with names to the left and numbers to the right."""
    padded = []
    for heading, values in columns.items():
        width, align = (
            max(map(len, (heading, *values))),
            str.ljust if heading in ("waveform", "receiver") else str.rjust,
        )
        padded.append([align(text, width) for text in (heading, *values)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _setting(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
