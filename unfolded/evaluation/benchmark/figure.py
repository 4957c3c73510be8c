"""The plot of a benchmark."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from unfolded.evaluation.benchmark.costs import AXES, growth
from unfolded.evaluation.benchmark.timing import Measurement


def plot_benchmark(rows: Sequence[Measurement], hardware: str) -> Figure:
    """The comparisons as bars, above the scaling along each axis."""
    figure = Figure(figsize=(9.6, 10), dpi=150, layout="constrained")
    cells = figure.add_gridspec(2, 1, height_ratios=(2, 1))
    upper, lower = figure.add_subfigure(cells[0]), figure.add_subfigure(cells[1])
    bars = upper.subplots()
    compared = [row for row in rows if row.section == "comparison"]
    places = range(len(compared))
    ours = bars.barh([at - 0.2 for at in places], [row.frames_per_second for row in compared], 0.4, color="#0072B2")
    theirs = bars.barh(
        [at + 0.2 for at in places], [row.against_frames_per_second for row in compared], 0.4, color="#999999"
    )
    bars.bar_label(ours, [f"{row.ratio:.3g}×" for row in compared], padding=3, fontsize=8)
    bars.bar_label(theirs, [row.against for row in compared], padding=3, fontsize=8)
    bars.set_yticks(places, [row.work for row in compared], fontsize=9)
    bars.set(xscale="log", xlabel="Frames per second")
    bars.set_xlim(bars.get_xlim()[0] / 2, bars.get_xlim()[1] * 4)
    bars.invert_yaxis()

    panels = lower.subplots(1, len(AXES), sharey=True)
    for axes, axis in zip(panels, AXES, strict=True):
        points = [row for row in rows if (row.section, row.work) == ("scaling", axis)]
        sizes, times = [row.size or 1 for row in points], [1e3 * row.seconds for row in points]
        axes.loglog(sizes, times, "o-", color="#0072B2", label=f"measured, exponent {growth(points):.2f}")
        axes.loglog(sizes, [times[0] * size / sizes[0] for size in sizes], ":", color="#555555", label="linear")
        axes.set_xticks(sizes, map(str, sizes), fontsize=8)
        axes.set_xticks([], minor=True)
        axes.set_xlabel(axis.capitalize())
        axes.legend(fontsize=8, frameon=False, loc="upper left")
    panels[0].set_ylabel("Whole FBMC loop (ms a frame)")
    figure.suptitle(hardware, fontsize=10)
    return figure
