"""A channel's taps as a linear operator, static or time-varying."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfolded.link.propagation import convolve, frequency_response, interpolate, mix
from unfolded.waveforms import Waveform

DIRECT_SPAN = 20  # real taps, up to which a matrix product beats the FFT


@dataclass(frozen=True)
class Multipath:
    """h(t, l) = Σₖ gainₖ(t)·filterₖ(l), which takes s to r(t) = Σₗ h(t, l)·s(t − l + lead).

    The simulator's terms are paths with fading gains, and a receiver's are basis functions of time with fitted
    filters. A static channel is one term. Axes of size one broadcast between the two tensors.

    >>> echo = Multipath.static(torch.tensor([[[[1, 0.5j]]]]))
    >>> echo.apply(torch.ones(1, 1, 3, dtype=torch.complex64)).shape
    torch.Size([1, 1, 4])
    """

    filters: Tensor  # [batch, rx, tx, term, tap]
    gains: Tensor | None = None  # [batch, rx, tx, term, time], at each received sample; None if they are all one
    lead: int = 0  # taps that come before delay zero

    @classmethod
    def static(cls, taps: Tensor) -> Self:
        """From [batch, rx, tx, tap]."""
        return cls(taps[..., None, :])

    still = static  # its released name

    @property
    def span(self) -> int:
        return self.filters.shape[-1]

    def scaled(self, factors: Tensor) -> Self:
        """Each frame times its factor [batch]."""
        return replace(self, filters=self.filters * factors[:, None, None, None, None])

    def padded(self, terms: int) -> Self:
        """The same channel with this many terms, of which the new ones are zero."""
        more = (0, 0, 0, terms - self.filters.shape[-2])
        gains = None if self.gains is None else pad(self.gains, more)
        return replace(self, filters=pad(self.filters, more), gains=gains)

    def apply(self, signal: Tensor) -> Tensor:
        """[batch, tx, time] to [batch, rx, time]: as many samples as the gains have or, if static, the whole tail."""
        if self.gains is None:
            return convolve(signal, self.mean_taps())[..., self.lead :]
        length = self.gains.shape[-1]
        terms = zip(self._filtered(signal, length), self.gains.unbind(-2), strict=True)
        total = torch.mul(*next(terms))
        for delayed, gain in terms:
            total = torch.addcmul(total, delayed, gain)
        return total[:, :, 0] if total.shape[2] == 1 else total.sum(2)

    def _filtered(self, signal: Tensor, length: int) -> Iterator[Tensor]:
        """The signal after each term's filter, [batch, rx, tx, time].

        The terms must stay apart until their gains are applied, which `convolve` does not offer. Any other arithmetic
        here would also round differently, and so change the frames that a seed gives.
        """
        if self.span <= DIRECT_SPAN and not self.filters.is_complex():
            padded = pad(signal, (self.span - 1 - self.lead, length + self.lead - signal.shape[-1]))
            shifts = torch.view_as_real(padded).flatten(-2).unfold(-1, 2 * length, 2)[:, None]
            outputs = self.filters.flip(-1).to(shifts.dtype) @ shifts.contiguous()
            yield from torch.view_as_complex(outputs.unflatten(-1, (-1, 2))).unbind(-2)
            return
        size = self._fft_size(signal.shape[-1], length)
        spectrum = torch.fft.fft(signal, size)[:, None]
        for taps in self.filters.unbind(-2):
            yield torch.fft.ifft(torch.fft.fft(taps, size) * spectrum)[..., self.lead : self.lead + length]

    def adjoint(self, samples: Tensor, length: int) -> Tensor:
        """The matched filter, [batch, rx, time] to [batch, tx, length]. Samples that are absent count as zero."""
        time = samples.shape[-1] if self.gains is None else min(samples.shape[-1], self.gains.shape[-1])
        size = self._fft_size(length, time)
        samples = samples[..., :time]
        if self.gains is None:
            total = mix(torch.fft.fft(self.mean_taps(), size).transpose(1, 2).conj(), torch.fft.fft(samples, size))
        else:
            total = samples.new_zeros(())
            for taps, gain in zip(self.filters.unbind(-2), self.gains.unbind(-2), strict=True):
                weighted = torch.fft.fft(samples[:, :, None] * gain[..., :time].conj(), size)
                total = total + weighted * torch.fft.fft(taps, size).conj()
            total = total.sum(1)
        return torch.fft.ifft(total).roll(self.lead, -1)[..., :length]

    def mean_taps(self, times: np.ndarray | None = None) -> Tensor:
        """[batch, rx, tx, tap], averaged over these samples or over all."""
        if self.gains is None:
            return self.filters[..., 0, :] if self.filters.shape[-2] == 1 else self.filters.sum(-2)
        gains = self.gains if times is None else self.gains_at(times)
        return _combine(self.filters, gains.mean(-1, keepdim=True))[..., 0]

    def gains_at(self, times: np.ndarray) -> Tensor:
        """[batch, rx, tx, term, time] at these samples, which need not be whole; one column if the taps are static."""
        if self.gains is None:
            return self.filters.real.new_ones(1, 1, 1, self.filters.shape[-2], 1)
        return interpolate(self.gains, times)

    def taps_at(self, times: np.ndarray) -> Tensor:
        """[batch, rx, tx, time, tap] at these samples; one row if the taps are static."""
        return _combine(self.filters, self.gains_at(times)).mT

    def response_at(self, times: np.ndarray, waveform: Waveform, weights: Tensor | None = None) -> Tensor:
        """[batch, rx, tx, subcarrier, time]: the DFT of the taps, each times its weight; one column if static."""
        filters = self.filters if weights is None else self.filters * weights
        if self.lead:
            filters = pad(filters, (0, -self.span % waveform.fft_size)).roll(-self.lead, -1)
        return _combine(frequency_response(filters, waveform), self.gains_at(times))

    def _fft_size(self, sent: int, received: int) -> int:
        return 16 * next_fast_len(-(-max(sent + self.span - 1, received + self.lead) // 16), real=True)


def _combine(filters: Tensor, gains: Tensor) -> Tensor:
    """Σₖ over [..., term, x] and [..., term, time], as [..., x, time]."""
    kind = torch.promote_types(filters.dtype, gains.dtype)
    return filters.mT.to(kind) @ gains.to(kind)
