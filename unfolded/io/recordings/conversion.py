"""A recording as the receiver needs it: at the waveform's rate and centre, with I and Q the right way round."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy.signal import firwin, resample_poly

from unfolded.errors import UnfoldedError, check_number, check_switch
from unfolded.io.recordings.recording import Recording
from unfolded.io.recordings.source import Capture

CROSSINGS, KAISER = 32, 8.0  # flat to 92% of the lower rate's band, and 80 dB down past 108%
RATE_ERROR = 1e-7  # relative; far below that of any radio's clock
LARGEST_RATIO = 1024
BLOCK = 2**20  # values of the recording that are resampled at once


@dataclass(frozen=True)
class Conversion:
    """What is done to the samples as they are read, in this order.

    Args:
        input_rate, rate: the recording's and the waveform's, in Hz.
        swap_iq: exchange I and Q.
        offset_hz: how far the signal's centre is above the recording's.
        centre_hz: in place of that, the signal's own frequency, for captures that state theirs.
    """

    input_rate: float
    rate: float
    swap_iq: bool = False
    offset_hz: float = 0.0
    centre_hz: float | None = None

    def __post_init__(self) -> None:
        check_switch("swap_iq", self.swap_iq)
        check_number("input_rate", self.input_rate, self.rate / LARGEST_RATIO, self.rate * LARGEST_RATIO)
        check_number("offset_hz", self.offset_hz, -self.input_rate / 2, self.input_rate / 2)
        if self.centre_hz is not None:
            check_number("centre_hz", self.centre_hz)
            if self.offset_hz:
                raise UnfoldedError("centre_hz and offset_hz both say where the signal is: use one of them")

    @cached_property
    def ratio(self) -> Fraction:
        """Samples that come out for each that goes in. Small terms keep the filter short."""
        exact = Fraction(self.rate / self.input_rate)
        below = min(exact, 1 / exact)
        near = [below.limit_denominator(2**bits) for bits in (8, 12, 16)]
        best = next((one for one in near if abs(one / below - 1) < RATE_ERROR), near[-1])
        return best if exact <= 1 else 1 / best

    @cached_property
    def taps(self) -> np.ndarray:
        period = max(self.ratio.numerator, self.ratio.denominator)
        return firwin(2 * CROSSINGS * period + 1, 1 / period, window=("kaiser", KAISER))

    def streams(self, recording: Recording) -> list["Stream"]:
        """One for each capture that was tuned to where the signal is."""
        if self.centre_hz is None:
            return [Stream(recording, capture, self, self.offset_hz) for capture in recording.captures]
        tuned = [(capture, capture.frequency) for capture in recording.captures if capture.frequency is not None]
        if not tuned:
            raise UnfoldedError("centre_hz needs a SigMF file with core:frequency: give offset_hz instead")
        streams = [Stream(recording, capture, self, self.centre_hz - frequency) for capture, frequency in tuned]
        streams = [stream for stream in streams if abs(stream.offset_hz) < self.input_rate / 2]
        if not streams:
            raise UnfoldedError(
                f"centre_hz={self.centre_hz:.10g} is outside the recording, which is {self.input_rate:.10g} Hz wide "
                f"around {tuned[0][1]:.10g} Hz: correct centre_hz"
            )
        return streams


@dataclass(frozen=True)
class Stream:
    """One capture, converted. Any block of it is the same however it is read."""

    recording: Recording
    capture: Capture
    conversion: Conversion
    offset_hz: float

    @property
    def length(self) -> int:
        return math.ceil((self.capture.stop - self.capture.start) * self.conversion.ratio)

    def in_file(self, positions: np.ndarray) -> np.ndarray:
        """The recording's samples that are nearest to these of the stream."""
        return self.capture.start + np.rint(positions / float(self.conversion.ratio)).astype(np.int64)

    def read(self, start: int, stop: int, rows: slice) -> np.ndarray:
        """As `Recording.read`."""
        ratio, stop = self.conversion.ratio, min(stop, self.length)
        if ratio == 1:
            return self._shifted(start, stop, rows)
        signals = len(range(self.recording.batch)[rows]) * self.recording.rx
        step = max(4 * CROSSINGS, 4 * ratio.numerator, math.ceil(BLOCK * ratio / signals))
        return np.concatenate([self._resampled(at, min(at + step, stop), rows) for at in range(start, stop, step)], -1)

    def _resampled(self, start: int, stop: int, rows: slice) -> np.ndarray:
        (up, down), taps = self.conversion.ratio.as_integer_ratio(), self.conversion.taps
        # Input and output samples coincide every `down` inputs, so a block must begin at such a sample.
        meeting = max(0, (start * down - len(taps) // 2) // (up * down))
        samples = self._shifted(meeting * down, (stop * down + len(taps) // 2) // up + 1, rows)
        resampled = resample_poly(samples, up, down, axis=-1, window=taps.astype(samples.real.dtype))
        return resampled[..., start - meeting * up : stop - meeting * up]

    def _shifted(self, start: int, stop: int, rows: slice) -> np.ndarray:
        first = self.capture.start
        samples = self.recording.read(first + start, min(first + stop, self.capture.stop), rows)
        if self.conversion.swap_iq:
            samples = 1j * samples.conj()
        if self.offset_hz:
            turns = (start + np.arange(samples.shape[-1])) * (self.offset_hz / self.conversion.input_rate) % 1
            samples = samples * np.exp(-2j * np.pi * turns).astype(samples.dtype)
        return samples
