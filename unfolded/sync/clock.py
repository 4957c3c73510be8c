"""Sample clock offset, which rotates each subcarrier at a rate proportional to its frequency."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.link import Frame
from unfolded.link.impairments import resample
from unfolded.tensors import constant, phasor, power, table_of, tiny

MOST_PPM = 250
LEAST_SYMBOLS = 64  # with fewer the estimate is poor, and a time-varying channel model absorbs the drift
MOST_SUBCARRIERS = 64  # subcarriers
SIGNIFICANCE = 5.0  # standard deviations by which the best offset's score must exceed that of zero offset
GAIN = 1.15  # the least ratio of those two scores
ORDER = 4  # raising QAM symbols to this power removes their modulation


def can_find_clock(frame: Frame) -> bool:
    return frame.symbols >= LEAST_SYMBOLS * (2 if frame.waveform.real else 1) and int(frame.active.sum()) >= 8


class ClockSearch:
    """Blind estimation: each subcarrier's fourth power is a tone, whose frequency is linear in the subcarrier's."""

    def __init__(self, frame: Frame) -> None:
        self.frame, size = frame, frame.waveform.fft_size
        rows = np.flatnonzero(frame.payload_mask.mean(1) > 0.5)
        self.rows = rows[:: len(rows) // MOST_SUBCARRIERS + 1]
        self.hop = np.ptp(frame.waveform.symbol_times(frame.symbols)) / (frame.symbols - 1)
        self.frequencies = np.fft.fftfreq(size)[self.rows]
        self.step = 1e6 / (8 * ORDER * frame.length * np.abs(self.frequencies).max(initial=1 / size))
        self.steps = min(math.ceil(MOST_PPM / self.step), 256)

    @torch.no_grad()
    def __call__(self, grid: Tensor) -> Tensor:
        """[batch]: how fast the receiver's clock runs, in ppm. It is zero unless the offset is significant."""
        rows, symbols = self._rows(like=grid), self.frame.symbols
        tones = (grid * self.frame.payload_weight(like=grid)).index_select(2, rows).square().square()
        tones = tones / (power(tones).sum(-1, keepdim=True) + tiny(grid)).sqrt()
        correlation = torch.fft.ifft(power(torch.fft.fft(tones, 2 * symbols)).mean(1))[..., :symbols]
        turn, peaks = self._turns(like=grid), []
        for step in range(-self.steps, self.steps + 1):
            aligned = (correlation * phasor(step * turn)).sum(1)
            peaks.append((2 * torch.fft.fft(aligned, 8 * symbols).real - aligned.real[:, :1]).amax(-1))
        scores = torch.stack(peaks, -1)
        place = scores[:, 1:-1].argmax(-1, keepdim=True)
        before, best, after = (scores.gather(1, place + offset)[:, 0] for offset in range(3))
        fraction = ((before - after) / (2 * (before - 2 * best + after) - tiny(best))).clamp(-1, 1)
        none = scores[:, self.steps]
        significant = (best > GAIN * none) & (best - none > SIGNIFICANCE * (len(self.rows) / grid.shape[1]) ** 0.5)
        return torch.where(significant, (place[:, 0] + 1 - self.steps + fraction) * self.step, 0)

    _rows = table_of("rows")

    @constant
    def _turns(self) -> np.ndarray:
        """[row, lag]: the radians that undo one step of the search."""
        lags = self.hop * np.arange(self.frame.symbols)
        return 2 * np.pi * ORDER * 1e-6 * self.step * np.outer(self.frequencies, lags)


def without_clock_error(samples: Tensor, ppm: Tensor) -> Tensor:
    """The samples at the transmitter's rate. Those with no error are left as they are."""
    return torch.where(ppm[:, None, None] == 0, samples, resample(samples, -ppm / (1 + 1e-6 * ppm)))
