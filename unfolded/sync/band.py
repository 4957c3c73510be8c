"""The band that a frame occupies, and the removal of spurs and adjacent channels outside it."""

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.ndimage import convolve1d, distance_transform_edt, uniform_filter1d
from torch import Tensor

from unfolded.link import Frame
from unfolded.tensors import power

RESOLUTION = 16  # FFT bins per subcarrier in the search for spurs
SPURS = 8
SPUR_HEIGHT = 30  # over the median of the nearby spectrum; a constant pilot reaches 11
SPUR_SHARE = 0.01  # the least share of the total power
SPUR_PERIODS = 32  # symbols over which a spur's amplitude and phase are taken as constant
ROLL_OFF = 2  # subcarriers
LEAST_STOPPED = 0.25  # a filter that stops less of the spectrum is not worth its time
NEIGHBOUR = 4  # times the in-band power spectral density, from which an adjacent channel is filtered out


class Band:
    """The active subcarriers, widened by a CFO of up to `reach` subcarrier spacings.

    Attributes:
        share: of the spectrum that `filtered` passes.
    """

    def __init__(self, frame: Frame, reach: float = 0.5) -> None:
        self.period, self.reach = frame.waveform.fft_size, reach
        self.active = np.pad(frame.active, (0, self.period - frame.subcarriers))
        self._distances = distance_transform_edt(np.tile(~self.active, 3))[self.period : 2 * self.period]
        self.share = float(np.mean(self._distances <= reach + 1 + ROLL_OFF / 2))

    @property
    def is_narrow(self) -> bool:
        return self.share <= 1 - LEAST_STOPPED

    def filtered(self, samples: Tensor) -> Tensor:
        """Samples [..., time], band-pass filtered with raised-cosine edges."""
        size = next_fast_len(samples.shape[-1] + 4 * self.period)
        gains = np.cos(np.pi / 2 * ((self._distance(size) - self.reach - 1) / ROLL_OFF).clip(0, 1)) ** 2
        spectrum = torch.fft.fft(samples, size) * torch.from_numpy(gains).to(samples.real.dtype)
        return torch.fft.ifft(spectrum)[..., : samples.shape[-1]]

    def has_neighbour(self, samples: Tensor) -> bool:
        """Whether an adjacent channel is so strong that its leakage does more harm than the filter."""
        spectrum, distance = uniform_filter1d(_spectrum(samples, self.period), 3, mode="wrap"), self._distances
        outside = spectrum[distance > self.reach + 1 + ROLL_OFF].max(initial=0)
        return bool(outside > NEIGHBOUR * spectrum[self.active].mean())

    def remove_spurs(self, samples: np.ndarray) -> bool:
        """Subtract the tones on empty subcarriers from [..., time] in place. Returns whether there were any."""
        size = self.period * min(RESOLUTION, samples.shape[-1] // self.period)
        if self.active.all() or size < 2 * self.period:
            return False
        distance, around = self._distance(size), np.arange(-2 * RESOLUTION, 2 * RESOLUTION + 1)
        # DC within two subcarriers of the band is removed later, once the CFO is known.
        allowed = (distance >= 0.75) & ((np.arange(size) > 0) | (distance > 2))
        for removed in range(SPURS):
            spectrum = _spectrum(torch.from_numpy(samples), size)
            tops = allowed & (spectrum >= np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1))
            peaks = np.flatnonzero(tops & (spectrum > SPUR_SHARE * spectrum.sum() / 2))
            peaks = peaks[spectrum[peaks] > SPUR_HEIGHT * np.median(spectrum[(peaks[:, None] + around) % size], 1)]
            if not len(peaks):
                return removed > 0
            samples -= self._tone(samples, peaks[spectrum[peaks].argmax()] / size)
        return True

    def _tone(self, samples: np.ndarray, cycles: float) -> np.ndarray:
        """An estimate of the tone near this frequency in cycles per sample. Its amplitude and phase may drift."""
        time, blocks = np.arange(samples.shape[-1]), samples.shape[-1] // self.period
        centres, window = (np.arange(blocks) + 0.5) * self.period - 0.5, np.hanning(SPUR_PERIODS + 1)
        weights = convolve1d(np.ones(blocks), window, mode="constant")
        for refining in (True, True, False):
            carrier = np.exp(2j * np.pi * (cycles * time % 1)).astype(samples.dtype)
            steady = (samples * carrier.conj())[..., : blocks * self.period]
            means = steady.reshape(*samples.shape[:-1], blocks, self.period).mean(-1)
            if refining:
                lag = max(1, min(RESOLUTION, blocks) // 2)
                cycles += np.angle(np.vdot(means[..., :-lag], means[..., lag:])) / (2 * np.pi * lag * self.period)
        amplitudes = convolve1d(means, window, mode="constant") / weights
        return carrier * np.apply_along_axis(lambda row: np.interp(time, centres, row), -1, amplitudes)

    def _distance(self, size: int) -> np.ndarray:
        """[size]: how many subcarriers each bin of an FFT is from the nearest active one."""
        return np.interp(
            np.arange(size) * self.period / size, np.arange(self.period), self._distances, period=self.period
        )


def _spectrum(samples: Tensor, size: int) -> np.ndarray:
    """[size]: the mean power spectrum of all signals [..., time], at any scale."""
    segments = (samples / samples.abs().max().clamp_min(torch.finfo(samples.dtype).tiny)).unfold(-1, size, size // 2)
    return power(torch.fft.fft(segments * torch.hann_window(size))).flatten(0, -2).mean(0).double().numpy()
