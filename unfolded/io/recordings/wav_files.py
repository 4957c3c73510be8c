"""WAV files: mono as real audio, and stereo as I and Q, as SDR programs save them."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.guards import check_size
from unfolded.io.recordings.raw_files import INTERLEAVED
from unfolded.io.recordings.source import Hints, Source
from unfolded.io.recordings.stored import FileArray


def open_wav(path: Path, hints: Hints, files: ExitStack) -> Source:
    """Channels pair up as I and Q of each antenna, unless `rx` says that each is an antenna's real samples."""
    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):  # of the programs' own chunks
        try:
            rate, values = wavfile.read(path, mmap=True)
        except ValueError:  # 24 bits cannot be mapped, and nor can a file that was not closed
            check_size(str(path), 2 * path.stat().st_size, fix="save it with 16 or 32 bits, which are streamed")
            rate, values = wavfile.read(path)
    channels = 1 if values.ndim == 1 else values.shape[1]
    count = 1 if channels in (1, hints.rx) else 2
    if channels % count or not len(values):
        fix = f"set rx={channels} if each is an antenna's real samples" if len(values) else "record it again"
        raise UnfoldedError(f"{path} has {len(values)} samples in {channels} channels, which are no I and Q: {fix}")
    shape = (len(values), channels // count, count)
    if isinstance(values, np.memmap):  # a map would keep all that was read in memory
        array = FileArray(str(path), files.enter_context(path.open("rb")), values.offset, shape, values.dtype)
        return Source(str(path), array, INTERLEAVED[count], float(rate))
    return Source(str(path), values.reshape(shape), INTERLEAVED[count], float(rate))
