"""What a frame without pilots leaves open, and its removal for scoring."""

import dataclasses

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate
from unfolded.tensors import as_complex


def describe_ambiguity(frame: Frame) -> str:
    turn = "a sign" if frame.constellation.axes == 1 else "a multiple of 90 degrees"
    return f"without pilots, the channel and the symbols of each subcarrier are known only up to {turn}"


def resolve_ambiguity(estimate: Estimate, true_channel: Tensor) -> Estimate:
    """Turn each subcarrier by the symmetry of the constellation that brings its channel closest to the true one.

    That is a sign for OQAM and BPSK, and a multiple of 90° for QAM. Errors of magnitude and the rest of the phase
    error stay, and count against the receiver. This sees the truth, so it is for scoring only.

    Args:
        true_channel: complex [batch, rx, 1, subcarrier].
    """
    channel, true_channel = estimate.channel, as_complex(true_channel)
    if estimate.frame.tx > 1:
        raise UnfoldedError("several streams without pilots cannot be told apart for scoring: add pilots, or use tx=1")
    if true_channel.shape != channel.shape:
        raise UnfoldedError(f"the true channel must be {list(channel.shape)}, not {list(true_channel.shape)}")
    overlap = (_levelled(true_channel.to(channel)) * _levelled(channel).conj()).sum(1)
    turn = torch.ones_like(overlap.real).copysign(overlap.real)
    if estimate.frame.constellation.axes == 2:
        quarter = 1j * torch.ones_like(turn).copysign(overlap.imag)
        turn = torch.where(overlap.imag.abs() > overlap.real.abs(), quarter, turn)
    equalized = estimate.equalized * turn.conj()[..., None]
    return dataclasses.replace(estimate, channel=channel * turn[:, None], equalized=equalized, taps=None)


def _levelled(channel: Tensor) -> Tensor:
    """Each frame at a peak of one, so that products stay in range at any scale."""
    return channel / channel.abs().amax((1, 2, 3), keepdim=True).clamp_min(torch.finfo(channel.dtype).eps ** 5)
