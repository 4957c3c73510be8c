"""The figures that are not curves of results.csv: a hyperparameter search, the PAPR, and the benchmark."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from unfolded.evaluation.benchmark.timing import AXES, Measurement, growth
from unfolded.evaluation.papr import ccdf
from unfolded.evaluation.plots.style import BLUE, GREY, RED, SMALL_FONT, add_legend, new_figure, small_print
from unfolded.evaluation.results.names import axis_name
from unfolded.evaluation.results.settings import Row, is_number
from unfolded.io.figure_text import as_typed, full_legend

MOST_COLUMNS = 3


def searched(trials: Sequence[Row]) -> list[str]:
    """The keys that the trials differ in."""
    keys = dict.fromkeys(key for trial in trials for key in trial if key not in ("job", "objective"))
    return [key for key in keys if len({str(trial.get(key)) for trial in trials}) > 1]


def plot_search(trials: Sequence[Row], objective: str = "Objective") -> Figure:
    """Each trial's objective against each key that was searched. Points are not joined: all keys change at once."""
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
        axes.plot(xs, values, "o", color=BLUE, markersize=4, markerfacecolor="none", label="Trial")
        if values:
            best = values.index(min(values))
            label = f"Lowest: job {trials[best].get('job', best)}"
            axes.plot(xs[best], values[best], "*", color=RED, markersize=9, label=label)
        if xs is numbers and numbers and 0 < 20 * min(numbers) < max(numbers):
            axes.set_xscale("log")
            _plain_numbers(axes.xaxis)
        elif xs is numbers and all(isinstance(number, int) for number in numbers):
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.set(xlabel=axis_name(key, {}), ylabel=objective if (place - 1) % columns == 0 else "")
        axes.grid(linewidth=0.4, alpha=0.5)
        small_print(axes)
    add_legend(figure, SMALL_FONT)
    return as_typed(figure)


def plot_papr(curves: Mapping[str, np.ndarray]) -> Figure:
    """The CCDF of each signal's ratios in dB."""
    figure = Figure((4.8, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, ratios in curves.items():
        axes.semilogy(*ccdf(ratios), label=label)
    axes.set(xlabel="PAPR (dB)", ylabel="CCDF")
    axes.grid(alpha=0.3)
    full_legend(axes, list(axes.lines), list(curves))
    return as_typed(figure)


def plot_benchmark(rows: Sequence[Measurement], hardware: str) -> Figure:
    """The comparisons as bars, above the scaling along each axis."""
    figure = Figure(figsize=(9.6, 11), dpi=150, layout="constrained")
    cells = figure.add_gridspec(2, height_ratios=(3, 1))
    upper, lower = figure.add_subfigure(cells[0]), figure.add_subfigure(cells[1])
    bars, compared = upper.subplots(), [row for row in rows if row.section == "comparison"]
    places = np.arange(len(compared))
    ours = bars.barh(places - 0.2, [row.frames_per_second for row in compared], 0.4, color=BLUE)
    theirs = bars.barh(places + 0.2, [row.against_frames_per_second for row in compared], 0.4, color=GREY)
    bars.bar_label(ours, [f"{row.ratio:.3g}×" for row in compared], padding=3, fontsize=8)
    bars.bar_label(theirs, [row.against for row in compared], padding=3, fontsize=8)
    bars.set_yticks(places, [row.work for row in compared], fontsize=9)
    bars.set(xscale="log", xlabel="Frames per second", ylim=(len(compared) - 0.3, -0.7))
    _plain_numbers(bars.xaxis)
    bars.set_xlim(bars.get_xlim()[0] / 2, bars.get_xlim()[1] * 4)
    for axes, axis in zip(lower.subplots(1, len(AXES), sharey=True), AXES, strict=True):
        points = [row for row in rows if (row.section, row.work) == ("scaling", axis)]
        sizes, times = np.array([row.size for row in points]), [1e3 * row.seconds for row in points]
        axes.loglog(sizes, times, "o-", color=BLUE, label=f"measured, exponent {growth(points):.2f}")
        axes.loglog(sizes, times[0] * sizes / sizes[0], ":", color=GREY, label="linear")
        axes.set_xticks(sizes, map(str, sizes), fontsize=8)
        axes.set_xticks([], minor=True)
        axes.set_xlabel(axis.capitalize())
        axes.legend(fontsize=8, frameon=False, loc="upper left")
    lower.axes[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    _plain_numbers(lower.axes[0].yaxis)
    lower.axes[0].set_ylabel("Whole FBMC loop (ms a frame)")
    figure.suptitle(hardware, fontsize=10)
    return as_typed(figure)


def _plain_numbers(axis: Axis) -> None:
    """Label a log axis with 0.1 and 100, not with powers of ten."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
