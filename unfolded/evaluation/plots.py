"""Curves against SNR or speed, sized for one column of a paper."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded.errors import UnfoldedError

Row = Mapping[str, Any]

QUANTITIES = {
    "nmse": ("nmse_db", "NMSE (dB)"),
    "ber": ("ber", "BER"),
    "bler": ("bler", "Block error rate"),
    "iterations": ("iterations", "Mean iterations"),
}
RATES = {"ber": 0.6, "bler": 1.2}  # where their axes end
LEVELS = ("snr_db", "ebno_db")
MOST_CURVES = 8  # of lost blocks in one panel: they lie within a few dB
AXES = {
    "snr_db": "SNR (dB)",
    "ebno_db": "Eb/N0 (dB)",
    "speed_kmh": "Speed (km/h)",
    "doppler_hz": "Greatest Doppler shift (Hz)",
}
# Colours that readers with any colour vision tell apart, and markers that survive a grey print
STYLES = {
    "training": ("#999999", "v"),
    "blind": ("#56B4E9", "^"),
    "informed": ("#0072B2", "o"),
    "unfolded": ("#E69F00", "s"),
    "unfolded_prior": ("#009E73", "P"),
    "unfolded_exact": ("#D55E00", "D"),
    "unfolded_adaptive": ("#AA3377", "*"),
    "unfolded_turbo": ("#EE7733", "p"),
    "lmmse": ("#332288", "<"),
    "matched_filter": ("#8C6D31", "1"),
    "perfect": ("#555555", "x"),
    "genie": ("#000000", "+"),
}
SPARE_STYLES = [("#CC79A7", "X"), ("#882255", "d"), ("#44AA99", ">"), ("#999933", "h"), ("#117733", "p")]
BOUNDS = ("genie", "matched_filter")
LINES: list[Any] = ["-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 4))]


def plot(
    rows: Sequence[Row], quantities: Sequence[str] = ("nmse", "ber"), title: str = "", x: str = "snr_db"
) -> Figure:
    """One panel for each of "nmse", "ber", "bler" or "iterations" against the column `x`, from rows of a results.csv.

    Alone, "bler" takes a panel for each link if one would be crowded.
    """
    links = _links(rows, x) if list(quantities) == ["bler"] else {}
    if len(links) > 1 and len(links) * len({row["receiver"] for row in rows}) > MOST_CURVES:
        figure = _panel_for_each(links, "bler", x)
    else:
        figure = Figure(figsize=(4.8 * len(quantities), 4.3), dpi=150, layout="constrained")
        for axes, quantity in zip(figure.subplots(1, len(quantities), squeeze=False)[0], quantities, strict=True):
            draw(axes, rows, quantity, x)
    add_legend(figure)
    figure.suptitle(title, fontsize=10, wrap=True)
    return figure


def _panel_for_each(links: dict[str, list[Row]], quantity: str, x: str) -> Figure:
    columns = math.ceil(len(links) ** 0.5)
    lines = math.ceil(len(links) / columns)
    figure = Figure(figsize=(4 * columns, 3 * lines + 1), dpi=150, layout="constrained")
    for place, (link, rows) in enumerate(links.items(), 1):
        axes = figure.add_subplot(lines, columns, place)
        draw(axes, rows, quantity, x)
        axes.set_title(link, fontsize=9)
    ends = [axes.get_xlim() for axes in figure.axes]
    lowest = min((row[quantity] for rows in links.values() for row in rows if row[quantity]), default=1e-6) / 3
    for axes in figure.axes:
        axes.set(xlim=(min(ends)[0], max(end for _, end in ends)), ylim=(lowest, RATES[quantity]))
    return figure


def add_legend(figure: Figure) -> None:
    """One legend under all panels, where it hides no curve."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        fitting = int(figure.get_figwidth() / (0.55 + 0.062 * max(map(len, entries))))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / max(fitting, 1)))
        figure.legend(
            [*entries.values()], [*entries], loc="outside lower center", ncols=columns, fontsize=8, frameon=False
        )


def draw(axes: Axes, rows: Sequence[Row], quantity: str, x: str = "snr_db") -> None:
    """A curve for each link and receiver. An error rate has its 95% band, and no point where no error was seen."""
    column, label = QUANTITIES[quantity]
    if not all(x in row for row in rows):
        raise UnfoldedError(f"the rows have no column {x!r}: choose one of {', '.join(rows[0])}")
    links = _links(rows, x)
    receivers = list(dict.fromkeys(row["receiver"] for row in rows))
    styles = dict(zip([name for name in receivers if name not in STYLES], cycle(SPARE_STYLES))) | STYLES
    for (link, shared), line in zip(links.items(), cycle(LINES)):
        for receiver in receivers:
            own = [row for row in shared if row["receiver"] == receiver]
            points = sorted((row for row in own if _shown(row, quantity)), key=lambda row: row[x])
            if not points:
                continue
            along, (colour, marker) = [row[x] for row in points], styles[receiver]
            name = f"{receiver} (bound)" if receiver in BOUNDS else receiver
            name += " + decoder" * (points[0].get("turbo", 0) > 0 and "turbo" not in receiver)
            axes.plot(
                along,
                [row[column] for row in points],
                color=colour,
                marker=marker,
                markersize=5,
                markerfacecolor="none",
                linewidth=1.2,
                linestyle=":" if len(links) == 1 and receiver in ("perfect", *BOUNDS) else line,
                label=f"{link} {name}".strip(),
            )
            if quantity in RATES:
                low, high = ([row[f"{column}_{end}"] for row in points] for end in ("low", "high"))
                axes.fill_between(along, low, high, color=colour, alpha=0.12, linewidth=0)
    if quantity in RATES:
        axes.set_yscale("log")
        axes.set_ylim(min((row[column] for row in rows if row[column] > 0), default=1e-6) / 3, RATES[quantity])
    axes.set(xlabel=AXES.get(x, x), ylabel=label)
    axes.grid(which="major", linewidth=0.4, alpha=0.6)


def _links(rows: Sequence[Row], x: str) -> dict[str, list[Row]]:
    """The rows of each link, named by those of waveform, SNR and speed that vary off the x axis."""
    parts = [[row["waveform"].upper() for row in rows]]
    if x not in LEVELS:  # waveforms have only the one in common that the run was given
        levels = (
            [f"{row[key]:g} dB" for row in rows]
            for key in LEVELS
            if all(math.isfinite(row.get(key, math.nan)) for row in rows)
        )
        parts.append(min(levels, key=lambda names: len(set(names))))
    if x not in ("speed_kmh", "doppler_hz"):
        parts.append([f"{row.get('speed_kmh', 0):g} km/h" for row in rows])
    varying = [part for part in parts if len(set(part)) > 1]
    links: dict[str, list[Row]] = {}
    for row, *names in zip(rows, *varying, strict=True):
        links.setdefault(" ".join(names), []).append(row)
    return links


def _shown(row: Row, quantity: str) -> bool:
    if quantity == "nmse":
        return math.isfinite(row["nmse_db"])
    return row[quantity] > 0 if quantity in RATES else row["iterations"] > 0 and row["receiver"] not in BOUNDS
