"""The picture of a search over settings."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from unfolded.evaluation.plots.legend import add_legend
from unfolded.evaluation.plots.style import SMALL_FONT, STYLES, new_figure, small_print
from unfolded.evaluation.results.names import axis_name
from unfolded.evaluation.results.settings import Row, is_number

MOST_COLUMNS = 3


def searched(trials: Sequence[Row]) -> list[str]:
    """The keys that the trials differ in."""
    keys = dict.fromkeys(key for trial in trials for key in trial if key not in ("job", "objective"))
    return [key for key in keys if len({str(trial.get(key)) for trial in trials}) > 1]


def plot_search(trials: Sequence[Row], objective: str = "Objective") -> Figure:
    """Each trial's objective against each key that was searched. They are not joined, as all keys change at once."""
    keys, trials = searched(trials), [trial for trial in trials if is_number(trial.get("objective"))]
    columns = min(len(keys), MOST_COLUMNS)
    lines = math.ceil(len(keys) / columns)
    figure = new_figure("column" if columns == 1 else "page", 2.5 * lines)
    values = [trial["objective"] for trial in trials]
    for place, key in enumerate(keys, 1):
        axes = figure.add_subplot(lines, columns, place, sharey=figure.axes[0] if figure.axes else None)
        along: list[Any] = [trial.get(key) for trial in trials]
        numbers = [value for value in along if is_number(value)]
        xs = numbers if len(numbers) == len(along) else list(map(str, along))
        axes.plot(xs, values, "o", color=STYLES["informed"][0], markersize=4, markerfacecolor="none", label="Trial")
        if values:
            best = values.index(min(values))
            label = f"Lowest: job {trials[best].get('job', best)}"
            axes.plot(xs[best], values[best], "*", color=STYLES["unfolded_exact"][0], markersize=9, label=label)
        if xs is numbers and numbers and 0 < 20 * min(numbers) < max(numbers):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(NullFormatter())
        elif xs is numbers and all(isinstance(number, int) for number in numbers):
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.set(xlabel=axis_name(key, {}), ylabel=objective if (place - 1) % columns == 0 else "")
        axes.grid(linewidth=0.4, alpha=0.5)
        small_print(axes)
    add_legend(figure, SMALL_FONT)
    return figure
