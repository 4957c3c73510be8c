"""`unfolded.decoding.results` for programs that hold the verb's config."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor, nn

from unfolded.cli.builders.recording import input_paths
from unfolded.cli.decode_frames import is_aligned
from unfolded.cli.job import Config
from unfolded.decoding import results as decoded
from unfolded.decoding.causes import INSPECTED_FRAMES, short_prefix
from unfolded.decoding.results import REPORT, TRACED_FRAMES, plot_report, save_figure
from unfolded.decoding.truth import Truth
from unfolded.errors import UnfoldedWarning
from unfolded.evaluation.plots.report import Table, format_table, summarise
from unfolded.io.spool import Spool
from unfolded.link import Frame
from unfolded.receivers import Estimate

__all__ = ["INSPECTED_FRAMES", "REPORT", "TRACED_FRAMES", "Preview", "plot_report", "save_figure"]


@dataclass(frozen=True)
class Preview:
    samples: Tensor
    levels: np.ndarray
    estimate: Estimate

    def plot(self, config: Config, receiver: nn.Module) -> Figure:
        title = f"{input_paths(config)[0].name}: {config['receiver']['name'] or 'informed'}"
        preview = decoded.Preview(self.samples, self.levels, self.estimate, receiver)
        return preview.plot(title, self.estimate.verdict.trusted)


def tabulate(config: Config, frame: Frame, results: Spool, truth: Truth | None, rows: int) -> Table:
    tracked = bool(config["track_cfo"] or results.read("cfo").any())
    return decoded.tabulate(frame, results, truth, rows, is_aligned(config), tracked, frame.length / 2)


def warn_of_short_prefix(frame: Frame, results: Spool) -> None:
    for line in short_prefix(frame, results):
        warnings.warn(line, UnfoldedWarning, stacklevel=1)


def write_report(out: Path, frame: Frame, table: Table, figure: Figure | None) -> None:
    decoded.write_report(out, table, figure)
    if figure is not None:
        print(format_table(table), summarise(table, frame.bits), sep="\n")
