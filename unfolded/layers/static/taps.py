"""Taps that are constant over the frame, r = h ∗ s + η, which one long FFT turns into R = HS + W."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.layers.algebra import channel_gram
from unfolded.layers.bins import onto_bins, onto_subcarriers
from unfolded.layers.model import AnyState, Bands, ChannelModel, missing_share
from unfolded.link import Frame
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import convolve, mix


@dataclass(frozen=True)
class StaticTaps(ChannelModel):
    """The model of `unfolded_prior` and `unfolded_exact`. Only the latter fills the spectra.

    Its equaliser and its fit need H and S anyway, so the convolution is their product and not a call of `convolve`.
    """

    taps: Tensor  # h, [batch, rx, tx, tap]
    sent: Tensor | None = None  # S, of the re-modulated symbols, [batch, tx, bin]
    unknown: Tensor | None = None  # v, the power per sample that `sent` lacks, [batch, tx, bin]
    received: Tensor | None = None  # R, [batch, rx, bin]
    spectrum: Tensor | None = None  # H, [batch, rx, tx, bin]
    residual: Tensor | None = None  # R − HS, [batch, rx, bin]
    source: Tensor | None = None  # the samples, if R is their FFT and nothing else

    @cached_property
    def gram(self) -> Tensor:
        """HᴴH, [batch, tx, tx, bin]."""
        return channel_gram(self.misfit()[0])

    @property
    def multipath(self) -> Multipath:
        return Multipath.static(self.taps)

    def remodulated(self, state: AnyState) -> Self:
        frame, waveform = state.frame, state.frame.waveform
        if state.samples is None:
            raise UnfoldedError("the exact model works on the samples: call receiver(samples), not from_grid")
        length = frame.length + self.taps.shape[-1] - 1
        bins = 4 * next_fast_len(math.ceil(length / waveform.fft_size / 4), real=True)
        signal = waveform.modulate(state.symbols)
        unknown = onto_bins(waveform, self.pooled(missing_share(state)), bins)[..., 0]
        size, samples, received = bins * waveform.fft_size, state.samples, self.received
        if received is None or self.source is not samples or received.shape[-1] != size:
            received = torch.fft.fft(_with_tail(samples[..., :length], signal, self.taps, size))
        source = samples if samples.shape[-1] >= length else None  # a tail that is filled in follows the decisions
        sent = torch.fft.fft(signal, size)
        return replace(self, sent=sent, received=received, source=source, unknown=unknown, residual=None)

    def is_remodulated(self) -> bool:
        return self.sent is not None

    def scaled(self, factors: Tensor) -> Self:
        return replace(self, taps=self.taps * factors[:, None, None, None], residual=None)

    def corrected(self, frame: Frame, change: Tensor | None) -> Self:
        if self.received is None or change is None:
            return self
        change = torch.fft.fft(change[..., : frame.length + self.taps.shape[-1] - 1], self.received.shape[-1])
        return replace(self, received=self.received + change, source=None, residual=None)

    def signals(self) -> tuple[Tensor, Tensor, Tensor]:
        """S, v and R."""
        if self.sent is None or self.unknown is None or self.received is None:
            raise UnfoldedError("this step needs the decisions' signal: put Remodulation before it")
        return self.sent, self.unknown, self.received

    def misfit(self) -> tuple[Tensor, Tensor]:
        """H and R − HS."""
        return self._misfit if self.spectrum is None or self.residual is None else (self.spectrum, self.residual)

    @cached_property
    def _misfit(self) -> tuple[Tensor, Tensor]:
        sent, _, received = self.signals()
        spectrum = torch.fft.fft(self.taps, sent.shape[-1])
        return spectrum, received - mix(spectrum, sent)

    def refitted(self, taps: Tensor) -> Self:
        """The model with these taps and all that follows from them."""
        model = replace(self, taps=taps, residual=None)
        spectrum, residual = model.misfit()
        return replace(model, spectrum=spectrum, residual=residual)

    def residual_grid(self, state: AnyState) -> Tensor:
        return state.frame.waveform.demodulate(torch.fft.ifft(self.misfit()[1]), state.frame.symbols)

    def bands(self, state: AnyState) -> Bands:
        spectrum, residual = self.misfit()
        return Bands(
            matched=mix(spectrum.transpose(1, 2).conj(), residual)[..., None],
            gram=self.gram[..., None],
            unknown=self.signals()[1][..., None],
            uncertainty=0.0,
            to_samples=lambda values: torch.fft.ifft(values[..., 0]),
            to_grid=lambda values: onto_subcarriers(state.frame.waveform, values),
        )

    def pooled(self, values: Tensor) -> Tensor:
        return values.mean(-1, keepdim=True)


def _with_tail(samples: Tensor, signal: Tensor, taps: Tensor, size: int) -> Tensor:
    """Pad to `size`, with the channel's tail where the recording stops short of it. Zeros there would bias the taps."""
    span = taps.shape[-1]
    parts, absent = [samples], signal.shape[-1] + span - 1 - samples.shape[-1]
    if absent:
        parts.append(convolve(signal[..., -span:], taps)[..., -absent:])
    return torch.cat([*parts, samples.new_zeros(*samples.shape[:2], size - samples.shape[-1] - absent)], dim=-1)


StillTaps = StaticTaps  # its released name
