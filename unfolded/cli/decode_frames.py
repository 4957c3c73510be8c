"""`unfolded.decoding.cutting` for programs that hold the verb's config."""

from collections.abc import Callable, Iterator
from functools import partial

from unfolded.cli.builders.recording import path_of
from unfolded.cli.job import Config
from unfolded.decoding.cutting import Cut, Cutter, Progress
from unfolded.io.recordings import Recording
from unfolded.io.recordings.companions import read_sequence
from unfolded.io.recordings.conversion import Conversion
from unfolded.link import Frame
from unfolded.link.channels import LEAD

__all__ = ["Cut", "Progress", "cutter", "is_aligned"]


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
