"""The basis in delay: a tap for each delay in one FFT's length."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.tensors import constant

ALIAS = 1e-3  # the prior of delays that the pilots cannot tell from nearer ones
OVERSAMPLING = 1.25  # of pure delays: the band then has a guard, across which the response need not be continuous


class Delays:
    """The basis in delay: tap l is the delay l, in samples or, if `pure`, in fractions. The last `lead` are early.

    Args:
        resolved: the delay spread in samples that the pilots resolve.
        pure: the paths act on the subcarriers themselves, so the two edges of a full band need not agree.
    """

    def __init__(self, frame: Frame, resolved: int, pure: bool = False) -> None:
        self.size, self.subcarriers, self.resolved = frame.waveform.fft_size, frame.subcarriers, resolved
        self.span = next_fast_len(math.ceil(OVERSAMPLING * self.size), real=True) if pure else self.size
        self.lead, self.occupied = self.span // 4, float(frame.active.sum() / self.span)

    def to_subcarriers(self, taps: Tensor) -> Tensor:
        """[..., tap] to [..., subcarrier]."""
        spectrum = torch.fft.fft(taps)
        if self.span == self.subcarriers:
            return spectrum
        if self.subcarriers < self.size:
            return spectrum[..., : self.subcarriers]
        return torch.cat([spectrum[..., : self.size - self.size // 2], spectrum[..., -(self.size // 2) :]], -1)

    def to_taps(self, values: Tensor) -> Tensor:
        """The adjoint of `to_subcarriers`."""
        if self.subcarriers == self.size < self.span:
            upper, lower = values.split(self.size - self.size // 2, -1)
            values = torch.cat([pad(upper, (0, self.span - self.size)), lower], -1)
        return torch.fft.ifft(values, self.span, norm="forward")

    @constant
    def delays(self) -> np.ndarray:
        """[tap], in samples."""
        return ((np.arange(self.span) + self.lead) % self.span - self.lead) * self.size / self.span

    @constant
    def atom_indices(self, tx: int, kept: int, functions: int) -> np.ndarray:
        """[4, tx·kept·tap], for the first functions of each tap and stream, as flat indices: in [tx, function, tap],
        in [tx, tap], and what it adds as a row and as a column in [tx, tx, kept, kept, lag]."""
        stream, function, tap = np.indices((tx, kept, self.span)).reshape(3, -1)
        rows, columns = (stream * tx * kept + function) * kept, stream * kept**2 + function
        indices = np.stack([stream * functions + function, stream, rows, columns]) * self.span
        indices[:2] += tap
        return indices

    def plausibility(self, centre: Tensor) -> Tensor:
        """[batch, 1, 1, tap], up to one: how likely a path is before any fit, about the mean delay `centre` [batch]."""
        distance = (self.delays(like=centre) - centre.view(-1, 1, 1, 1) + self.size / 3) % self.size - self.size / 3
        width = LEAD + self.size / 16
        profile = 1 / (1 + (distance / torch.where(distance < 0, width / 2, width)) ** 4)
        inside = (distance >= -self.resolved / 3 - 0.5) & (distance < self.resolved * 2 / 3 - 0.5)
        return torch.where(inside | (self.resolved >= self.size), profile, profile * ALIAS).clamp_min(1e-4)
