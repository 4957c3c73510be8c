"""The genie's channel estimate: LMMSE from the true symbols and the true covariance in delay and Doppler."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.layers.state import floored
from unfolded.layers.time_varying import karhunen_loeve
from unfolded.linalg import solve_loaded
from unfolded.link import Frame, Transmission
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import shift_frequency
from unfolded.tensors import chunk_frames, power

NEGLIGIBLE = 1e-9  # a function of time with less of the channel's power is left out
BLOCK = 2**20  # values of the regressors at once


def genie_channel(frame: Frame, truth: Transmission) -> Multipath:
    """The estimate in the units and precision of the samples, over all of them. It is static if the truth is.

    It is g = (AᴴA + σ²I)⁻¹Aᴴr, where a column of A is the true signal through one path, times one function of time.
    The unknowns are the gains of the true paths, each in a few Karhunen-Loève functions of the Jakes spectrum. Each
    user has its own paths, spectrum and offset, but antenna correlation and the line of sight's own Doppler shift go
    unused. Taps of your own count as equally strong paths, and if they vary their Doppler shift is measured.
    """
    kind, waveform = truth.samples.dtype, frame.waveform
    samples = shift_frequency(truth.samples.to(torch.complex128), -truth.cfo, waveform)
    level = power(samples).mean((1, 2)).sqrt().clamp_min(torch.finfo(torch.float64).tiny ** 0.5)[:, None, None]
    samples, noise = samples / level, floored(truth.noise_variance.double()[:, None, None] / level**2)
    signal = waveform.modulate(truth.symbols.to(torch.complex128))
    span = truth.taps.shape[-1]
    if truth.users is not None:
        paths = (truth.users.paths / level[..., None]).mT.to(samples.dtype)
    elif truth.paths is None:
        paths = torch.eye(span, dtype=samples.dtype, device=samples.device).expand(len(samples), 1, -1, -1)
        paths = paths / (span * frame.tx) ** 0.5
    else:
        paths = (truth.paths / level).mT.to(samples.dtype)[:, None]
    paths = paths.expand(-1, frame.tx, -1, -1)
    shapes = (paths * level[..., None])[:, None]
    samples = pad(samples, (0, frame.length + span - 1 - samples.shape[-1]))

    if truth.multipath.gains is None:
        gains = _solve(*_static_equations(samples, signal, paths), noise).unflatten(-1, (frame.tx, -1))
        return Multipath.static((gains[..., None, :] @ shapes)[..., 0, :].to(kind))
    doppler, length = _doppler(truth, waveform.sample_rate), samples.shape[-1]
    cycles = doppler.reshape(-1, 1) * (torch.arange(length).to(doppler) - (length - 1) / 2)
    functions = karhunen_loeve(cycles, 1 / length, NEGLIGIBLE)[1].to(samples.dtype)
    if truth.users is not None:
        functions = shift_frequency(functions, truth.users.cfo.flatten(), waveform)
    functions = functions.unflatten(0, doppler.shape)
    size = chunk_frames(frame.tx * paths.shape[2] * samples.shape[-1], samples.device)
    chunks = zip(*(values.split(size) for values in (samples, signal, paths, functions, noise)), strict=True)
    weights = torch.cat([_solve(*_time_varying_equations(*chunk[:4]), chunk[4]) for chunk in chunks])
    weights = weights.unflatten(-1, (frame.tx, paths.shape[2], -1))
    return Multipath((weights.mT @ shapes).to(kind), functions[:, None].to(kind))


def _solve(gram: Tensor, correlation: Tensor, noise: Tensor) -> Tensor:
    """[batch, rx, unknown] for unknowns of unit variance, from the correlation [batch, unknown, rx]."""
    rounding = 1e-15 * gram.diagonal(0, 1, 2).real.amax(-1)
    return solve_loaded(gram, noise.flatten() + rounding, correlation).mT


def _static_equations(samples: Tensor, signal: Tensor, paths: Tensor) -> tuple[Tensor, Tensor]:
    """The normal equations from the signal's correlations at the few lags that the taps have."""
    span = paths.shape[-1]
    size = 2 ** math.ceil(math.log2(samples.shape[-1] + span))
    sent = torch.fft.fft(signal, size)
    lags = torch.fft.ifft(sent.conj()[:, :, None] * sent[:, None])
    lags = torch.cat([lags[..., :span], lags[..., size - span :]], -1)
    shapes = torch.fft.fft(paths, 2 * span)[:, None]
    filtered = torch.fft.ifft(torch.fft.fft(lags)[..., None, :] * shapes)[..., :span]
    gram = torch.einsum("bspl,bstql->bsptq", paths.conj(), filtered).flatten(3).flatten(1, 2)
    echoes = torch.fft.ifft(torch.fft.fft(samples, size)[:, :, None] * sent.conj()[:, None])[..., :span]
    return gram, torch.einsum("btpl,brtl->btpr", paths.conj(), echoes).flatten(1, 2)


def _time_varying_equations(samples: Tensor, signal: Tensor, paths: Tensor, functions: Tensor) -> tuple[Tensor, Tensor]:
    """The normal equations of regressors that are each the signal through one path, times one function of time."""
    time = samples.shape[-1]
    size = 2 ** math.ceil(math.log2(time))
    delayed = torch.fft.ifft(torch.fft.fft(signal, size)[:, :, None] * torch.fft.fft(paths, size))[..., :time]
    gram = correlation = samples.new_zeros(())
    step = max(256, BLOCK // (delayed[..., 0].numel() * functions.shape[2]))
    for echo, function, received in zip(*(x.split(step, -1) for x in (delayed, functions, samples)), strict=True):
        regressors = (echo[:, :, :, None] * function[:, :, None]).flatten(1, 3).mT
        gram, correlation = gram + regressors.mH @ regressors, correlation + regressors.mH @ received.mT
    return gram, correlation


def _doppler(truth: Transmission, sample_rate: float) -> Tensor:
    """[batch, tx or 1], in cycles per sample. For taps of your own, what a Jakes spectrum of their RMS shift has."""
    if truth.users is not None:
        return truth.users.doppler_hz.double() / sample_rate
    if truth.doppler_hz is not None:
        return truth.doppler_hz.double()[:, None] / sample_rate
    filters, gains = truth.multipath.filters.to(torch.complex128), truth.multipath.gains
    assert gains is not None
    gains, overlaps = gains.to(filters.dtype), filters.conj() @ filters.mT
    level, slope = ((overlaps * (x.conj() @ x.mT)).real.flatten(1).sum(1) / x.shape[-1] for x in (gains, gains.diff()))
    return (2 * slope / level.clamp_min(1e-300)).clamp_min(0).sqrt()[:, None] / (2 * math.pi)
