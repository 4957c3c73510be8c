"""Channel estimates in the delay domain, where a few bins hold the paths and the others only noise."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.link import Frame
from unfolded.tensors import constant, median, phasor, power, tiny

OVERSAMPLING = 8
TAP_PENALTY = 3.5  # nats of evidence at which a delay is as likely to hold a path as not
FAINTEST_PATH = 0.02  # of the strongest path's power
OQAM_IMAGE = 0.3  # the most relative power of a late path's image, half a symbol away, in estimates from OQAM pilots
PATH_MARGIN = 16  # times the median of the power delay profile, which is the noise floor


class Delays:
    """Transforms of channels [batch, rx, tx, subcarrier] that need no prior and no noise level."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.size = frame, frame.waveform.fft_size
        self.signed = np.fft.fftfreq(self.size, 1 / self.size)[: frame.subcarriers]

    def denoise(self, channel: Tensor) -> Tensor:
        """Shrink each delay by its estimated Wiener gain, with the strongest path first moved onto a whole sample."""
        channel = channel * self.frame.active_weight(like=channel)
        peak = self.profile(channel, OVERSAMPLING).argmax(-1)
        ramp = self.advance(peak, OVERSAMPLING, like=channel)[:, None, None]
        taps = torch.fft.ifft(channel * ramp, self.size)
        links, strength = channel.shape[1] * channel.shape[2], power(taps).mean((1, 2))
        floor = strength.sort(-1).values[:, self.size // 2, None] / (1 - 1 / (3 * links))  # a gamma law's median
        ratio = (strength / (floor + tiny(floor))).clamp_min(1)
        present = (links * (ratio - 1 - ratio.log()) - TAP_PENALTY).sigmoid()
        gains = (present * (1 - 1 / ratio))[:, None, None]
        return torch.fft.fft(taps * gains)[..., : self.frame.subcarriers] * ramp.conj()

    def mean(self, channel: Tensor) -> Tensor:
        """int64 [batch]: the mean delay in samples. One in the FFT's last quarter is an advance, and gives 0."""
        turn = (channel[..., :-1] * channel[..., 1:].conj()).sum((1, 2, 3)).angle().nan_to_num()
        delay = (turn * (self.size / (2 * np.pi))).round().long() % self.size
        return delay * (4 * delay < 3 * self.size)

    def advance(self, delay: Tensor, oversampling: int, like: Tensor) -> Tensor:
        """[batch, subcarrier]: the response that undoes a delay [batch], in steps of 1/`oversampling` samples."""
        return phasor(delay[:, None] * self._slopes(oversampling, like=like))

    def earlier_path(self, channel: Tensor, strongest: int, reach: int) -> Tensor:
        """int64 [batch]: how many samples, up to `reach`, the first path comes before the one at `strongest`."""
        profile = self.profile(channel * self._taper(like=channel))
        least = torch.maximum(FAINTEST_PATH * profile.amax(-1), PATH_MARGIN * median(profile, -1))
        image = OQAM_IMAGE * profile.roll(self.size // 2, -1) if self.frame.waveform.real else 0
        paths = (
            (profile > least[:, None] + image) & (profile >= profile.roll(1, -1)) & (profile >= profile.roll(-1, -1))
        )
        leads = torch.arange(reach + 1, device=channel.device)
        return (paths[:, (strongest - leads) % self.size] * leads).amax(-1)

    def profile(self, channel: Tensor, oversampling: int = 1) -> Tensor:
        """[batch, delay]: the power delay profile summed over the links. It wraps round at the FFT size."""
        links = channel.flatten(1, 2)
        spectrum = links.new_zeros(*links.shape[:2], oversampling * self.size)
        return power(torch.fft.ifft(spectrum.index_copy(-1, self._bins(oversampling, like=links), links))).sum(1)

    @constant
    def _taper(self) -> np.ndarray:
        """A Hann window on the band, so that a path's sidelobes are not detected as paths."""
        used = self.signed[self.frame.active]
        return np.sin(np.pi * (self.signed - used.min() + 1) / (np.ptp(used) + 2)) ** 2 * self.frame.active

    @constant
    def _bins(self, oversampling: int) -> np.ndarray:
        return np.round(self.signed).astype(np.int64) % (oversampling * self.size)

    @constant
    def _slopes(self, oversampling: int) -> np.ndarray:
        return 2 * np.pi * self.signed / (oversampling * self.size)


def advanced(frame: Frame, samples: Tensor, delay: Tensor) -> Tensor:
    """The frames' samples from `delay` [batch] on, which is under one FFT length."""
    windows = pad(samples, (0, frame.waveform.fft_size)).unfold(-1, frame.length, 1)
    return windows[torch.arange(len(delay), device=delay.device), :, delay]
