"""Opening what is to be decoded, with the help of the arrays that are stored beside it."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded.errors import check_number, check_switch
from unfolded.io.recordings import Recording, open_recording
from unfolded.io.recordings.companions import find_companions, is_raw, read_companions
from unfolded.io.recordings.opening import PathLike
from unfolded.link import Frame

Input = PathLike | Sequence[PathLike] | np.ndarray | Tensor


def open_source(
    source: Input, frame: Frame, *, resample: bool = False, input_rate: float | None = None, **keys: Any
) -> Recording:
    """`open_recording` with its `keys`, for this frame. A rate other than the frame's is refused unless asked for."""
    check_switch("resample", resample)
    rate, least = frame.waveform.sample_rate, frame.length
    if input_rate is not None:
        check_number("input_rate", input_rate, 1e-3)
        least = math.floor(least * input_rate / rate)
    elif resample:
        least //= 2  # the rate is not known yet, and the length tells which axis is time
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(paths, Sequence) and len(paths) == 1 and isinstance(paths[0], str | os.PathLike) and paths[0]:
        path, datatype = Path(paths[0]).expanduser(), keys.get("datatype")
        companions = find_companions(path, datatype)
        if keys.get("rx") is None and companions is not None and is_raw(path, datatype):
            stated = read_companions(companions, ["rx"]).get("rx")
            keys["rx"] = stated.item() if stated is not None and stated.size == 1 else None
    opened = source.numpy(force=True) if isinstance(source, Tensor) else source
    expected = None if resample or input_rate is not None else rate
    return open_recording(opened, sample_rate=expected, min_samples=max(least, 1), **keys)


def companions_of(recording: Recording) -> Path | None:
    """The file that may hold the recording's pilots and bits."""
    if not recording.paths or recording.hints is None:
        return None
    return find_companions(recording.paths[0], recording.hints.datatype)
