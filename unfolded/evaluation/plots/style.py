"""How figures look: their sizes and fonts, the styles of curves, and the legend."""

import io
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unfolded.errors import check_number, known_name
from unfolded.evaluation.results.curves import Curve
from unfolded.evaluation.results.settings import is_number
from unfolded.io.figure_text import as_typed, escaped, full_legend
from unfolded.receivers.presets import BOUNDS

Style = tuple[str, Any]  # a colour and a marker
Look = dict[str, Any]  # the arguments of a line

WIDTHS = {"column": 3.5, "page": 7.16}  # inches, as in IEEE's journals
FONT, SMALL_FONT = 8, 7
BLUE, RED, GREY = "#0072B2", "#D55E00", "#999999"
# Each receiver has a marker of its own, for grey print and for readers with a colour vision deficiency.
STYLES = {
    "training": (GREY, "v"),
    "blind": ("#56B4E9", "^"),
    "informed": (BLUE, "o"),
    "unfolded": ("#E69F00", "s"),
    "unfolded_prior": ("#009E73", "P"),
    "unfolded_exact": (RED, "D"),
    "unfolded_net": ("#EE3377", "h"),
    "unfolded_adaptive": ("#006B2D", "*"),
    "unfolded_turbo": ("#EE7733", "p"),
    "unfolded_net_turbo": ("#DD9900", "H"),
    "lmmse": ("#332288", "<"),
    "matched_filter": ("#8C6D31", "1"),
    "perfect": ("#555555", "x"),
    "genie": ("#000000", "+"),
    "genie_turbo": ("#767676", "2"),
}
# For all other curves. No colour is close to another or to one above, and no marker is used above.
SPARE_STYLES: list[Style] = [
    ("#9922DD", "d"),
    ("#33EE44", "X"),
    ("#661100", ">"),
    ("#FF99FF", ((-1, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))),  # a bow tie
    ("#77DDBB", ((-1, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))),  # an hourglass
    ("#0033DD", ((-3, -1), (3, -1), (3, 1), (-3, 1), (-3, -1))),  # a bar
    ("#990066", (6, 2, 0)),  # an asterisk
    ("#7777FF", ((-1, -3), (1, -3), (1, 3), (-1, 3), (-1, -3))),  # an upright bar
    ("#00BB00", "$A$"),
    ("#DD55FF", "$B$"),
    ("#DDBBBB", "$C$"),
    ("#AA66AA", "$D$"),
]
DETECTOR_MARKERS = {"linear": "^", "ep": "o", "oamp_net": "s", "kbest": "d", "ml": "2"}  # in the receiver's colour
LINK_MARKERS = "os^D<>p*hx+"
LINES: list[Any] = ["-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 4))]
MOST_ENTRIES = 6  # a longer legend lists receivers and links separately
NO_ERRORS = "No errors seen"

# The style of each name that a figure has shown so far, so that all its panels fit one legend
_assigned: WeakKeyDictionary[Any, dict[str, Style]] = WeakKeyDictionary()


class NamedLine(Line2D):
    """A curve that keeps the two parts of its label: the receiver's name, and the link."""

    def __init__(
        self, x: Sequence[float], y: Sequence[float], name: str, link: str, mathtext: bool = False, **look: Any
    ) -> None:
        self.name, self.link, self.mathtext = name, link, mathtext
        self.text = ", ".join(filter(None, (name, link)))
        super().__init__(x, y, label=escaped(self.text, mathtext), **look)


class _Figure(Figure):
    """A notebook shows it even if pyplot was never started."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(picture := io.BytesIO(), format="png", dpi=200)
        return picture.getvalue(), {"width": round(140 * self.get_figwidth())}


def new_figure(width: str | float = "column", height: float = 2.7) -> Figure:
    """An empty figure of "column" or "page" width, or of so many inches."""
    return _Figure(figsize=(to_inches(width), height), dpi=300, layout="constrained")


def small_print(axes: Axes) -> None:
    """Set the font sizes for a figure that is printed without scaling."""
    axes.tick_params(which="both", labelsize=SMALL_FONT, width=0.6, pad=2)
    axes.tick_params(length=2.5)
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set_fontsize(FONT)


def to_inches(width: str | float) -> float:
    if isinstance(width, str):
        return WIDTHS[known_name("width", width, WIDTHS)]
    check_number("width", width, 2, 30)
    return width


def wrapped(text: str, inches: float) -> str:
    """Lines that fit the width, broken after commas where that is enough."""
    most, lines = int(15.5 * inches), []
    for given in text.splitlines():
        lines.append("")
        for part in re.split(r"(?<=, )", given):
            if lines[-1] and len((lines[-1] + part).rstrip()) > most:
                lines.append("")
            lines[-1] += part
    return "\n".join(_filled(line, most) for line in lines)


def _filled(text: str, most: int) -> str:
    """What may be a formula is not broken."""
    glued, plain = re.sub(r"\$.*?\$", lambda formula: formula[0].replace(" ", "\0"), text), "$" not in text
    return textwrap.fill(glued, most, break_long_words=plain, break_on_hyphens=plain).replace("\0", " ")


def looks_of(curves: Sequence[Curve], axes: Axes, by_link: bool) -> dict[int, Look]:
    """By each curve's `id`: a colour and a marker for its receiver and, with `by_link`, a dash for its link.

    If there is only one receiver, its links get colours too. If points are not joined, no dash would show, so the
    marker tells the link. A receiver keeps the style that it has in other panels of the figure of `axes`.
    """
    along = [[x for x, _ in curve.points if x is not None] for curve in curves]
    unjoined = any(len(own) == 1 or not all(map(is_number, own)) for own in along)
    links = list(dict.fromkeys(curve.link for curve in curves)) if by_link else [""]
    one_receiver = len({curve.name for curve in curves}) == 1
    assigned, looks = _assigned.setdefault(axes.figure.figure, {}), {}
    for curve in curves:
        link = links.index(curve.link) if by_link else 0
        name = curve.label if one_receiver and link else curve.name
        if name not in assigned:
            assigned[name] = next(style for style in _candidates(curve) if style not in assigned.values())
        colour, marker = assigned[name]
        dash = LINES[link % len(LINES)] if len(links) > 1 else ":" if curve.receiver in BOUNDS else "-"
        if unjoined and len(links) > 1 and not one_receiver:
            marker = LINK_MARKERS[link % len(LINK_MARKERS)]
        look = {"color": colour, "marker": marker, "linestyle": dash, "markersize": 4, "markeredgewidth": 0.8}
        looks[id(curve)] = look | {"markerfacecolor": "none" if colour in dict(STYLES.values()) else colour}
    return looks


def _candidates(curve: Curve) -> Iterator[Style]:
    """A receiver's own style, the spare ones, and then their colours again with numbers as markers."""
    if curve.receiver in STYLES:
        colour, marker = STYLES[curve.receiver]
        yield colour, DETECTOR_MARKERS.get(curve.settings.get("receiver.detector", ""), marker)
    yield from SPARE_STYLES
    for number in count():
        yield SPARE_STYLES[number % len(SPARE_STYLES)][0], f"${number + 1}$"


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
    ours = {escaped(line.text, line.mathtext): line for line in entries.values() if isinstance(line, NamedLine)}
    texts = [_filled(ours[label].text if label in ours else label, int((width - 0.6) / letter)) for label in entries]
    for columns in range(min(len(texts), 6), 0, -1):
        lines = math.ceil(len(texts) / columns)
        longest = [max(map(len, texts[start : start + lines])) for start in range(0, len(texts), lines)]
        if sum(0.056 * fontsize + letter * count for count in longest) < width:
            break
    spacing: dict[str, Any] = {"columnspacing": 1.0, "handlelength": 2.4, "handletextpad": 0.5, "labelspacing": 0.3}
    look = {"loc": "outside lower center", "ncols": len(longest), "fontsize": fontsize, "frameon": False}
    legend = full_legend(figure, list(entries.values()), texts, **look, **spacing)
    for label, text in zip(entries, legend.texts, strict=True):
        if label in ours and not ours[label].mathtext:  # a label that the user set may hold maths
            as_typed(text)
    return (lines + "".join(texts).count("\n") + 0.7) * 1.4 * fontsize / 72


def _factored(entries: dict[str, Any]) -> dict[str, Any]:
    """List receivers by colour and links by dash, if that is shorter than an entry for every pair."""
    lines = [line for line in entries.values() if isinstance(line, NamedLine) and line.link]
    names, links = {line.name: line for line in lines}, {line.link: line for line in reversed(lines)}
    dashed = all(line.get_linestyle() != "None" for line in links.values())
    coloured = len({(line.name, line.get_color(), line.get_marker()) for line in lines}) == len(names)
    if len(entries) <= MOST_ENTRIES or len(names) + len(links) >= len(lines) or not (dashed and coloured):
        return entries
    factors = {}
    for label, line in [*names.items(), *reversed(links.items())]:
        factors[escaped(label, line.mathtext)] = handle = NamedLine([], [], label, "", line.mathtext)
        handle.update_from(line)
        handle.set(**({"linestyle": "-"} if label in names else {"color": "#555555", "marker": ""}))
    return factors | {label: line for label, line in entries.items() if line not in lines}
