"""The basis in delay, a tap for each delay in one FFT length, and an estimate of a frame's mean delay."""

import math

import numpy as np
import torch
from scipy.fft import idct, next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfolded.layers.resolution import comb_spacing, pilot_limits
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.tensors import constant, energy, median

ALIAS = 1e-3  # a factor on the prior of delays that the pilots alias onto nearer ones
OVERSAMPLING = 1.25  # of pure delays: the band then has a guard, across which the response need not be continuous
ROLL_OFF = 0.125  # of the raised-cosine pulse through which a path between two samples reaches the taps
ROOM = LEAD + 2  # taps: a window this wide holds a first path at zero as well as one at the simulator's zero delay
LEAST_DELAYS, SLOW_WAVES = 32, 8  # the periodogram's delays in a period, and its functions of time


class Delays:
    """The basis in delay: tap l is the delay l·size/span in samples. The last `lead` are early.

    Args:
        resolved: the delay spread in samples that the pilots resolve.
        pure: the paths act on the subcarriers themselves, so the two edges of a full band need not agree.
        fine: a tap for every half sample. A path between two samples then takes few unknowns, and not a long sinc.
    """

    def __init__(self, frame: Frame, resolved: int, pure: bool = False, fine: bool = False) -> None:
        self.size, self.subcarriers, self.resolved = frame.waveform.fft_size, frame.subcarriers, resolved
        coarse = next_fast_len(math.ceil(OVERSAMPLING * self.size), real=True) if pure else self.size
        self.span, self._folded = 2 * self.size if fine else coarse, fine and not pure
        self.lead, self.occupied = self.span // 4, float(frame.active.sum() / self.span)

    def to_subcarriers(self, taps: Tensor) -> Tensor:
        """[..., tap] to [..., subcarrier]."""
        spectrum = self._spectrum(taps)
        if spectrum.shape[-1] == self.subcarriers:
            return spectrum
        if self.subcarriers < self.size:
            return spectrum[..., : self.subcarriers]
        return torch.cat([spectrum[..., : self.size - self.size // 2], spectrum[..., -(self.size // 2) :]], -1)

    def to_taps(self, values: Tensor) -> Tensor:
        """The adjoint of `to_subcarriers`."""
        if self._folded:
            values = pad(values, (0, self.size - self.subcarriers))
            values = torch.cat([values, values], -1) * self._pulse(like=values)
        elif self.subcarriers == self.size < self.span:
            upper, lower = values.split(self.size - self.size // 2, -1)
            values = torch.cat([pad(upper, (0, self.span - self.size)), lower], -1)
        return torch.fft.ifft(values, self.span, norm="forward")

    def to_samples(self, taps: Tensor) -> Tensor:
        """The taps at whole samples that have the same response. Pure delays have it on the subcarriers alone."""
        if self.span == self.size:
            return taps
        return torch.fft.ifft(self._spectrum(taps) if self._folded else self.to_subcarriers(taps), self.size)

    def _spectrum(self, taps: Tensor) -> Tensor:
        spectrum = torch.fft.fft(taps)
        return (spectrum * self._pulse(like=spectrum)).unflatten(-1, (2, -1)).sum(-2) if self._folded else spectrum

    @constant
    def _pulse(self) -> np.ndarray:
        """[bin], over twice the sample rate. Its two halves sum to one, so a whole delay stays a single tap."""
        beyond = (np.abs(np.fft.fftfreq(self.span, 0.5)) - 0.5) / ROLL_OFF
        return (1 - np.sin(np.pi * beyond.clip(-0.5, 0.5))) / 2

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
        """[batch, 1, 1, tap], up to one: the shape of the PDP before any fit, about the mean delay `centre` [batch]."""
        distance = (self.delays(like=centre) - centre.view(-1, 1, 1, 1) + self.size / 3) % self.size - self.size / 3
        width = LEAD + self.size / 16
        profile = 1 / (1 + (distance / torch.where(distance < 0, width / 2, width)) ** 4)
        inside = (distance >= -self.resolved / 3 - 0.5) & (distance < self.resolved * 2 / 3 - 0.5)
        return torch.where(inside | (self.resolved >= self.size), profile, profile * ALIAS).clamp_min(1e-4)


class MeanDelay:
    """The delay that a frame's paths lie about, from the least-squares estimates Ĥ at its pilots.

    Pilots that lie `gap` subcarriers apart within a symbol give τ = −P/(2π·gap)·arg Σ Ĥ(m + gap)·Ĥ*(m) at any speed.
    Where they form no such comb, τ is the peak of the delay-Doppler periodogram of them all.

    Either is τ modulo P/gap taps, and it is taken as causal but for an eighth of that period. Pilots so sparse that the
    period is under `ROOM` leave the choice to the samples' cyclic prefix or, with none, to the simulator's zero delay.

    Attributes:
        gap: subcarriers from one pilot of a symbol to the next or, if they form no comb, from any pilot to the next.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame, size = frame, frame.waveform.fft_size
        self._comb, self._least_gap = comb_spacing(frame), size // max(1, pilot_limits(frame).taps)
        self.gap = self._comb or self._least_gap

    def __call__(self, rough: Tensor, samples: Tensor | None) -> Tensor:
        """[batch], in samples, from y·x* [batch, rx, tx, subcarrier, symbol] at all symbols or those with pilots."""
        size, gap = self._frame.waveform.fft_size, self.gap
        if size / gap < ROOM and gap > self._least_gap:  # staggered pilots resolve more together, on a slow channel
            rough, gap = rough.sum(-1, keepdim=True), self._least_gap
        period = size / gap
        earliest: Tensor | float = -period / 8
        if period < ROOM and samples is not None:
            earliest = (self._of_prefix(samples) if self._frame.waveform.prefix else LEAD) - period / 2
        if not self._comb:
            return self._peak(rough.detach(), rough.real.new_zeros(rough.shape[0]) + earliest, period)
        turn = (rough[..., :-gap, :] * rough[..., gap:, :].conj()).sum((1, 2, 3, 4))
        return (torch.atan2(turn.imag, turn.real + 1e-30) * (period / (2 * math.pi)) - earliest) % period + earliest

    def _peak(self, rough: Tensor, earliest: Tensor, period: float) -> Tensor:
        size, steps = self._frame.waveform.fft_size, math.ceil(LEAST_DELAYS / period)
        waves = self._slow_waves(rough.shape[-1] < self._frame.symbols, like=rough)
        spectra = (rough @ waves).index_select(3, self._ascending(like=rough))
        periodogram = energy(torch.fft.ifft(spectra, steps * size, dim=3), 1, 2, 4)
        delays = torch.arange(steps * size, dtype=earliest.dtype, device=earliest.device) / steps
        later = (delays - earliest[:, None]) % size
        lateness = (later - ROOM - period / 8).relu() / (period / 4)  # an alias in Doppler is later than its path
        prior = (later < period) / (1 + lateness.square())
        excess = (periodogram - median(periodogram, 1, keepdim=True)).relu() * prior
        return earliest + later.gather(1, excess.argmax(1, keepdim=True))[:, 0]

    @constant
    def _ascending(self) -> np.ndarray:
        return self._frame.ascending

    @constant
    def _slow_waves(self, at_pilots: bool) -> np.ndarray:
        """[symbol, function]: cosines over the frame. The faster ones count less, as they hold the pilots' aliases."""
        symbols = self._frame.symbols
        orders = np.arange(min(symbols, SLOW_WAVES))
        waves = idct(np.eye(symbols, len(orders)), axis=0, norm="ortho") / np.hypot(1, orders / 2)
        return waves[self._frame.pilots.any((0, 1)) | (not at_pilots)].astype(complex)

    def _of_prefix(self, samples: Tensor) -> Tensor:
        """The delay at which the prefixes are most like the ends of their blocks (van de Beek et al., 1997)."""
        waveform, length = self._frame.waveform, self._frame.length
        body = waveform.fft_size * waveform.block
        signal = samples[..., :length].detach()
        signal = signal / (signal.abs().mean(-1, keepdim=True) + 1e-30)
        likeness = (signal[..., :-body] * signal[..., body:].conj()).real.sum(1)
        return (likeness @ self._windows(length - body, like=likeness)).argmax(-1).to(likeness.dtype)

    @constant
    def _windows(self, length: int) -> np.ndarray:
        """[time, delay]: the mean over the samples that are then in a prefix."""
        waveform = self._frame.waveform
        inside = (
            waveform.block_positions(self._frame.symbols, like=torch.empty(0, device="cpu")).numpy() < waveform.prefix
        )
        windows = np.stack([np.roll(inside, delay)[:length] for delay in range(2 * LEAD + 1)], 1)
        return windows / windows.sum(0).clip(1)
