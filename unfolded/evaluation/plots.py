"""Any measure against any setting, sized for a column of a journal."""

import io
import math
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from itertools import cycle, pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation, Transform

from unfolded.errors import UnfoldedError, check_name, check_number
from unfolded.evaluation.curves import Curve, choose_x, find_curves, setting_key
from unfolded.evaluation.names import axis_name, short_paths, value_name
from unfolded.evaluation.settings import Row, is_number
from unfolded.io.results import is_measure

__all__ = ["QUANTITIES", "STYLES", "Row", "add_legend", "draw", "new_figure", "plot", "small_print"]

Labels = Mapping[str, str] | Sequence[str] | None
Look = dict[str, Any]

QUANTITIES = {
    "nmse": ("nmse_db", "NMSE (dB)"),
    "ber": ("ber", "BER"),
    "bler": ("bler", "Block error rate"),
    "iterations": ("iterations", "Mean iterations"),
    "nmse_median": ("nmse_median_db", "Median NMSE (dB)"),
    "crb": ("crb_db", "Cramér-Rao bound on the NMSE (dB)"),
    "message_ber": ("message_ber", "BER after the decoder"),
    "predicted_ber": ("predicted_ber", "BER that the LLRs predict"),
}
WIDTHS = {"column": 3.5, "page": 7.16}  # inches, as in IEEE's journals
FONT, SMALL_FONT = 8, 7
MOST_CURVES = {"bler": 8, "": 12}  # in one panel; those of lost blocks lie within a few dB
MOST_ENTRIES = 6  # a longer legend lists receivers and links apart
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
SPARE_STYLES = [("#CC79A7", "X"), ("#117733", "d"), ("#882255", ">"), ("#999933", "h"), ("#44AA99", "p")]
BOUNDS = ("perfect", "genie", "matched_filter")
LINES: list[Any] = ["-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 4))]
NO_ERRORS = "No errors seen"
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Line(Line2D):
    """A curve that knows the two parts of its label."""

    name = link = ""


class _Figure(Figure):
    """A notebook shows it even if pyplot was never started."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(picture := io.BytesIO(), format="png", dpi=200)
        return picture.getvalue(), {"width": round(140 * self.get_figwidth())}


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
    """One panel for each quantity against the setting `x`, from rows as results.csv has them.

    One quantity alone takes a panel for each link if a single one would be crowded.

    Args:
        quantities: "ber", "bler", "nmse", "nmse_median", "iterations", or any other measured column.
        x: by default the SNR or, if that has one value, the setting along which the curves are longest.
        width: "column", "page" or inches. By default panels side by side get the page.
        ignore, labels, options: see `draw`.
    """
    rows, quantities = _as_rows(rows), [quantities] if isinstance(quantities, str) else list(quantities)
    curves, x, words = _curves(rows, x, ignore, labels)
    links = list(dict.fromkeys(curve.link for curve in curves))
    crowded = len(curves) > MOST_CURVES.get(quantities[0], MOST_CURVES[""]) or len(links) > len(LINES)
    apart = len(quantities) == 1 and len(curves) > len(links) > 1 and crowded
    count = len(links) if apart else len(quantities)
    inches = _inches(width or ("page" if count > (3 if apart else 1) else "column"))
    columns = min(math.ceil(count**0.5) if count > 3 else count, max(1, int(inches / 2.3)))
    lines = math.ceil(count / columns)
    figure = new_figure(inches, lines * min(inches / columns * (0.6 if apart else 0.76), 3.4))
    for place in range(count):
        first = figure.axes[0] if apart and place else None
        axes = figure.add_subplot(lines, columns, place + 1, sharex=first, sharey=first)
        shown = [curve for curve in curves if not apart or curve.link == links[place]]
        _draw(axes, shown, curves, quantities[0 if apart else place], x, words, **options)
        if apart:
            axes.set_title(_wrapped(links[place], inches / columns), fontsize=FONT, parse_math=False)
        small_print(axes)
    heading = figure.suptitle(_wrapped(title, inches), fontsize=FONT).get_text()
    height = add_legend(figure, SMALL_FONT) + 0.15 * len(heading.splitlines())
    figure.set_figheight(figure.get_figheight() + height)
    return figure


def new_figure(width: str | float = "column", height: float = 2.7) -> Figure:
    """An empty figure of "column" or "page" width, or of so many inches."""
    return _Figure(figsize=(_inches(width), height), dpi=300, layout="constrained")


def small_print(axes: Axes) -> None:
    """Give the axes the type sizes that suit a figure which is printed as large as it is."""
    axes.tick_params(which="both", labelsize=SMALL_FONT, width=0.6, pad=2)
    axes.tick_params(length=2.5)
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set_fontsize(FONT)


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

    An error rate has a bar for its 95% interval. Where no error was seen, a triangle stands at half an error.

    Args:
        ignore: settings that may change along a curve. All others part curves.
        labels: your own words for names such as "informed", settings such as "rx=2", and the axes' keys.
            Or a list, with a label for each curve.
        options: `intervals=False` leaves out the bars, and `crb=True` adds the Cramér-Rao bound to the mean NMSE.
    """
    curves, x, words = _curves(_as_rows(rows), x, ignore, labels)
    _draw(axes, curves, curves, quantity, x, words, **options)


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
    texts = [textwrap.fill(label, int((width - 0.6) / letter)) for label in entries]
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


def measure_column(rows: Sequence[Row], quantity: str) -> tuple[str, str]:
    """A quantity's column, and its name on the axis."""
    names = {column: (column, name) for column, name in QUANTITIES.values()} | QUANTITIES
    others = {key: (key, key) for row in rows for key in row if is_measure(key)}
    if quantity not in names:
        check_name("measure", quantity, [*QUANTITIES, *(key for key in others if key not in names)])
    return (others | names)[quantity]


def _as_rows(rows: Any) -> list[Row]:
    rows = rows.to_dict("records") if hasattr(rows, "to_dict") else rows  # a table of pandas
    if isinstance(rows, Mapping | str) or not len(rows):
        raise UnfoldedError("a plot needs rows: pass those of read_results, or of evaluate with a list of SNRs")
    return list(rows)


def _curves(
    rows: Sequence[Row], x: str | None, ignore: Collection[str], labels: Labels
) -> tuple[list[Curve], str, Mapping[str, str]]:
    x, words = choose_x(rows) if x is None else setting_key(rows, x), labels if isinstance(labels, Mapping) else {}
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
) -> None:
    """`everything` has the curves of all panels, which share their looks and their axes."""
    rows = [row for curve in everything for _, row in curve.points]
    column, name = measure_column(rows, quantity)
    places = _x_axis(axes, [along for curve in everything for along, _ in curve.points], x, labels)
    joined, rate = all(map(is_number, places)), re.search(r"(^|_)bl?er$", column) is not None
    one_link = len({curve.link for curve in curves}) == 1
    looks = _looks(everything, by_link=len(curves) == len(everything))
    errorless = [id(curve) for curve in curves if any(row.get(column) == 0 for _, row in curve.points)]
    for index, curve in enumerate(curves):
        points = [(along, row) for along, row in curve.points if _is_shown(row, column, curve.receiver)]
        if not points:
            continue
        look = looks[id(curve)] | ({} if joined or points[0][0] is None else {"linestyle": ""})
        if points[0][0] is None:  # it holds all along the axis
            points, look = [(along, points[0][1]) for along in places], look | {"marker": ""}
        along, own = [places[value] for value, _ in points], [row for _, row in points]
        rank = index - (len(curves) - 1) / 2
        beside = _shifted(axes, rank * (min(0.9, 6 / len(curves)) if joined else min(5, 30 / len(curves))))
        values = [row[column] or math.nan if rate else row[column] for row in own]
        line = _Line(along, values, markersize=4, markerfacecolor="none", markeredgewidth=0.8, linewidth=1, **look)
        line.name, line.link = curve.name, "" if one_link else curve.link
        line.set_label(", ".join(filter(None, (line.name, line.link))))
        axes.add_line(line)
        if not joined:
            line.set_transform(beside)
        if rate and id(curve) in errorless:
            apart = _shifted(axes, 2.2 * (errorless.index(id(curve)) - (len(errorless) - 1) / 2))
            _mark_errorless(axes, along, own, column, look, apart if joined else beside)
        if rate and intervals and look["marker"]:
            bars = [(at, row) for at, row in zip(along, own, strict=True) if row[column] and f"{column}_low" in row]
            ends = ([row[f"{column}_{end}"] for _, row in bars] for end in ("low", "high"))
            bar = axes.vlines([at for at, _ in bars], *ends, color=look["color"], linewidth=0.6, zorder=1.8)
            bar.set_transform(beside)
    if crb and column == "nmse_db":
        _draw_bounds(axes, curves, places, looks, joined)
    axes.autoscale_view()
    if rate:
        _rate_axis(axes, [row for row in rows if is_number(row.get(column))], column)
    axes.set_ylabel(labels.get(quantity) or labels.get(column) or name)
    axes.grid(which="major", linewidth=0.4, alpha=0.5)


def _x_axis(axes: Axes, values: Sequence[Any], x: str, labels: Mapping[str, str]) -> dict[Any, float]:
    """Set the axis up, and say where each value lies. Names lie evenly, and sizes that double on a log scale."""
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


def _rate_axis(axes: Axes, rows: Sequence[Row], column: str) -> None:
    shown = [row[column] or _half_an_error(row, column) for row in rows] or [1e-6, 1]
    low, high = min(shown) / 2.5, min(3 * max(shown), 1.2 if column.endswith("bler") else 0.7)
    if not axes.get_autoscaley_on():  # it is shared with a panel that has been drawn
        low, high = min(low, axes.get_ylim()[0]), max(high, axes.get_ylim()[1])
    axes.set(yscale="log", ylim=(low, high))
    axes.yaxis.set_major_formatter(_power_of_ten)  # matplotlib's own takes longer than all the rest
    if high < 30 * low:
        axes.yaxis.set_minor_formatter(lambda value, _: _power_of_ten(value) * (f"{value:.0e}"[0] in "25"))
    else:
        axes.yaxis.set_minor_formatter(NullFormatter())


def _power_of_ten(value: float, _: object = None) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    return f"{digit}×" * (digit != "1") + "10" + str(int(exponent)).translate(SUPERSCRIPTS)


def _looks(curves: Sequence[Curve], by_link: bool) -> dict[int, Look]:
    """A colour and a marker for each receiver, and a dash for each link. One receiver's links get colours too."""
    links = list(dict.fromkeys(curve.link for curve in curves)) if by_link else [""]
    alone = len({curve.name for curve in curves}) == 1
    receivers = {curve.label if alone and by_link else curve.name: curve.receiver for curve in curves}
    unused = [style for name, style in STYLES.items() if name not in (*receivers.values(), *BOUNDS, "training")]
    spare, own = cycle(SPARE_STYLES + unused), dict(STYLES)
    styles = {name: own.pop(receiver, None) or next(spare) for name, receiver in receivers.items()}
    looks = {}
    for curve in curves:
        colour, marker = styles[curve.label if alone and by_link else curve.name]
        dash = (
            LINES[links.index(curve.link) % len(LINES)] if len(links) > 1 else ":" if curve.receiver in BOUNDS else "-"
        )
        looks[id(curve)] = {"color": colour, "marker": marker, "linestyle": dash}
    return looks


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


def _half_an_error(row: Row, column: str) -> float:
    user = re.match(r"user\d+_", column)
    trials = row.get("blocks" if column.endswith("bler") else "bits") or 1e6
    share = row.get("code_rate", 1) if column.endswith("message_ber") else 1
    return 0.5 / (trials * share / (row["tx"] if user else 1))


def _draw_bounds(
    axes: Axes, curves: Sequence[Curve], places: Mapping[Any, float], looks: Mapping[int, Look], joined: bool
) -> None:
    """The Cramér-Rao bound of each link that has one throughout."""
    links = {curve.link: curve for curve in sorted(curves, key=lambda curve: len(curve.points))}
    for link, curve in links.items():
        if all(along is not None and is_number(row.get("crb_db")) for along, row in curve.points):
            dash = looks[id(curve)]["linestyle"] if len(links) > 1 else "-"
            look: Look = {"linestyle": dash} if joined and len(curve.points) > 1 else {"linestyle": "", "marker": "_"}
            along, values = zip(*((places[along], row["crb_db"]) for along, row in curve.points), strict=True)
            line = _Line(along, values, color="black", linewidth=0.6, zorder=1.9, **look)
            line.name, line.link = "Cramér-Rao bound", link if len(links) > 1 else ""
            line.set_label(", ".join(filter(None, (line.name, line.link))))
            axes.add_line(line)


def _factored(entries: dict[str, Any]) -> dict[str, Any]:
    """Receivers by colour and links by dash, where that is shorter than every pair of them."""
    lines = [line for line in entries.values() if isinstance(line, _Line) and line.link]
    names, links = {line.name: line for line in lines}, {line.link: line for line in reversed(lines)}
    dashed = all(line.get_linestyle() != "None" for line in links.values())
    coloured = len({(line.name, line.get_color()) for line in lines}) == len(names)
    if len(entries) <= MOST_ENTRIES or len(names) + len(links) >= len(lines) or not (dashed and coloured):
        return entries
    factors = {}
    for label, line in [*names.items(), *reversed(links.items())]:
        factors[label] = handle = Line2D([], [])
        handle.update_from(line)
        handle.set(**({"linestyle": "-"} if label in names else {"color": "#555555", "marker": ""}))
    return factors | {label: line for label, line in entries.items() if line not in lines}


def _shifted(axes: Axes, points: float) -> Transform:
    return axes.transData + ScaledTranslation(points / 72, 0, axes.figure.dpi_scale_trans)


def _is_shown(row: Row, column: str, receiver: str) -> bool:
    return is_number(row.get(column)) and (column != "iterations" or (row[column] > 0 and receiver not in BOUNDS))


def _inches(width: str | float) -> float:
    if isinstance(width, str):
        check_name("width", width, WIDTHS)
        return WIDTHS[width]
    check_number("width", width, 2, 30)
    return width


def _wrapped(text: str, inches: float) -> str:
    return "\n".join(textwrap.fill(line, int(15.5 * inches)) for line in text.splitlines())
