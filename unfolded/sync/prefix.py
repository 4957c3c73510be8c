"""CFO and timing from the cyclic prefix, which need neither the symbols nor the channel."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.link import Frame
from unfolded.tensors import phasor, power, tiny

LEAST_PAIRS = 64  # repeated samples in a frame; fewer give no useful CFO estimate
NARROW = 0.3  # the active share of the FFT below which a prefix has too few independent samples to rely on
CORRUPTED = 3.0  # times the mismatch of the cleanest pair


def has_useful_prefix(frame: Frame) -> bool:
    return frame.waveform.prefix * (frame.symbols // frame.waveform.block) >= LEAST_PAIRS


def is_narrow(frame: Frame) -> bool:
    return bool(frame.active.sum() < NARROW * frame.waveform.fft_size)


def prefix_correlation(frame: Frame, samples: Tensor) -> Tensor:
    """Complex [batch], γ: up to a constant, the log-likelihood of a CFO ν is Re{γ·exp(−j2πν·block)}.

    The channel delays the repeated samples, so they are looked for wherever they correlate best.
    """
    waveform = frame.waveform
    body, blocks = waveform.block * waveform.fft_size, frame.symbols // waveform.block
    samples = waveform.evened(samples, frame.symbols)
    products = (samples[..., body:] * samples[..., :-body].conj()).sum(1)
    folded = pad(products, (0, body)).unflatten(-1, (blocks, -1)).sum(1)
    windows = torch.cat([folded, folded[:, : waveform.prefix - 1]], dim=-1).unfold(-1, waveform.prefix, 1).sum(-1)
    best = windows.gather(1, power(windows).argmax(-1, keepdim=True))[:, 0]
    level = power(samples).mean((1, 2)) + tiny(samples)
    similarity = (best.abs() / (level * samples.shape[1] * blocks * waveform.prefix)).clamp_max(0.9)
    return best * (2 * similarity / (1 - similarity.square()) / level)


def repair_late_timing(frame: Frame, samples: Tensor) -> Tensor:
    """Late timing puts ISI from the next symbol into the end of each: replace those samples by the prefix's.

    Unlike moving the window, this leaves the channel as it is.
    """
    prefix, blocks = frame.waveform.prefix, frame.symbols // frame.waveform.block
    rows = frame.waveform.evened(samples, frame.symbols).unflatten(-1, (blocks, -1))
    turn = phasor(prefix_correlation(frame, samples.detach()).angle())[:, None, None, None]
    copies, ends = rows[..., :prefix] * turn, rows[..., -prefix:]
    mismatch = power((ends - copies).detach()).mean((1, 2))
    least, cleanest = mismatch.min(-1, keepdim=True)
    corrupted = (torch.arange(prefix, device=samples.device) > cleanest) & (mismatch > CORRUPTED * least + 1e-3)
    rows = torch.cat([rows[..., :-prefix], torch.where(corrupted[:, None, None], copies, ends)], dim=-1)
    return samples.index_copy(-1, frame.waveform.even_places(frame.symbols, like=samples), rows.flatten(-2))
