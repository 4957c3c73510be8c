"""The two axes of a plot: a setting along one, and often an error rate along the other."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter, NullLocator

from unfolded.evaluation.results.names import axis_name, short_paths, value_name
from unfolded.evaluation.results.settings import Row, is_number

SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def set_x_axis(axes: Axes, values: Sequence[Any], x: str, labels: Mapping[str, str]) -> dict[Any, float]:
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


def set_rate_axis(axes: Axes, rows: Sequence[Row], column: str) -> None:
    shown = [row[column] or half_an_error(row, column) for row in rows] or [1e-6, 1]
    low, high = min(shown) / 2.5, min(3 * max(shown), 1.2 if column.endswith("bler") else 0.7)
    if not axes.get_autoscaley_on():  # it is shared with a panel that has been drawn
        low, high = min(low, axes.get_ylim()[0]), max(high, axes.get_ylim()[1])
    axes.set(yscale="log", ylim=(low, high))
    axes.yaxis.set_major_formatter(_power_of_ten)  # matplotlib's own takes longer than all the rest
    if high < 30 * low:
        axes.yaxis.set_minor_formatter(lambda value, _: _power_of_ten(value) * (f"{value:.0e}"[0] in "25"))
    else:
        axes.yaxis.set_minor_formatter(NullFormatter())


def half_an_error(row: Row, column: str) -> float:
    user = re.match(r"user\d+_", column)
    trials = row.get("blocks" if column.endswith("bler") else "bits") or 1e6
    share = row.get("code_rate", 1) if column.endswith("message_ber") else 1
    return 0.5 / (trials * share / (row["tx"] if user else 1))


def _power_of_ten(value: float, _: object = None) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    return f"{digit}×" * (digit != "1") + "10" + str(int(exponent)).translate(SUPERSCRIPTS)
