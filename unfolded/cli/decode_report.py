"""Names that have moved to `unfolded.decoding.results`."""

from unfolded.decoding.results import REPORT, Preview, plot_report, save_figure

__all__ = ["REPORT", "Preview", "plot_report", "save_figure"]
