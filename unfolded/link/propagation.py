"""What the medium does to samples: multipath and frequency offset."""

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import pad

from unfolded.tensors import phasor
from unfolded.waveforms import Waveform


def mix(channel: Tensor, streams: Tensor) -> Tensor:
    """Σₜ H·s: channel [batch, rx, tx, ...] and streams [batch, tx, ...] to [batch, rx, ...]."""
    total = channel[:, :, 0] * streams[:, None, 0]
    for antenna in range(1, streams.shape[1]):
        total = torch.addcmul(total, channel[:, :, antenna], streams[:, None, antenna])
    return total


def overlap_save(spectra: Tensor, signal: Tensor, hop: int) -> Tensor:
    """Filter by overlap-save: [batch, tx, ..., time] to [batch, rx, ..., block, hop].

    `spectra` is the DFT of each block's taps, [batch, rx, tx, ..., block or 1, bin]. Block b is the last `hop`
    outputs of the window of the signal that starts at b·hop.
    """
    windows = torch.fft.fft(signal.unfold(-1, spectra.shape[-1], hop), norm="forward")
    return torch.fft.ifft(mix(spectra, windows), norm="forward")[..., -hop:]


def convolve(samples: Tensor, taps: Tensor) -> Tensor:
    """The sum of `eq:r`, tail included: [batch, tx, time] and [batch, rx, tx, tap] to [batch, rx, time]."""
    if taps.shape[-1] == 1:
        return mix(taps, samples)
    # Short transforms stay in the cache, and those of the taps cost next to nothing.
    memory, length = taps.shape[-1] - 1, samples.shape[-1] + taps.shape[-1] - 1
    size = 2 ** math.ceil(math.log2(min(max(128, 8 * memory), length + memory)))
    hop = size - memory
    padded = pad(samples, (memory, memory + -length % hop))
    return overlap_save(torch.fft.fft(taps, size)[..., None, :], padded, hop).flatten(-2)[..., :length]


def interpolate(values: Tensor, places: np.ndarray) -> Tensor:
    """[..., column] at these places, linearly between columns and constant beyond the ends."""
    last = values.shape[-1] - 1
    places = np.clip(places, 0, last)
    earlier = torch.from_numpy(places.astype(np.int64)).to(values.device)
    share = torch.from_numpy(places % 1).to(values.device, values.dtype.to_real())
    before, after = (
        values.gather(-1, index.expand(*values.shape[:-1], -1)) for index in (earlier, (earlier + 1).clamp_max(last))
    )
    return before + share * (after - before)


def spline(values: np.ndarray, instants: np.ndarray, length: int) -> np.ndarray:
    """[..., instant] to [..., sample], by a cubic spline that is held from one step beyond its ends."""
    first, last = 2 * instants[0] - instants[1], 2 * instants[-1] - instants[-2]
    return CubicSpline(instants, values, axis=-1)(np.arange(length).clip(first, last))


def frequency_response(taps: Tensor, waveform: Waveform) -> Tensor:
    """The DFT of taps [..., tap] at each subcarrier. Taps past the FFT size wrap round rather than drop."""
    periods = math.ceil(taps.shape[-1] / waveform.fft_size)
    return torch.fft.fft(taps, periods * waveform.fft_size)[..., ::periods][..., : waveform.subcarriers]


def shift_frequency(samples: Tensor, cfo: Tensor, waveform: Waveform) -> Tensor:
    """The factor of `eq:r`: shift samples [batch, antenna, time] up by `cfo` [batch] subcarrier spacings."""
    time = torch.arange(samples.shape[-1], device=samples.device, dtype=torch.float64)
    turns = (cfo.double()[:, None, None] * time / waveform.fft_size).frac()
    angle = (2 * math.pi * turns).to(samples.dtype.to_real())
    return samples * phasor(angle)
