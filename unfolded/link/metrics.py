"""How good an estimate is: the NMSE of its channel, and the information in its LLRs."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded.link.frame import Frame
from unfolded.link.transmission import Transmission
from unfolded.tensors import phasor, power

MAX_LLR = 100.0  # as in PyTorch's `BCELoss`; one infinite LLR of the wrong sign would take the rate to −∞
SURE_LLR = 40.0  # a right one tells no more in double precision, and would make slow denormal numbers


def information(llr: Tensor, bits: Tensor) -> Tensor:
    """1 − log₂(1 + exp(∓LLR)) of each bit: one less its cross-entropy. NaN tells nothing, like an LLR of zero.

    Its mean is a rate that bit-wise decoding achieves. With exact LLRs it is the BICM capacity.
    """
    against = bits.to(llr.dtype, copy=True).mul_(-2).add_(1).mul_(llr).nan_to_num_().clamp_(-SURE_LLR, MAX_LLR)
    return softplus(against).div_(-math.log(2)).add_(1)


def time_bandwidth(frame: Frame) -> float:
    """T·B in s·Hz: all of a frame's samples, with prefixes and filter tails, over all subcarriers, with the guards."""
    return frame.length * frame.subcarriers / frame.waveform.fft_size


def nmse(frame: Frame, estimated: Tensor, true: Tensor) -> Tensor:
    """‖H − Ĥ‖²/‖H‖² of each frame on its active subcarriers: [batch, rx, tx, subcarrier] to [batch].

    Either may have a last axis of symbols, along which the other is then repeated.
    """
    active = frame.active_weight(like=true)
    if max(estimated.ndim, true.ndim) == 4:
        return (power(estimated - true) * active).sum((1, 2, 3)) / (power(true) * active).sum((1, 2, 3))
    estimated, true = (channel if channel.ndim == 5 else channel[..., None] for channel in (estimated, true))
    error, energy = (power(channel).mean(-1) * active for channel in (estimated - true, true))
    return error.sum((1, 2, 3)) / energy.sum((1, 2, 3))


def channel_error(frame: Frame, estimate: Any, truth: Transmission) -> Tensor:
    """The NMSE [batch], over time if the estimate or the truth is time-varying. Only `channel` is required."""
    true = truth.channel if truth.moving_channel is None else truth.moving_channel
    return nmse(frame, comparable_channel(frame, estimate, truth), true)


def comparable_channel(frame: Frame, estimate: Any, truth: Transmission) -> Tensor:
    """The estimate's channel, for each symbol if it is time-varying."""
    name = "moving_channel" if hasattr(estimate, "moving_channel") else "channel_over_time"
    varying = getattr(estimate, name, None)
    if varying is None or getattr(estimate, "cfo", None) is None:
        return estimate.channel if varying is None else varying
    return varying * _residual_phase(frame, estimate, truth)[:, None, None, None]


def _residual_phase(frame: Frame, estimate: Any, truth: Transmission) -> Tensor:
    """[batch, symbol]. Carrier phase and a time-varying channel are not separable, so their product is scored."""
    times = torch.from_numpy(frame.waveform.symbol_times(frame.symbols)).to(truth.cfo)
    angle = (estimate.cfo - truth.cfo)[:, None] * times * (2 * math.pi / frame.waveform.fft_size)
    if getattr(estimate, "phase", None) is not None:
        angle = angle + estimate.phase
    if truth.radio is not None and truth.radio.phase is not None:
        angle = angle - truth.radio.phase[:, times.long()]
    return phasor(angle)
