"""What is counted of each frame that a receiver decodes."""

import math

import torch
from torch import Tensor, nn

from unfolded.link import LDPC, Transmission
from unfolded.link.metrics import channel_error
from unfolded.quality.diagnostics import warn_of_misfit
from unfolded.receivers import Bound, Receiver
from unfolded.receivers.ambiguity import resolve_ambiguity
from unfolded.receivers.own import OwnEstimate


def measure(receiver: nn.Module, sent: Transmission, calibration: bool, code: LDPC | None) -> Tensor:
    """[frame, measure], as `Tally` takes them. A receiver that gives no channel has NaN for its NMSE."""
    estimate = receiver(sent if isinstance(receiver, Bound) else sent.samples)
    if not isinstance(receiver, Bound) and not isinstance(estimate, OwnEstimate):
        if not (sent.samples.is_cpu and isinstance(receiver, Receiver) and not receiver.static):  # else it has looked
            warn_of_misfit(estimate, sent.samples)
        if not estimate.frame.pilots.any():
            estimate = resolve_ambiguity(estimate, sent.channel)
    wrong = (estimate.bits ^ sent.bits).unflatten(1, (estimate.frame.streams, -1)).sum(2, dtype=torch.int32).T
    blank = torch.full_like(sent.noise_variance, math.nan)
    error = blank if estimate.channel is None else channel_error(estimate.frame, estimate, sent)
    predicted = torch.sigmoid(-estimate.llr.abs()).sum(1) if calibration else blank
    measures = (wrong.sum(0), error, estimate.iterations, predicted, *(wrong if len(wrong) > 1 else ()))
    if code is not None and sent.message is not None:
        measures += _decoding_errors(code, estimate.llr, sent.message)
    return torch.stack([values.double() for values in measures], dim=1)


def _decoding_errors(code: LDPC, llr: Tensor, message: Tensor) -> tuple[Tensor, ...]:
    """Lost codewords and wrong message bits, each [frame]: in all, and then of each user if there are several."""
    wrong = (code.decode(llr) ^ message).unflatten(1, (code.frame.streams, -1, code.k)).sum(3)
    each = torch.stack([(wrong > 0).sum(2), wrong.sum(2)], -1)
    return (*each.sum(1).T, *(each.flatten(1).T if code.frame.streams > 1 else ()))
