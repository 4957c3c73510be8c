"""How figures look: their sizes, their type, and the colours, markers and dashes of curves."""

import io
import re
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded.errors import check_name, check_number
from unfolded.evaluation.results.curves import Curve
from unfolded.evaluation.results.settings import is_number

Look = dict[str, Any]

WIDTHS = {"column": 3.5, "page": 7.16}  # inches, as in IEEE's journals
FONT, SMALL_FONT = 8, 7
# Colours that readers with any colour vision tell apart, and markers that survive a grey print
STYLES = {
    "training": ("#999999", "v"),
    "blind": ("#56B4E9", "^"),
    "informed": ("#0072B2", "o"),
    "unfolded": ("#E69F00", "s"),
    "unfolded_prior": ("#009E73", "P"),
    "unfolded_exact": ("#D55E00", "D"),
    "unfolded_net": ("#EE3377", "h"),
    "unfolded_adaptive": ("#AA3377", "*"),
    "unfolded_turbo": ("#EE7733", "p"),
    "lmmse": ("#332288", "<"),
    "matched_filter": ("#8C6D31", "1"),
    "perfect": ("#555555", "x"),
    "genie": ("#000000", "+"),
}
SPARE_STYLES = [("#117733", "d"), ("#CC79A7", "X"), ("#882255", ">"), ("#999933", "h"), ("#44AA99", "p")]
LINK_MARKERS = "os^D<>p*hx+"
BOUNDS = ("perfect", "genie", "matched_filter")
LINES: list[Any] = ["-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 4))]


class _Figure(Figure):
    """A notebook shows it even if pyplot was never started."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(picture := io.BytesIO(), format="png", dpi=200)
        return picture.getvalue(), {"width": round(140 * self.get_figwidth())}


def new_figure(width: str | float = "column", height: float = 2.7) -> Figure:
    """An empty figure of "column" or "page" width, or of so many inches."""
    return _Figure(figsize=(to_inches(width), height), dpi=300, layout="constrained")


def small_print(axes: Axes) -> None:
    """Give the axes the type sizes that suit a figure which is printed as large as it is."""
    axes.tick_params(which="both", labelsize=SMALL_FONT, width=0.6, pad=2)
    axes.tick_params(length=2.5)
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set_fontsize(FONT)


def to_inches(width: str | float) -> float:
    if isinstance(width, str):
        check_name("width", width, WIDTHS)
        return WIDTHS[width]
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
    return "\n".join(line if "$" in line else textwrap.fill(line, most) for line in lines)


def looks_of(curves: Sequence[Curve], by_link: bool) -> dict[int, Look]:
    """A colour and a marker for each receiver, and a dash for each link. One receiver's links get colours too.

    Where points stand alone no dash would show, so the marker tells the link.
    """
    along = [[x for x, _ in curve.points if x is not None] for curve in curves]
    lone = any(len(own) == 1 or not all(map(is_number, own)) for own in along)
    links = list(dict.fromkeys(curve.link for curve in curves)) if by_link else [""]
    alone = len({curve.name for curve in curves}) == 1
    receivers = {curve.label if alone and by_link else curve.name: curve.receiver for curve in curves}
    unused = [style for name, style in STYLES.items() if name not in (*receivers.values(), *BOUNDS, "training")]
    spare, own = cycle(SPARE_STYLES + unused), dict(STYLES)
    styles = {name: own.pop(receiver) if receiver in own else next(spare) for name, receiver in receivers.items()}
    looks = {}
    for curve in curves:
        colour, marker = styles[curve.label if alone and by_link else curve.name]
        dash = (
            LINES[links.index(curve.link) % len(LINES)] if len(links) > 1 else ":" if curve.receiver in BOUNDS else "-"
        )
        if lone and len(links) > 1 and not alone:
            marker = LINK_MARKERS[links.index(curve.link) % len(LINK_MARKERS)]
        looks[id(curve)] = {"color": colour, "marker": marker, "linestyle": dash}
    return looks
