"""Curves of results: any quantity against any setting, or against another."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import compress, pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation, Transform

from unfolded.errors import UnfoldedError
from unfolded.evaluation.plots.style import (
    FONT,
    LINES,
    NO_ERRORS,
    SMALL_FONT,
    Look,
    NamedLine,
    add_legend,
    looks_of,
    new_figure,
    small_print,
    to_inches,
    wrapped,
)
from unfolded.evaluation.results.curves import Curve, find_curves, setting_key, x_key, y_key
from unfolded.evaluation.results.names import axis_name, short_paths, value_name
from unfolded.evaluation.results.settings import Row, is_number
from unfolded.io.figure_text import as_typed
from unfolded.receivers.presets import BOUNDS

Labels = Mapping[str, str] | Sequence[str] | None

MOST_CURVES = {"bler": 8, "": 12}  # in one panel; BLER curves lie within a few dB of each other
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plot(
    rows: Sequence[Row],
    quantities: Sequence[str] = ("nmse", "ber"),
    title: str = "",
    x: str | None = None,
    *,
    width: str | float | None = None,
    ignore: Collection[str] = (),
    labels: Labels = None,
    **options: Any,
) -> Figure:
    """One panel for each quantity against `x`, from rows as results.csv has them.

    A single quantity gets a panel for each link, if one panel would be crowded.

    Args:
        quantities: "ber", "bler", "nmse", "rate", "goodput", or any other numeric column, your own too.
        x: a setting or a quantity. By default the SNR or, if that has one value, what gives the longest curves.
        width: "column", "page" or inches. By default panels side by side get the page.
        ignore, labels, options: see `draw`.
    """
    rows, quantities = _as_rows(rows), [quantities] if isinstance(quantities, str) else list(quantities)
    curves, x, words = _curves(rows, x, ignore, labels)
    links = list(dict.fromkeys(curve.link for curve in curves))
    crowded = len(curves) > MOST_CURVES.get(quantities[0], MOST_CURVES[""]) or len(links) > len(LINES)
    apart = len(quantities) == 1 and len(curves) > len(links) > 1 and crowded
    count = len(links) if apart else len(quantities)
    inches = to_inches(width or ("page" if count > (3 if apart else 1) else "column"))
    columns = min(math.ceil(count**0.5) if count > 3 else count, max(1, int(inches / 2.3)))
    lines = math.ceil(count / columns)
    figure = new_figure(inches, lines * min(inches / columns * (0.6 if apart else 0.76), 3.4))
    for place in range(count):
        first = figure.axes[0] if apart and place else None
        axes = figure.add_subplot(lines, columns, place + 1, sharex=first, sharey=first)
        shown = [curve for curve in curves if not apart or curve.link == links[place]]
        _draw(axes, shown, curves, quantities[0 if apart else place], x, words, **options)
        if apart:
            axes.set_title(wrapped(links[place], inches / columns), fontsize=FONT)
        small_print(axes)
    heading = figure.suptitle(wrapped(title, inches), fontsize=FONT).get_text()
    height = add_legend(figure, SMALL_FONT) + 0.15 * len(heading.splitlines())
    figure.set_figheight(figure.get_figheight() + height)
    return figure if options.get("mathtext") else as_typed(figure)


def draw(
    axes: Axes,
    rows: Sequence[Row],
    quantity: str,
    x: str | None = None,
    *,
    ignore: Collection[str] = (),
    labels: Labels = None,
    **options: Any,
) -> None:
    """A curve for each link and receiver, into your own axes.

    A measure with a 95% interval has a bar. Where no error was seen, a triangle stands at half an error.

    Args:
        ignore: settings that may change along a curve. A difference in any other setting starts a new curve.
        labels: your own words for names such as "informed", settings such as "rx=2", and the axes' keys.
            Or a list, with a label for each curve.
        options: `intervals=False` leaves out the bars, and `crb=True` adds the Cramér-Rao bound to the mean NMSE.
            Text shows as it is, unless `mathtext=True` has matplotlib set what is between two $ signs as maths.
    """
    curves, x, words = _curves(_as_rows(rows), x, ignore, labels)
    _draw(axes, curves, curves, quantity, x, words, **options)


def _as_rows(rows: Any) -> list[Row]:
    rows = rows.to_dict("records") if hasattr(rows, "to_dict") else rows  # a table of pandas
    if isinstance(rows, Mapping | str) or not len(rows):
        raise UnfoldedError("a plot needs rows: pass those of read_results, or of evaluate with a list of SNRs")
    return list(rows)


def _curves(
    rows: Sequence[Row], x: str | None, ignore: Collection[str], labels: Labels
) -> tuple[list[Curve], str, Mapping[str, str]]:
    x, words = x_key(rows, x), labels if isinstance(labels, Mapping) else {}
    curves = find_curves(rows, x, [setting_key(rows, key) for key in ignore], words)
    if labels is not None and not isinstance(labels, Mapping):
        if len(labels) != len(curves):
            known = "; ".join(curve.label for curve in curves)
            raise UnfoldedError(f"there are {len(labels)} labels for {len(curves)} curves: give one each for {known}")
        curves = [Curve(old.points, old.settings, str(name), "") for old, name in zip(curves, labels, strict=True)]
    return curves, x, words


def _draw(
    axes: Axes,
    curves: Sequence[Curve],
    everything: Sequence[Curve],
    quantity: str,
    x: str,
    labels: Mapping[str, str],
    intervals: bool = True,
    crb: bool = False,
    mathtext: bool = False,
) -> None:
    """Draw `curves` in one panel. `everything` has the curves of all panels, which share styles and axis limits."""
    rows = [row for curve in everything for _, row in curve.points]
    column = y_key(rows, quantity)
    places = set_x_axis(axes, [along for curve in everything for along, _ in curve.points], x, labels)
    joined, error_rate = all(map(is_number, places)), re.search(r"(^|_)bl?er$", column) is not None
    one_link = len({curve.link for curve in curves}) == 1
    looks = looks_of(everything, axes, by_link=len(curves) == len(everything))
    errorless = [id(curve) for curve in curves if any(row.get(column) == 0 for _, row in curve.points)]
    for index, curve in enumerate(curves):
        points = [(along, row) for along, row in curve.points if _is_shown(row, column, curve.receiver)]
        if not points:
            continue
        look: Look = looks[id(curve)] | ({} if joined or points[0][0] is None else {"linestyle": ""})
        if points[0][0] is None:  # the setting does not apply to this receiver, so its curve is a level line
            points, look = [(along, points[0][1]) for along in places], look | {"marker": ""}
        along, own = [places[value] for value, _ in points], [row for _, row in points]
        rank = index - (len(curves) - 1) / 2
        beside = _shifted(axes, rank * (min(0.9, 6 / len(curves)) if joined else min(5, 30 / len(curves))))
        values = [row[column] or math.nan if error_rate else row[column] for row in own]
        line = NamedLine(along, values, curve.name, "" if one_link else curve.link, mathtext, linewidth=1, **look)
        axes.add_line(line)
        if not joined:
            line.set_transform(beside)
        if error_rate and id(curve) in errorless:
            apart = _shifted(axes, 2.2 * (errorless.index(id(curve)) - (len(errorless) - 1) / 2))
            _mark_errorless(axes, along, own, column, look, apart if joined else beside)
        bounded = (row[column] and {f"{column}_low", f"{column}_high"} <= row.keys() for row in own)
        if intervals and look["marker"] and (bars := list(compress(zip(along, own, strict=True), bounded))):
            low, high = ([row[f"{column}_{end}"] for _, row in bars] for end in ("low", "high"))
            bar = axes.vlines([at for at, _ in bars], low, high, color=look["color"], linewidth=0.6, zorder=1.8)
            bar.set_transform(beside)
    if crb and column == "nmse_db":
        _draw_crb(axes, curves, places, looks, joined, mathtext)
    axes.autoscale_view()
    if error_rate:
        _set_rate_axis(axes, [row for row in rows if is_number(row.get(column))], column)
    axes.set_ylabel(labels.get(quantity) or axis_name(column, labels))
    axes.grid(which="major", linewidth=0.4, alpha=0.5)
    if not mathtext:
        as_typed(axes.xaxis)
        as_typed(axes.yaxis.label)


def _mark_errorless(
    axes: Axes, along: Sequence[float], rows: Sequence[Row], column: str, look: Look, beside: Transform
) -> None:
    """A log scale has no zero, and a curve that just ended would look worse than one that goes on."""
    levels = [row[column] or _half_an_error(row, column) for row in rows]
    clean = [place for place, row in enumerate(rows) if not row[column]]
    if not clean:
        return
    at, level = [along[i] for i in clean], [levels[i] for i in clean]
    marks = axes.scatter(at, level, 16, color=look["color"], marker="v", linewidths=0, label=NO_ERRORS)
    marks.set(offset_transform=beside, zorder=2.5)
    steps = [i for i in range(len(rows) - 1) if look["linestyle"] and (i in clean or i + 1 in clean)]
    segments = [[(along[i], levels[i]), (along[i + 1], levels[i + 1])] for i in steps]
    axes.add_collection(LineCollection(segments, colors=look["color"], linewidths=0.6, linestyles=":"), autolim=False)


def _draw_crb(
    axes: Axes,
    curves: Sequence[Curve],
    places: Mapping[Any, float],
    looks: Mapping[int, Look],
    joined: bool,
    mathtext: bool,
) -> None:
    """The Cramér-Rao bound of each link that has one at all its points."""
    links = {curve.link: curve for curve in sorted(curves, key=lambda curve: len(curve.points))}
    for link, curve in links.items():
        if all(along is not None and is_number(row.get("crb_db")) for along, row in curve.points):
            dash = looks[id(curve)]["linestyle"] if len(links) > 1 else "-"
            look: Look = {"linestyle": dash} if joined and len(curve.points) > 1 else {"linestyle": "", "marker": "_"}
            along, values = zip(*((places[along], row["crb_db"]) for along, row in curve.points), strict=True)
            name, link = "Cramér-Rao bound (unbiased estimators)", link if len(links) > 1 else ""
            look |= {"color": "black", "linewidth": 0.6, "zorder": 1.9}
            axes.add_line(NamedLine(along, values, name, link, mathtext, **look))


def _shifted(axes: Axes, points: float) -> Transform:
    return axes.transData + ScaledTranslation(points / 72, 0, axes.figure.dpi_scale_trans)


def _is_shown(row: Row, column: str, receiver: str) -> bool:
    return is_number(row.get(column)) and (column != "iterations" or (row[column] > 0 and receiver not in BOUNDS))


def set_x_axis(axes: Axes, values: Sequence[Any], x: str, labels: Mapping[str, str]) -> dict[Any, float]:
    """Set up the axis and return each value's position. Names are evenly spaced; sizes that double get a log scale."""
    values = [value for value in dict.fromkeys(values) if value is not None]
    axes.set_xlabel(axis_name(x, labels))
    if not all(map(is_number, values)):
        files = short_paths(values) if x in ("weights", "run") else {}
        names = [value_name(x, files.get(value, value), labels) for value in values]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(names)) > 40 else {}
        axes.set_xticks(range(len(values)), names, **slant)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return {value: place for place, value in enumerate(values)}
    values = sorted(values)
    if len(values) > 3 and values[0] > 0 and not x.endswith("_db") and values[-1] >= 8 * values[0]:
        ratios = [later / earlier for earlier, later in pairwise(values)]
        if min(ratios) > 1.7:
            axes.set_xscale("log")
            axes.set_xticks(values, [f"{value:g}" for value in values])
            axes.xaxis.set_minor_locator(NullLocator())
    if axes.get_xscale() == "linear" and all(value == round(value) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    return {value: value for value in values}


def _set_rate_axis(axes: Axes, rows: Sequence[Row], column: str) -> None:
    shown = [row[column] or _half_an_error(row, column) for row in rows] or [1e-6, 1]
    low, high = min(shown) / 2.5, min(3 * max(shown), 1.2 if column.endswith("bler") else 0.7)
    if not axes.get_autoscaley_on():  # it is shared with a panel that has been drawn
        low, high = min(low, axes.get_ylim()[0]), max(high, axes.get_ylim()[1])
    axes.set(yscale="log", ylim=(low, high))
    axes.yaxis.set_major_formatter(_power_of_ten)  # matplotlib's own needs mathtext, which is slow
    if high < 30 * low:
        axes.yaxis.set_minor_formatter(lambda value, _: _power_of_ten(value) * (f"{value:.0e}"[0] in "25"))
    else:
        axes.yaxis.set_minor_formatter(NullFormatter())


def _half_an_error(row: Row, column: str) -> float:
    """0.5 over the number of trials: the rate at which a point with no errors is drawn."""
    user = re.match(r"user\d+_", column)
    trials = row.get("blocks" if column.endswith("bler") else "bits") or 1e6
    share = row.get("code_rate", 1) if column.endswith("message_ber") else 1
    return 0.5 / (trials * share / (row["tx"] if user else 1))


def _power_of_ten(value: float, _: object = None) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    return f"{digit}×" * (digit != "1") + "10" + str(int(exponent)).translate(SUPERSCRIPTS)
