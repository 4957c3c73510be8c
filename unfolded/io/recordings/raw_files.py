"""Raw interleaved IQ, as GNU Radio, UHD and rtl_sdr write it, and the same behind a WAV header."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.datatypes import component_type, components, sigmf_name
from unfolded.io.recordings.guards import check_size
from unfolded.io.recordings.source import Axes, Hints, Source
from unfolded.io.recordings.stored import FileArray

INTERLEAVED = {1: Axes(time=0, rx=1), 2: Axes(time=0, rx=1, iq=2)}  # by the numbers in a sample


def open_raw(path: Path, hints: Hints, files: ExitStack) -> Source:
    datatype = hints.datatype or path.suffix[1:]
    dtype, rx, size = component_type(datatype), hints.rx or 1, path.stat().st_size
    count = components(datatype)
    length, rest = divmod(size, count * rx * dtype.itemsize)
    if rest:
        raise UnfoldedError(
            f"{path} is truncated or of another type, {size} bytes is no whole number of {datatype} samples "
            f"for rx={rx}: check datatype and rx, or cut off the last {rest} bytes"
        )
    file = files.enter_context(path.open("rb"))
    array = FileArray(str(path), file, 0, (length, rx, count), dtype)
    metadata = {"global": {"core:datatype": sigmf_name(dtype, count), "core:num_channels": rx}}
    return Source(str(path), array, INTERLEAVED[count], metadata=metadata, dataset=path)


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
