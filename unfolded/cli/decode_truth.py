"""`unfolded.decoding.truth` for programs that hold the verb's config."""

import numpy as np

from unfolded.cli.builders.recording import companion_file, path_of
from unfolded.cli.decode_frames import is_aligned
from unfolded.cli.job import Config
from unfolded.decoding import truth as sent
from unfolded.decoding.truth import ROWS_AT_ONCE, Truth
from unfolded.io.recordings import Recording
from unfolded.io.spool import Spool
from unfolded.link import Frame

__all__ = ["ROWS_AT_ONCE", "Truth", "count_errors", "read_truth"]


def read_truth(config: Config, frame: Frame, recording: Recording) -> Truth | None:
    aligned = recording.batch if is_aligned(config) else None
    return sent.read_truth(path_of(config, "truth"), companion_file(config), frame, recording.batch, aligned)


def count_errors(truth: Truth, frame: Frame, results: Spool, rows: int) -> np.ndarray | None:
    return sent.count_errors(truth, results, rows, frame.length / 2)
