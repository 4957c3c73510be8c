"""What the caller knows about a file, and what a reader finds in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import oaconvolve

from unfolded.io.recordings import datatypes
from unfolded.io.recordings.stored import Stored, whole

REACH = 511  # samples of the Hilbert transformer either way: its image is 80 dB down from 0.3% of the rate on
_LAGS = np.arange(-REACH, REACH + 1)
_HILBERT = np.where(_LAGS % 2, 2 / (np.pi * (_LAGS | 1)), 0) * np.kaiser(len(_LAGS), 8.0)


@dataclass(frozen=True)
class Hints:
    """The arguments of `open_recording` that settle what a file leaves open."""

    rx: int | None
    datatype: str | None
    variable: str | Sequence[str] | None
    time_axis: int | None
    iq_axis: int | None
    min_samples: int


@dataclass(frozen=True)
class Axes:
    """Which axis of a stored array has which role. Any other axis has size 1."""

    time: int
    rx: int | None = None
    batch: int | None = None
    iq: int | None = None


@dataclass(frozen=True)
class Capture:
    """A run of samples with no dropped samples and no retuning, as a SigMF capture."""

    start: int  # in the file
    stop: int
    index: int  # of `start` in the radio's own count, which includes what was lost
    frequency: float | None = None  # the centre, in Hz


@dataclass(frozen=True)
class Source:
    """The samples of one file."""

    name: str
    array: Stored
    axes: Axes
    sample_rate: float | None = None
    captures: tuple[Capture, ...] = ()  # if the file tells them
    metadata: dict[str, Any] | None = None  # SigMF's, for the formats that it can describe
    dataset: Path | None = None  # the file that the metadata describes

    @property
    def shape(self) -> tuple[int, int, int]:
        """[batch, rx, time]"""
        batch, rx = (1 if axis is None else self.array.shape[axis] for axis in (self.axes.batch, self.axes.rx))
        return batch, rx, self.array.shape[self.axes.time]

    @property
    def real(self) -> bool:
        return self.axes.iq is None and not datatypes.is_complex(self.array.dtype)

    def read(self, rows: slice, time: slice) -> np.ndarray:
        """Real samples give their analytic signal, which is the same however it is read."""
        if not self.real:
            return self._stored(rows, time)
        start, stop = max(time.start - REACH, 0), min(time.stop + REACH, self.shape[2])
        values = self._stored(rows, slice(start, stop))
        if np.isfinite(values).all():  # or the filter would smear what must be reported
            values.imag = oaconvolve(values.real, _HILBERT[None, None], axes=-1)[..., REACH:-REACH]
        return values[..., time.start - start : time.stop - start]

    def _stored(self, rows: slice, time: slice) -> np.ndarray:
        axes = self.axes
        index = list(whole(self.array))
        index[axes.time] = time
        if axes.batch is not None:
            index[axes.batch] = rows
        block = self.array[tuple(index)]
        order = [axis for axis in (axes.batch, axes.rx, axes.time, axes.iq) if axis is not None]
        block = np.moveaxis(block, order, list(range(len(order))))
        shape = (rows.stop - rows.start, self.shape[1], time.stop - time.start)
        if self.real:
            return datatypes.join(block.reshape(shape), np.zeros(shape, np.float32))
        if axes.iq is None:
            return datatypes.join(*datatypes.split(block.reshape(shape)))
        block = block.reshape(*shape, 2)
        return datatypes.join(block[..., 0], block[..., 1])
