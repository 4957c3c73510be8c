"""What an estimate shows by itself. The verdict, the diagnostics and the fallback receiver read these measures."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from unfolded.layers.tracking.phase import Carrier
from unfolded.link import Frame
from unfolded.link.propagation import shift_frequency
from unfolded.tensors import phasor, power, tiny

SNR_LIMIT_DB = 150.0


class Decoded(Protocol):
    """The part of an `Estimate` that is measured."""

    @property
    def frame(self) -> Frame: ...
    @property
    def channel(self) -> Tensor: ...
    @property
    def moving_channel(self) -> Tensor | None: ...
    @property
    def equalized(self) -> Tensor: ...
    @property
    def variance(self) -> Tensor: ...
    @property
    def noise_variance(self) -> Tensor: ...
    @property
    def symbols(self) -> Tensor: ...
    @property
    def llr(self) -> Tensor: ...
    @property
    def cfo(self) -> Tensor | None: ...
    @property
    def phase(self) -> Tensor | None: ...


def snr_db(estimate: Decoded) -> Tensor:
    """[batch]: the channel's mean power gain on the active subcarriers, over the noise variance per sample."""
    channel = estimate.channel[..., None] if estimate.moving_channel is None else estimate.moving_channel
    active = estimate.frame.active_weight(like=channel)
    gain = (power(channel).mean((1, 4)).sum(1) * active).sum(-1) / active.sum()
    return (10 * (gain / estimate.noise_variance).log10()).nan_to_num(-SNR_LIMIT_DB).clamp(-SNR_LIMIT_DB, SNR_LIMIT_DB)


def evm(estimate: Decoded) -> Tensor:
    """[batch]: the RMS distance from the equalised payload to the decisions, over the constellation's RMS."""
    frame = estimate.frame.bare
    decided = frame.without_pilots(estimate.symbols) if frame is estimate.frame else frame.decide(estimate.equalized)
    weight = frame.payload_weight(like=estimate.equalized)
    error = (power(estimate.equalized - decided) * weight).sum((1, 2, 3))
    return torch.sqrt(error / (weight.sum() * frame.tx * frame.constellation.energy))


def boundary_evm(estimate: Decoded) -> Tensor:
    """[batch]: log mean min(|e|²/d², 1)³, for the half-distance d. Points near a boundary rule it, as errors do."""
    constellation, payload = estimate.frame.constellation, estimate.frame.payload(estimate.equalized.detach())
    error = (power(payload - constellation.decide(payload)) / constellation.step**2).clamp_max(1)
    return (error.pow(3).mean(1) + tiny(error)).log()


def expected_errors(estimate: Decoded) -> Tensor:
    """[batch]: the bit errors that the LLRs predict, Σ 1/(1 + exp|LLR|)."""
    return torch.sigmoid(-estimate.llr.detach().nan_to_num().abs()).sum(1)


def unsure_share(estimate: Decoded, variance: float) -> Tensor:
    """[batch]: the share of the payload whose variance exceeds so many squared half-distances."""
    frame = estimate.frame.bare
    payload = frame.payload_weight(like=estimate.noise_variance)
    return ((estimate.variance > variance * frame.constellation.step**2) * payload).mean(1).sum((1, 2)) / payload.sum()


def delay_profile(frame: Frame, channel: np.ndarray, taper: float = 0.0) -> np.ndarray:
    """From [batch, rx, ..., subcarrier] to the antennas' mean power at each delay, [batch, ..., delay].

    The band's edges smear each path over all delays, so it gets a Hann window to the power `taper`.
    """
    size, band, window = frame.waveform.fft_size, frame.ascending, frame.active.astype(float)
    first, last = np.flatnonzero(frame.active[band])[[0, -1]]
    window[band[first : last + 1]] *= np.hanning(last - first + 3)[1:-1] ** taper
    return (np.abs(np.fft.ifft(channel * window, size)) ** 2).mean(1) * size / (window**2).sum()


def steadied_grid(estimate: Decoded, signal: Tensor, phase: bool = True) -> Tensor:
    """The grid of these samples, or this grid, without the offset and each symbol's `phase` that the receiver found."""
    frame, waveform, cfo = estimate.frame, estimate.frame.waveform, estimate.cfo
    if signal.ndim == 3:
        grid = waveform.demodulate(signal if cfo is None else shift_frequency(signal, -cfo, waveform), frame.symbols)
    else:
        grid = signal if cfo is None else signal * phasor(-cfo[:, None] * Carrier(frame).ramp(like=cfo))[:, None, None]
    return grid * phasor(-estimate.phase)[:, None, None] if phase and estimate.phase is not None else grid
