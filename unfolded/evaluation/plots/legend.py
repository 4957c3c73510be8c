"""One legend under all the panels of a figure."""

import math
import textwrap
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unfolded.evaluation.plots.style import FONT

MOST_ENTRIES = 6  # a longer legend lists receivers and links apart
NO_ERRORS = "No errors seen"


class NamedLine(Line2D):
    """A curve that knows the two parts of its label."""

    name = link = ""


def add_legend(figure: Figure, fontsize: float = FONT) -> float:
    """One legend under all panels, where it hides no curve. Returns its height in inches."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    entries = _factored(entries)
    if NO_ERRORS in entries:
        del entries[NO_ERRORS]
        entries[NO_ERRORS] = Line2D([], [], color="#555555", marker="v", markersize=4, linestyle="")
    if not entries:
        return 0.0
    width, letter = figure.get_figwidth(), 0.0078 * fontsize
    texts = [label if "$" in label else textwrap.fill(label, int((width - 0.6) / letter)) for label in entries]
    for columns in range(min(len(texts), 6), 0, -1):
        lines = math.ceil(len(texts) / columns)
        longest = [max(map(len, texts[start : start + lines])) for start in range(0, len(texts), lines)]
        if sum(0.056 * fontsize + letter * count for count in longest) < width:
            break
    spacing: dict[str, Any] = {"columnspacing": 1.0, "handlelength": 2.4, "handletextpad": 0.5, "labelspacing": 0.3}
    handles = list(entries.values())
    figure.legend(
        handles, texts, loc="outside lower center", ncols=len(longest), fontsize=fontsize, frameon=False, **spacing
    )
    return (lines + "".join(texts).count("\n") + 0.7) * 1.4 * fontsize / 72


def _factored(entries: dict[str, Any]) -> dict[str, Any]:
    """Receivers by colour and links by dash, where that is shorter than every pair of them."""
    lines = [line for line in entries.values() if isinstance(line, NamedLine) and line.link]
    names, links = {line.name: line for line in lines}, {line.link: line for line in reversed(lines)}
    dashed = all(line.get_linestyle() != "None" for line in links.values())
    coloured = len({(line.name, line.get_color(), line.get_marker()) for line in lines}) == len(names)
    if len(entries) <= MOST_ENTRIES or len(names) + len(links) >= len(lines) or not (dashed and coloured):
        return entries
    factors = {}
    for label, line in [*names.items(), *reversed(links.items())]:
        factors[label] = handle = Line2D([], [])
        handle.update_from(line)
        handle.set(**({"linestyle": "-"} if label in names else {"color": "#555555", "marker": ""}))
    return factors | {label: line for label, line in entries.items() if line not in lines}
