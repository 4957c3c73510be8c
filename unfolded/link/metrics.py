"""The measure of a channel estimate, which training and evaluation share."""

from typing import Any

from torch import Tensor

from unfolded.link.frame import Frame
from unfolded.link.transmission import Transmission
from unfolded.tensors import power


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
    """The NMSE [batch] of an estimate: over time if it or the truth moves. Of an estimate only `channel` is needed."""
    estimated = getattr(
        estimate, "moving_channel" if hasattr(estimate, "moving_channel") else "channel_over_time", None
    )
    true = truth.channel if truth.moving_channel is None else truth.moving_channel
    return nmse(frame, estimate.channel if estimated is None else estimated, true)
