"""Fast convolution with time-varying taps, in blocks of one FFT length over which each tap is linear in time."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.layers.algebra import multiply
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.layers.time_varying import EVENNESS
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.link.propagation import mix, overlap_save
from unfolded.tensors import constant, phasor
from unfolded.waveforms.learnable import derived

POOLED = 3  # FFT lengths, over which the decisions' variance is averaged


class Blocks:
    """r = mean ∗ s + (t − centre)·(slope ∗ s) in each block, by `overlap_save`.

    That takes two filters where the exact `Multipath.apply` takes one for each function of time, and is about six
    times faster on the default frame. For a Doppler shift f in subcarrier spacings it is off by (2π·f)²/44 of a tap:
    −54 dB at f = 0.05.

    Attributes:
        count: the blocks. The last is empty, and takes what a filter spreads beyond the ends.
        bins: of a block's FFT, for each subcarrier. Two hold the taps, and a third an equaliser's tails.
    """

    def __init__(self, frame: Frame, doppler: DopplerPrior, lead: int) -> None:
        waveform = frame.waveform
        self.frame, self.doppler, self.lead, self.hop = frame, doppler, lead, waveform.fft_size
        self.count = math.ceil(doppler.length / self.hop) + 1
        self.bins = 2 if waveform.prefix and waveform.block == 1 else 3
        self.size, self.learnable = self.bins * self.hop, waveform.learnable

    def spectra(self, filters: Tensor, offsets: Tensor | None) -> Tensor:
        """From [batch, rx, tx, function, tap] to [batch, rx, tx, 2·block, bin]: the means, and then the slopes.

        A user's CFO is applied to its signal before the taps, so each tap takes the rotation during its own delay.
        """
        if offsets is not None:
            filters = filters * phasor(offsets[:, None, :, None, None] * self._delay_turns(like=offsets))
        parts = torch.view_as_real(torch.fft.fft(filters, self.size)).view(-1, self.doppler.size, 2 * self.size)
        spectra = torch.bmm(self.doppler.in_blocks(self.count, like=parts).expand(parts.shape[0], -1, -1), parts)
        return torch.view_as_complex(spectra.view(*filters.shape[:3], -1, self.size, 2))

    def residual(self, samples: Tensor, spectra: Tensor, signal: Tensor) -> Tensor:
        """r − h∗s, [batch, rx, block·hop], and zero beyond the samples and the basis."""
        hop, length = self.hop, self.count * self.hop
        padded = pad(signal, (self.size - hop - self.lead, length + self.lead - signal.shape[-1]))
        mean, slope = overlap_save(spectra.unflatten(3, (2, -1)), padded.unsqueeze(2), hop).unbind(2)
        known = min(samples.shape[-1], self.doppler.length)
        predicted = torch.addcmul(mean, slope, self._ramp(like=slope)).flatten(2)
        return pad(samples[..., :known] - predicted[..., :known], (0, length - known))

    def overlap_add(self, spectra: Tensor) -> Tensor:
        """Filtered blocks [..., block, bin] to the transmitter's samples [..., time]."""
        own, *later, earlier = torch.fft.ifft(spectra).split(self.hop, -1)
        total = own + earlier.roll(-1, -2)
        return (total + later[0].roll(1, -2) if later else total).flatten(-2).roll(self.lead, -1)

    def on_bins(self, values: Tensor) -> Tensor:
        """A smooth copy of [..., subcarrier, symbol] on [..., bin, block]."""
        rows = values.mT.index_select(-2, self._pooled_symbols(like=values)).unflatten(-2, (self.count, -1)).mean(-2)
        rows = rows.lerp(rows.mean(-1, keepdim=True), EVENNESS)
        nearby = self._nearby_subcarriers(like=values).expand(*rows.shape[:-1], -1)
        return rows.gather(-1, nearby).unflatten(-1, (2, -1)).mean(-2).mT

    def at_blocks(self, values: Tensor) -> Tensor:
        """[..., symbol] to [..., block]."""
        return values.index_select(-1, self._nearest(like=values))

    def on_grid(self, values: Tensor) -> Tensor:
        """[..., bin, block] to [..., subcarrier, symbol], averaged under each subcarrier's spectrum.

        It interpolates in time, as the gain in a fade changes much within a block.
        """
        rows, weights = values.mT, self._under_spectrum(like=values)
        covered = rows.gather(-1, self._covered_bins(like=values).expand(*rows.shape[:-1], -1))
        means = (covered.unflatten(-1, (weights.shape[0], -1)) * weights).sum(-2)
        before, after = (means.index_select(-2, self._around(side, like=values)) for side in (0, 1))
        return torch.addcmul(before, after - before, self._fraction(like=values)).mT.contiguous()

    def matched(self, spectra: Tensor, residual: Tensor) -> Tensor:
        """Hᴴr of each block, [batch, tx, block, bin]: the adjoint of the convolution in `residual`."""
        pieces = residual.unflatten(-1, (1, self.count, -1))
        both = torch.fft.fft(torch.cat([pieces, pieces * self._ramp(like=pieces)], 2), self.size)
        return mix(spectra.unflatten(3, (2, -1)).transpose(1, 2).conj(), both).sum(2)

    def whitened(self, spectra: Tensor, precision: Tensor) -> Tensor:
        """W·H, from W as [batch, rx, rx, subcarrier, stretch of time]."""
        rows = precision.mT.index_select(-1, self._nearby_subcarriers(like=spectra)).unflatten(-1, (2, -1)).mean(-2)
        if (stretches := rows.shape[-2]) > 1:
            rows = rows.index_select(-2, self._stretch(stretches, like=spectra))
        return multiply(rows.unsqueeze(3), spectra.unflatten(3, (2, -1))).flatten(3, 4)

    @constant
    def _stretch(self, stretches: int) -> np.ndarray:
        return self._symbols_at(0.5) // -(-self.frame.symbols // stretches)

    @derived
    def _under_spectrum(self) -> Tensor:
        share = self.frame.waveform.subcarrier_share(self.bins, like=torch.empty(0, dtype=torch.float64, device="cpu"))
        return torch.cat([1 - share, share])[:, None] / self.bins

    @constant
    def _covered_bins(self) -> np.ndarray:
        centres = self.bins * np.arange(self.frame.subcarriers)
        return (np.arange(-self.bins, self.bins)[:, None] + centres).ravel() % self.size

    @constant
    def _ramp(self) -> np.ndarray:
        return np.arange(self.hop) - (self.hop - 1) / 2 + 0j

    @constant
    def _delay_turns(self) -> np.ndarray:
        return 2 * np.pi * (np.arange(self.hop) - self.lead) / self.hop

    @constant
    def _nearest(self) -> np.ndarray:
        return self._symbols_at(0.5)

    @constant
    def _around(self, side: int) -> np.ndarray:
        return self._places().astype(np.int64) + side

    @constant
    def _fraction(self) -> np.ndarray:
        return self._places()[:, None] % 1

    def _places(self) -> np.ndarray:
        """[symbol]: where among the blocks' centres each arrives."""
        return ((self.doppler.times + LEAD) / self.hop - 0.5).clip(0, self.count - 1.001)

    @constant
    def _pooled_symbols(self) -> np.ndarray:
        steps = np.linspace(-POOLED / 2, POOLED / 2, 2 * POOLED + 1)
        return np.stack([self._symbols_at(0.5 + step) for step in steps], 1).ravel()

    @constant
    def _nearby_subcarriers(self) -> np.ndarray:
        places = np.arange(self.size) / self.bins
        both = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64) % self.hop
        last = self.frame.subcarriers - 1
        return np.where(both > (last + self.hop) / 2, 0, both.clip(0, last))

    def _symbols_at(self, fraction: float) -> np.ndarray:
        times = self.doppler.times
        places = np.interp((np.arange(self.count) + fraction) * self.hop, times, np.arange(len(times)))
        return places.round().astype(np.int64)
