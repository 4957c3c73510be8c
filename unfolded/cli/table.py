"""Rows of results as the verbs print them."""

import math
import re
from collections.abc import Sequence

from unfolded.evaluation.results.required import TARGET, required_snr
from unfolded.evaluation.results.settings import Row, has_numbers, settings_of

LEVELS = {"snr_db": "SNR dB", "ebno_db": "Eb/N0 dB"}


def format_rows(rows: Sequence[Row], level: str, keys: Sequence[str] = ()) -> str:
    """An aligned table. `level` is snr_db or ebno_db, and `keys` are further settings to show, such as swept ones."""
    columns = {key: [_setting(own.get(key, "")) for own in settings_of(rows)] for key in keys}
    columns["waveform"] = [row["waveform"] for row in rows]
    columns[LEVELS[level]] = [f"{row[level]:g}" for row in rows]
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
        "rate": cells("rate", ".3f"),
        "BLER": cells("bler", ".2e"),
        " 95% interval": interval("bler"),
        "goodput": cells("goodput", ".3f"),
    }
    for key in dict.fromkeys(key for row in rows for key in row if re.fullmatch(r"user\d+_bl?er", key)):
        measures[" ".join((key.split("_")[0], key.split("_")[1].upper()))] = cells(key, ".2e")
    columns |= {heading: values for heading, values in measures.items() if any(values)}
    return aligned(columns) + _required(rows, level)


def _required(rows: Sequence[Row], level: str) -> str:
    """A second table, of what each coded curve needs, if any crosses the target."""
    found = required_snr(rows, TARGET, level) if has_numbers(rows, "bler") else {}
    if not any(math.isfinite(own.db) for own in found.values()):
        return ""
    levels = [row[level] for row in rows]
    beyond = {-math.inf: f"<{min(levels):g}", math.inf: f">{max(levels):g}"}
    texts = [[beyond.get(value, f"{value:.2f}") for value in own] for own in found.values()]
    columns = {"receiver": list(found), f"{LEVELS[level]} at {TARGET:.0%} BLER": [own[0] for own in texts]}
    return "\n\n" + aligned(columns | {"95% interval": [" to ".join(own[1:]) for own in texts]})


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
