"""RF impairments of samples [batch, antenna, time]. Their settings are tensors [batch]."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfolded.tensors import phasor, power
from unfolded.waveforms import Waveform

OVERSAMPLING = 4  # of the amplifier, so that its spectral regrowth does not alias
FILTER_ORDER = 4
FILTER_REACH = 256  # samples, past which the filter's response is negligible


def window_symbols(signal: Tensor, ramp: Tensor, waveform: Waveform, symbols: int) -> Tensor:
    """Over the first `ramp` samples of each prefix, fade from the last symbol's cyclic suffix by a raised cosine."""
    position = waveform.block_positions(symbols, like=signal) + 0.5
    weight = (math.pi / 2 * (position / ramp[:, None, None]).clamp_max(1)).sin().square()
    suffixes = pad(signal, (waveform.block * waveform.fft_size, 0))[..., : signal.shape[-1]]
    return suffixes + weight * (signal - suffixes)


def low_pass(frequency: Tensor, droop_db: Tensor) -> Tensor:
    """Butterworth's magnitude [batch, frequency], which is `droop_db` down at a frequency of one."""
    return (1 + (10 ** (droop_db[:, None] / 10) - 1) * frequency ** (2 * FILTER_ORDER)).rsqrt()


def filter_signal(signal: Tensor, droop_db: Tensor, edge: float) -> Tensor:
    """`low_pass` as a zero-phase filter. `edge` is in cycles per sample."""
    size = next_fast_len(signal.shape[-1] + FILTER_REACH)
    response = low_pass(torch.fft.fftfreq(size, dtype=droop_db.dtype, device=signal.device) / edge, droop_db)
    return torch.fft.ifft(torch.fft.fft(signal, size) * response[:, None])[..., : signal.shape[-1]]


def rapp(signal: Tensor, saturation: Tensor, smoothness: Tensor) -> Tensor:
    """x / (1 + (|x|²/saturation)ᵖ)^(1/2p), in logarithms because the power overflows."""
    drive = smoothness * (power(signal) / saturation).log()
    return signal * (torch.logaddexp(drive, torch.zeros_like(drive)) / (-2 * smoothness)).exp()


def amplify(signal: Tensor, backoff_db: Tensor, smoothness: Tensor) -> Tensor:
    """Rapp's amplifier, saturating `backoff_db` above each antenna's mean power. That power is then restored."""
    length, level = signal.shape[-1], _level(signal)
    half = next_fast_len(length // 2 + 16)
    spectrum = torch.fft.fft(signal, 2 * half, norm="forward")
    wide = torch.cat([pad(spectrum[..., :half], (0, 2 * half * (OVERSAMPLING - 1))), spectrum[..., half:]], -1)
    saturation = level * 10 ** (backoff_db[:, None, None] / 10)
    wide = torch.fft.fft(rapp(torch.fft.ifft(wide, norm="forward"), saturation, smoothness[:, None, None]))
    output = torch.fft.ifft(torch.cat([wide[..., :half], wide[..., -half:]], -1))[..., :length]
    return output * (level / _level(output)).sqrt()


def resample(signal: Tensor, ppm: Tensor) -> Tensor:
    """The band-limited signal at the times l / (1 + ppm/10⁶), exactly, by a chirp z-transform of its spectrum."""
    length = signal.shape[-1]
    half = next_fast_len(length)  # as many zeros again keep the two ends apart
    pace = 1 / (1 + 1e-6 * ppm.double()[:, None, None])
    lags = torch.arange(-half, half + length, device=signal.device, dtype=torch.float64)
    chirp = phasor((2 * math.pi * (pace * lags.square() / (4 * half)).frac()).to(signal.dtype.to_real()))
    spectrum = torch.fft.fftshift(torch.fft.fft(signal, 2 * half, norm="forward"), -1) * chirp[..., : 2 * half]
    size = next_fast_len(2 * half + length)
    sums = torch.fft.ifft(torch.fft.fft(spectrum, size) * torch.fft.fft(chirp.conj(), size))
    return sums[..., 2 * half : 2 * half + length] * chirp[..., half : half + length]


def wiener_phase(steps: Tensor, linewidth: Tensor) -> Tensor:
    """Radians [batch, time] from unit normal steps, starting at zero. The 3 dB `linewidth` is in cycles per sample."""
    return pad(steps[:, 1:].cumsum(-1), (1, 0)) * (2 * math.pi * linewidth[:, None]).sqrt()


def iq_factors(gain_db: Tensor, phase_deg: Tensor) -> tuple[Tensor, Tensor]:
    """μ and ν of y = μ·r + ν·r*, for a Q branch that has this gain and is this far ahead. The power stays."""
    branch = 10 ** (gain_db / 20) * phasor(phase_deg.deg2rad())
    scale = (2 + 2 * power(branch)).rsqrt()
    return (1 + branch.conj()) * scale, (1 - branch) * scale


def quantise(samples: Tensor, bits: Tensor, loading_db: Tensor) -> Tensor:
    """Mid-rise converters for I and Q, which clip `loading_db` above each antenna's RMS on one axis."""
    levels = 2 ** (bits[:, None, None, None] - 1)
    step = ((_level(samples) / 2).sqrt() * 10 ** (loading_db[:, None, None] / 20))[..., None] / levels
    codes = (torch.view_as_real(samples) / step).floor().clamp(-levels, levels - 1)
    return torch.view_as_complex((codes + 0.5) * step)


def linear_gain(output: Tensor, signal: Tensor) -> Tensor:
    """Bussgang's gain [batch, antenna]: the rest of the output is uncorrelated with the signal."""
    return (output * signal.conj()).mean(-1) / _level(signal)[..., 0]


def _level(signal: Tensor) -> Tensor:
    return power(signal).mean(-1, keepdim=True).clamp_min(torch.finfo(signal.dtype).tiny)
