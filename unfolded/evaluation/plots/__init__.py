"""Figures of results, sized for a column of a journal."""

from unfolded.evaluation.plots.figures import draw, plot
from unfolded.evaluation.plots.style import LINES, SPARE_STYLES, STYLES, add_legend, new_figure, small_print
from unfolded.evaluation.results.names import QUANTITIES
from unfolded.evaluation.results.settings import Row

__all__ = [
    "LINES",
    "QUANTITIES",
    "SPARE_STYLES",
    "STYLES",
    "Row",
    "add_legend",
    "draw",
    "new_figure",
    "plot",
    "small_print",
]
