"""Curves against SNR or speed, sized for one column of a paper."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded.errors import UnfoldedError

Row = Mapping[str, Any]

QUANTITIES = {"nmse": ("nmse_db", "NMSE (dB)"), "ber": ("ber", "BER"), "iterations": ("iterations", "Mean iterations")}
AXES = {"snr_db": "SNR (dB)", "speed_kmh": "Speed (km/h)", "doppler_hz": "Greatest Doppler shift (Hz)"}
# Colours that readers with any colour vision tell apart, and markers that survive a grey print
STYLES = {
    "training": ("#999999", "v"),
    "blind": ("#56B4E9", "^"),
    "informed": ("#0072B2", "o"),
    "unfolded": ("#E69F00", "s"),
    "unfolded_prior": ("#009E73", "P"),
    "unfolded_exact": ("#D55E00", "D"),
    "unfolded_adaptive": ("#AA3377", "*"),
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
    """One panel for each of "nmse", "ber" or "iterations" against the column `x`, from the rows of a results.csv."""
    figure = Figure(figsize=(4.8 * len(quantities), 4.3), dpi=150, layout="constrained")
    panels = figure.subplots(1, len(quantities), squeeze=False)[0]
    for axes, quantity in zip(panels, quantities, strict=True):
        draw(axes, rows, quantity, x)
    add_legend(figure)
    figure.suptitle(title, fontsize=10, wrap=True)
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
    """A curve for each link and receiver. BER has its 95% band, and no point where no error was seen."""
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
            if quantity == "ber":
                low, high = ([row[key] for row in points] for key in ("ber_low", "ber_high"))
                axes.fill_between(along, low, high, color=colour, alpha=0.12, linewidth=0)
    if quantity == "ber":
        axes.set_yscale("log")
        axes.set_ylim(min((row["ber"] for row in rows if row["ber"]), default=1e-6) / 3, 0.6)
    axes.set(xlabel=AXES.get(x, x), ylabel=label)
    axes.grid(which="major", linewidth=0.4, alpha=0.6)


def _links(rows: Sequence[Row], x: str) -> dict[str, list[Row]]:
    """The rows of each link, named by those of waveform, SNR and speed that vary off the x axis."""
    parts = [[row["waveform"].upper() for row in rows]]
    if x != "snr_db":
        parts.append([f"{row['snr_db']:g} dB" for row in rows])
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
    return row["ber"] > 0 if quantity == "ber" else row["iterations"] > 0 and row["receiver"] not in BOUNDS
