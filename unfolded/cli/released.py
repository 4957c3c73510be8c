"""Released helpers that take the `decode` verb's config. The package itself calls `unfolded.decoding` instead.

They are imported as `unfolded.cli.decode_frames`, `decode_report` and `decode_truth`.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor, nn

from unfolded.cli.builders.recording import companion_file, input_paths, path_of
from unfolded.cli.job import Config
from unfolded.decoding import results as decoded
from unfolded.decoding import truth as sent
from unfolded.decoding.causes import INSPECTED_FRAMES, short_prefix
from unfolded.decoding.cutting import Cut, Cutter, Progress
from unfolded.decoding.results import REPORT, TRACED_FRAMES, plot_report, save_figure
from unfolded.decoding.truth import ROWS_AT_ONCE, Truth
from unfolded.errors import UnfoldedWarning
from unfolded.evaluation.plots.report import Table, format_table, summarise
from unfolded.io.recordings import Recording
from unfolded.io.recordings.companions import read_sequence
from unfolded.io.recordings.conversion import Conversion
from unfolded.io.spool import Spool
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.receivers import Estimate

__all__ = ["INSPECTED_FRAMES", "REPORT", "ROWS_AT_ONCE", "TRACED_FRAMES", "Cut", "Preview", "Progress", "Truth"]
__all__ += ["count_errors", "cutter", "is_aligned", "plot_report", "read_truth", "save_figure"]


def is_aligned(config: Config) -> bool:
    """Whether each row of the recording is one frame."""
    return not config["sync"] and config["period"] is None


def cutter(
    config: Config, frame: Frame, recording: Recording, values: int, fits_taps: bool
) -> Callable[[Progress], Iterator[Cut]]:
    """Check the keys, and return what yields the frames. About `values` samples are read at once."""
    path, rate = path_of(config, "sequence"), frame.waveform.sample_rate
    sequence = None if path is None else read_sequence(path, config["datatype"])
    chosen = Cutter(
        config["sync"], sequence, period=config["period"], lead=LEAD * bool(fits_taps or frame.waveform.prefix)
    )
    streams = Conversion(rate, rate).streams(recording)
    chosen.check(frame, streams)
    return partial(chosen.cuts, frame, streams, values)


def read_truth(config: Config, frame: Frame, recording: Recording) -> Truth | None:
    aligned = recording.batch if is_aligned(config) else None
    return sent.read_truth(path_of(config, "truth"), companion_file(config), frame, recording.batch, aligned)


def count_errors(truth: Truth, frame: Frame, results: Spool, rows: int) -> np.ndarray | None:
    return sent.count_errors(truth, results, rows, frame.length / 2)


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
