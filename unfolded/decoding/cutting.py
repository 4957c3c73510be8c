"""Cutting a recording into frames: as it is, at a fixed period, or where a search finds them."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from unfolded.errors import UnfoldedError, UnfoldedWarning, check_number, check_switch
from unfolded.io.recordings.conversion import Stream
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.receivers.sync import find_frames
from unfolded.sync.band import Band

Progress = Callable[[int], object]
"""Called with the number of samples done since the last call."""


@dataclass(frozen=True)
class Cut:
    """Consecutive frames of a recording."""

    samples: np.ndarray  # complex [batch, rx, time], each starting with its frame
    row: np.ndarray  # [batch], along the recording's own batch axis
    position: np.ndarray  # [batch], the frame's first sample in that row
    cfo: np.ndarray  # [batch], the CFO that has been removed already
    ambiguous: np.ndarray | bool = False  # [batch]: another timing or integer CFO is as likely


@dataclass(frozen=True)
class Cutter:
    """Where the frames are. The fields are the arguments of `decode` and of `find_frames`."""

    sync: bool = False
    sequence: np.ndarray | None = None
    max_cfo: float | None = None
    period: float | None = None
    start: float | None = None
    lead: int = LEAD

    def __post_init__(self) -> None:
        check_switch("sync", self.sync)
        if self.sync and self.start is not None:
            raise UnfoldedError("sync=true searches for the frames and start says where they are: use one of them")
        if not self.sync and self.sequence is not None:
            raise UnfoldedError("a sequence is searched for only with sync=true: set that, or leave sequence out")
        if not self.sync and self.max_cfo is not None:
            raise UnfoldedError("max_cfo limits the search of sync=true: set that, or leave max_cfo out")
        if self.start is not None and self.period is None:
            raise UnfoldedError("start says where the first frame of a period is: set period too, or leave start out")

    @property
    def aligned(self) -> bool:
        """Whether each capture of each row is one frame."""
        return not self.sync and self.period is None

    def check(self, frame: Frame, streams: Sequence[Stream]) -> None:
        recording, ratio = streams[0].recording, streams[0].conversion.ratio
        if recording.real:
            _check_real(frame, streams[0])
        longest = max(stream.length for stream in streams)
        if longest < frame.length:
            between = " between two losses of samples or retunes" * (len(recording.captures) > 1)
            raise UnfoldedError(
                f"the input is too short, at most {longest} samples at the waveform's rate{between} where a frame "
                f"has {frame.length}: record more, or check the rates and the frame's settings"
            )
        if self.period is not None:
            check_number("period", self.period)
            if 2 * self.period < (least := math.floor(frame.length / ratio)):
                raise UnfoldedError(f"period must be at least half a frame's {least} samples, not {self.period!r}")
            check_number("start", self.start or 0, 0, _counted(streams[-1])[1] - least)
        elif self.aligned:
            _check_aligned(frame, longest)

    def cuts(self, frame: Frame, streams: Sequence[Stream], values: int, progress: Progress) -> Iterator[Cut]:
        """Yield the frames, each from within one stream. About `values` samples are read at once."""
        if self.aligned:
            for stream in streams:
                yield from _aligned(frame, stream, values, progress)
            return
        for row in range(streams[0].recording.batch):
            for stream in streams:
                if self.sync:
                    yield from self._found(frame, stream, row, progress)
                else:
                    yield from self._periodic(frame, stream, row, values, progress)

    def _periodic(self, frame: Frame, stream: Stream, row: int, values: int, progress: Progress) -> Iterator[Cut]:
        assert self.period is not None
        ratio, band = float(stream.conversion.ratio), Band(frame)
        period, origin = self.period * ratio, ((self.start or 0) - _counted(stream)[0]) * ratio
        numbers = range(
            max(0, math.ceil((-0.5 - origin) / period)),
            math.ceil((stream.length - frame.length + 0.5 - origin) / period),
        )
        width = max(frame.length, min(int(period), 2 * frame.length))
        batch, done = max(1, int(values / (stream.recording.rx * period))), 0
        for first in range(0, len(numbers), batch):
            positions = np.floor(origin + period * np.array(numbers[first : first + batch]) + 0.5).astype(np.int64)
            block = _read_row(stream, row, positions[0], positions[-1] + width)
            band.remove_spurs(block)
            block = np.pad(block, ((0, 0), (0, width - frame.length)))  # the last frame may lack its tail
            samples = np.stack([block[:, start : start + width] for start in positions - positions[0]])
            yield Cut(samples, np.full(len(positions), row), stream.in_file(positions), np.zeros(len(positions)))
            progress(int(positions[-1]) - done)
            done = int(positions[-1])
        progress(stream.length - done)

    def _found(self, frame: Frame, stream: Stream, row: int, progress: Progress) -> Iterator[Cut]:
        period = None if self.period is None else max(self.period * float(stream.conversion.ratio), frame.length / 2)
        keys: dict[str, Any] = {"sequence": self.sequence, "lead": self.lead, "max_cfo": self.max_cfo, "period": period}
        for found in find_frames(frame, partial(_read_row, stream, row), stream.length, progress=progress, **keys):
            positions = stream.in_file(found.positions.numpy())
            ambiguous = found.ambiguous.numpy()
            yield Cut(found.samples.numpy(), np.full(len(positions), row), positions, found.cfo.numpy(), ambiguous)


def _counted(stream: Stream) -> tuple[int, int]:
    """Where the stream starts and stops in the recording, with the lost samples counted."""
    start = stream.capture.index - stream.recording.captures[0].index
    return start, start + stream.capture.stop - stream.capture.start


def _check_real(frame: Frame, stream: Stream) -> None:
    """The spectrum of real samples is symmetric, so the frame's band must lie on one side of zero."""
    size, rate = frame.waveform.fft_size, frame.waveform.sample_rate
    hertz = np.fft.fftfreq(size, 1 / rate)[: frame.subcarriers][frame.active] + stream.offset_hz
    if stream.conversion.swap_iq:
        hertz = -hertz
    if hertz.min() <= 0 or hertz.max() >= stream.conversion.input_rate / 2:
        raise UnfoldedError(
            f"the samples are real, and the frame's band from {hertz.min():g} to {hertz.max():g} Hz is not between "
            "zero and half their rate: set offset_hz to its centre, or if Q is missing save I and Q"
        )


def _check_aligned(frame: Frame, length: int) -> None:
    """Refuse what is too long to be one frame and its channel's tail."""
    lengths = f"the input has {length} samples per antenna and a frame has {frame.length}"
    if length - frame.length >= max(frame.length, 2 * frame.waveform.fft_size):
        raise UnfoldedError(
            f"{lengths}: set sync=true to search for frames or period if they are evenly spaced, "
            "or check rx, datatype and frame.symbols"
        )
    if length - frame.length > max(frame.length // 8, 2 * frame.waveform.fft_size):
        advice = "the frame is taken to start at the first sample; if it does not, set sync=true"
        warnings.warn(f"{lengths}: {advice}", UnfoldedWarning, stacklevel=1)


def _aligned(frame: Frame, stream: Stream, values: int, progress: Progress) -> Iterator[Cut]:
    recording, band = stream.recording, Band(frame)
    batch = max(1, values // (recording.rx * stream.length))
    for start in range(0, recording.batch if stream.length >= frame.length else 0, batch):
        samples = stream.read(0, stream.length, slice(start, start + batch))
        band.remove_spurs(samples)
        count = len(samples)
        yield Cut(samples, start + np.arange(count), np.full(count, stream.capture.start), np.zeros(count))
        progress(count * stream.length)


def _read_row(stream: Stream, row: int, start: int, stop: int) -> np.ndarray:
    return stream.read(int(start), int(stop), slice(row, row + 1))[0]


def levelled(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frames scaled to peaks near one, so that powers cannot overflow, and their divisors [batch], powers of two."""
    samples = np.ascontiguousarray(samples)
    parts = samples.view(samples.real.dtype)
    exponents = np.frexp(np.abs(parts).max((1, 2)))[1] - 1
    return np.ldexp(parts, -exponents[:, None, None]).view(samples.dtype), np.ldexp(1.0, exponents)
