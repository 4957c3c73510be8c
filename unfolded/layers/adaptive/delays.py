"""The prior in delay: a power for each tap, anywhere in one FFT's length, read from the frame's matched filter."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from unfolded.layers.adaptive.network import Network
from unfolded.layers.parameters import Bounded, correction
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.tensors import constant, tiny

ALIAS = 1e-3  # the prior of delays that the pilots cannot tell from earlier ones
OVERSAMPLING = 1.25  # of pure delays: the band then has a guard, across which the response need not be continuous
MOST_POWER = 20.0  # of a tap, over that of the whole grid
WIDTHS = (1, 3, 9, 27)  # taps over which the evidence is pooled
FEATURES, OUTPUTS = len(WIDTHS) + 3, 2


class Delays:
    """The basis in delay: tap l is the delay l, in samples or, if `pure`, in fractions. The last `lead` are early.

    Args:
        resolved: the delay spread in samples that the pilots resolve.
        pure: the paths act on the subcarriers themselves, so the two edges of a full band need not agree.
    """

    def __init__(self, frame: Frame, resolved: int, pure: bool = False) -> None:
        self.size, self.subcarriers, self.resolved = frame.waveform.fft_size, frame.subcarriers, resolved
        self.span = next_fast_len(math.ceil(OVERSAMPLING * self.size), real=True) if pure else self.size
        self.lead = self.span // 16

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
    def plausibility(self) -> np.ndarray:
        """[tap], from the earliest on: the logarithm of a prior that favours short delays."""
        delays, lead = self._delays(), self.size // 16
        return -np.log1p((delays / np.where(delays < 0, 1 + lead / 4, LEAD + self.size / 16)) ** 4)

    @constant
    def unaliased(self) -> np.ndarray:
        """[tap], from the earliest on: one within the window that the pilots resolve."""
        delays = self._delays()
        aliased = (delays < -self.resolved / 8) | (delays >= self.resolved * 7 / 8)
        return np.where(aliased & (self.resolved < self.size), ALIAS, 1.0)

    @constant
    def windows(self) -> np.ndarray:
        """[width, 1, tap]: the means over each of `WIDTHS`."""
        offsets = np.abs(np.arange(WIDTHS[-1]) - WIDTHS[-1] // 2)
        return np.stack([(offsets <= width // 2) / width for width in WIDTHS])[:, None]

    @constant
    def votes(self) -> np.ndarray:
        """[1, feature, 1]: the untrained log-odds of a path, for a unit of each feature."""
        return np.array([2.5, 1.0, 1.5, 1.0, 0.3, 0, 0])[None, :, None]

    def _delays(self) -> np.ndarray:
        return (np.arange(self.span) - self.lead) * self.size / self.span


class FramePower(NamedTuple):
    """What the grid tells with no fit, as [batch·tx, 1, 1]."""

    received: Tensor  # the power of a link, over the whole frame
    unseen: Tensor  # the share of the frame that the fit has no decisions for


class DelayProfile(nn.Module):
    """The prior power of each tap: its estimate from the matched filter z, times the chance that a path is there.

    The energy e = zᴴRz/tr(RG) has the mean 1 + p/u, with u = tr(RG)/tr((RG)²). With t = (e − 1)·√looks,

        p = gain · u·(t + √(t² + 1))/(2√looks) · sigmoid(vᵀf − threshold + a) · exp(b)

    The features f are asinh t, its means over `WIDTHS`, the delay's plausibility, the looks and the strongest tap.
    The `network` gives a and b, which start at zero. A path that is faded where the frame has been seen may be strong
    elsewhere. So what the powers lack of the received one, times `lift` and the unseen share, is added as √p.
    """

    def __init__(self, network: Network | None, learnable: bool) -> None:
        super().__init__()
        self.network, self.gain = network, correction(learnable)
        self.lift = correction(learnable)
        self.threshold = Bounded("threshold", 6.5, -4, 16, learnable)

    def forward(
        self, delays: Delays, matched: Tensor, gram: Tensor, covariance: Tensor, frame: FramePower, aliased: bool
    ) -> Tensor:
        """From z [n, tap·rx·2, function], and G and R [n, function, function], to p [n, tap, 1]."""
        (received, unseen), rx = frame, matched.shape[1] // (2 * delays.span)
        product = torch.bmm(covariance, gram)
        floor = (covariance * gram).sum((1, 2), keepdim=True) * rx
        unit = floor / (product * product.mT).sum((1, 2), keepdim=True) / rx
        energy = (torch.bmm(matched, covariance) * matched).view(gram.shape[0], 1, delays.span, -1).sum(-1) / floor
        root = (floor * unit).sqrt().to(received.dtype)
        evidence = ((energy.to(received.dtype) - 1) * root).asinh().roll(delays.lead, -1)

        pooled = conv1d(evidence, delays.windows(like=root), padding=WIDTHS[-1] // 2)
        others = torch.broadcast_tensors(delays.plausibility(like=root), root.log(), evidence.amax(-1, keepdim=True))
        features = torch.cat([pooled, *others], 1)
        odds, estimate = (features * delays.votes(like=root)).sum(1, keepdim=True) - self.threshold(), evidence.exp()
        more = None if self.network is None else self.network(features).chunk(2, 1)
        chance = (odds if more is None else odds + more[0]).sigmoid()
        chance = chance * delays.unaliased(like=root) if aliased else chance
        estimate = estimate * (unit.to(root.dtype) / (2 * root))
        powers, spread = chance * estimate, chance * estimate.sqrt() + tiny(root)
        lacking = (received - powers.sum(-1, keepdim=True)).relu() * (unseen * self.lift())
        powers = (powers if more is None else powers * more[1].exp()) * self.gain()
        powers = torch.addcmul(powers, spread, lacking / spread.sum(-1, keepdim=True))
        return powers.clamp_max(MOST_POWER).roll(-delays.lead, -1).mT.double()
