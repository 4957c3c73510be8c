"""Where in delay a frame's paths lie. Pilots tell that only up to their aliases."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.layers.resolution import pilot_limits
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.tensors import constant

ROOM = LEAD + 2  # taps: a window this wide holds a first path at zero as well as one at the simulator's zero delay


class MeanDelay:
    """τ = −P/(2π·gap)·arg Σ Ĥ(m + gap)·Ĥ*(m), from the least-squares estimates at neighbouring pilots.

    That is τ modulo P/gap taps, and it is taken as causal but for an eighth of that period. Pilots so sparse that the
    period is under `ROOM` leave the choice to the samples' cyclic prefix or, with none, to the simulator's zero delay.

    Attributes:
        gap: subcarriers from one pilot of a symbol to the next.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame, size = frame, frame.waveform.fft_size
        gaps = np.diff(np.flatnonzero(frame.pilots[0, :, (frame.pilots[0] != 0).sum(0).argmax()]))
        self._least_gap = size // max(1, pilot_limits(frame).taps)
        self.gap = max(int(np.bincount(gaps).argmax()) if len(gaps) else 1, self._least_gap)

    def __call__(self, rough: Tensor, samples: Tensor | None) -> Tensor:
        """[batch], in samples, from y·x* at the pilots, [batch, rx, tx, subcarrier, symbol]."""
        size, gap = self._frame.waveform.fft_size, self.gap
        if (
            size / gap < ROOM and gap > self._least_gap
        ):  # staggered pilots resolve more together, if the channel is slow
            rough, gap = rough.sum(-1, keepdim=True), self._least_gap
        turn, period = (rough[..., :-gap, :] * rough[..., gap:, :].conj()).sum((1, 2, 3, 4)), size / gap
        earliest: Tensor | float = -period / 8
        if period < ROOM and samples is not None:
            earliest = (self._of_prefix(samples) if self._frame.waveform.prefix else LEAD) - period / 2
        return (torch.atan2(turn.imag, turn.real + 1e-30) * (period / (2 * math.pi)) - earliest) % period + earliest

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
