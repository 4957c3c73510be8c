"""The table of costs: its rows, its cells for reading, and its LaTeX."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from unfolded.evaluation.cost.measuring import Cost
from unfolded.evaluation.results.description import Columns

Rows = Sequence[Mapping[str, Any]]

NAMES = ("waveform", "receiver")
SETTINGS = {  # shown where they vary
    "waveform": "waveform",
    "frame.pilots": "pilots",
    "frame.pilot_share": "share",
    "speed_kmh": "km/h",
    "snr_db": "SNR dB",
}
LINK = {  # in the caption, where they do not vary
    "waveform": "{}",
    "waveform.subcarriers": "{} subcarriers",
    "frame.symbols": "{} symbols",
    "frame.pilots": "{} pilots",
    "constellation": "{}",
    "tx": "tx={}",
    "rx": "rx={}",
    "channel": "{}",
    "speed_kmh": "{} km/h",
    "snr_db": "SNR {} dB",
}
ESCAPES = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[*"},  # at the start of a row, \\ would take them for its options
    **{sign: f"${sign}$" for sign in "<>|"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
}


def make_row(link: Columns, receiver: Columns, cost: Cost) -> Columns:
    """The link and the receiver are described as in results.csv, whose `weights` is `weights_source` here."""
    measures = dataclasses.asdict(cost) | {"uncounted": "; ".join(cost.uncounted)}
    del measures["by_operator"]
    settings = {"weights_source" if key == "weights" else key: value for key, value in (link | receiver).items()}
    return {key: settings[key] for key in NAMES} | measures | settings


def cells(rows: Rows) -> dict[str, list[str]]:
    """The text of each column, by its heading. A lower bound is marked with >."""
    columns = {
        heading: [_setting(row, key) for row in rows]
        for key, heading in SETTINGS.items()
        if len({_setting(row, key) for row in rows}) > 1
    }
    columns |= {
        "receiver": [row["receiver"] for row in rows],
        "weights": [f"{int(row['weights']):,}" for row in rows],
        "buffers": [f"{row['buffers']:,}" for row in rows],
        "MFLOPs": [">" * bool(row.get("uncounted")) + _figure(row["flops"] / 1e6) for row in rows],
        "operations": [f"{row['operations']:,}" for row in rows],
        "memory MB": [_figure(row["peak_bytes"] / 1e6) for row in rows],
        "latency ms": [_figure(row.get("latency_ms")) for row in rows],
        "batched ms/frame": [_figure(row.get("batch_ms_per_frame")) for row in rows],
    }
    if not any(row["buffers"] for row in rows):
        del columns["buffers"]
    return {heading: texts for heading, texts in columns.items() if any(texts)}


def caption(rows: Rows) -> str:
    """What the table was measured on, with the settings that all of its rows share."""
    first, compiled = rows[0], dict.fromkeys(row["receiver"] for row in rows if row["compiled"])
    found = {key: {_setting(row, key) for row in rows} for key in LINK}
    link = [LINK[key].format(*values) for key, values in found.items() if len(values) == 1 and all(values)]
    text = (
        f"Cost of one frame from samples to LLRs, with frames={first['frames']} and seed={first['seed']}: "
        f"{', '.join(link)}. FLOPs are real: a complex multiply-add is 8."
    )
    if any(row["uncounted"] for row in rows):
        text += " > marks a lower bound."
    if first["latency_ms"] is not None:
        text += f" Latency is for a frame alone, and for each in a batch of {first['batch']}, on {first['hardware']}."
    if compiled:
        text += f" Timed with compiled set: {', '.join(compiled)}."
    return text


def latex(rows: Rows) -> str:
    """A table to \\input, which needs no package."""
    columns = cells(rows)
    heading, *body = (
        " & ".join(map(_escaped, line)) + r" \\" for line in (columns, *zip(*columns.values(), strict=True))
    )
    alignment = "".join("l" if name in NAMES else "r" for name in columns)
    lines = [r"\begin{table*}", r"\centering", rf"\caption{{{_escaped(caption(rows))}}}"]
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", heading, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", r"\end{table*}", ""])


def _setting(row: Mapping[str, Any], key: str) -> str:
    value = row.get(key, "")
    if key == "speed_kmh" and row["doppler_low_hz"] < row["doppler_hz"]:
        return f"up to {value:.4g}"
    return value if isinstance(value, str) else "" if math.isnan(value) else f"{round(value, 3):g}"


def _figure(value: float | None) -> str:
    """Three digits, with no exponent."""
    if value is None:
        return ""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.{max(0, 2 - math.floor(math.log10(rounded or 100)))}f}"


def _escaped(text: str) -> str:
    return re.sub(".", lambda sign: ESCAPES.get(sign[0], sign[0]), text)
