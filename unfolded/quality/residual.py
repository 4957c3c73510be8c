"""How much of the received samples an estimate leaves unexplained. It needs no knowledge of what was sent."""

import torch
from torch import Tensor

from unfolded.link.propagation import convolve, mix
from unfolded.quality.estimate import Estimate
from unfolded.quality.measures import steadied_grid
from unfolded.tensors import power, tiny


def relative_residual(estimate: Estimate, samples: Tensor, soft: bool = False) -> Tensor:
    """[batch]: the power of the residual over that of the samples, both on the active subcarriers.

    The decisions go through the estimate's taps if it has any, and else through one tap per subcarrier. With `soft`
    the result is the expectation over the symbols' posterior.
    """
    frame, waveform = estimate.frame, estimate.frame.waveform
    level = samples.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(samples.dtype).tiny)
    samples, channel = samples / level, estimate.channel / level[..., None]
    grid = steadied_grid(estimate, samples)

    if soft:
        mean, variance = frame.constellation.posterior(estimate.equalized, estimate.variance)
        mean, variance = frame.with_unknown(mean, variance, estimate.equalized, estimate.variance)
        symbols = frame.with_pilots(mean, mean)
        missing = (variance * frame.data_weight(like=variance)).sum(-1) * (1 + waveform.leakage)
    else:
        symbols, missing = estimate.symbols, torch.zeros_like(channel.real[:, 0])
    if estimate.taps is None:
        predicted = mix(channel[..., None], waveform.virtual_symbols(symbols, "exact"))
    else:
        signal = convolve(waveform.modulate(symbols), estimate.taps / level[..., None])
        predicted = waveform.demodulate(signal, frame.symbols)

    active = frame.active_weight(like=grid)
    residual = power(grid - predicted).sum(-1) + mix(power(channel), missing)
    return (residual * active).sum((1, 2)) / ((power(grid).sum(-1) * active).sum((1, 2)) + tiny(grid))
