"""Raw interleaved IQ, as GNU Radio, UHD and rtl_sdr write it."""

from contextlib import ExitStack
from pathlib import Path

from unfolded.errors import UnfoldedError
from unfolded.io.recordings.datatypes import component_type, components, sigmf_name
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
