"""What is counted of each frame that a receiver decodes."""

import math
import warnings

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedWarning
from unfolded.link import LDPC, Transmission
from unfolded.link.metrics import channel_error, information
from unfolded.quality.diagnose import diagnose
from unfolded.receivers import Bound, Estimate, Receiver
from unfolded.receivers.ambiguity import resolve_ambiguity
from unfolded.receivers.custom import OwnEstimate
from unfolded.tensors import power

JUDGED, DISTRUSTED = 32, 0.25  # frames that are looked at, and the share of them that is many
CLEAR = 10.0  # the squared half-distance over the noise, from which on noise alone spoils no frame


def measure(receiver: nn.Module, sent: Transmission, calibration: bool, code: LDPC | None, judged: str = "") -> Tensor:
    """[frame, measure], as `Tally` takes them. A receiver that gives no channel has NaN for its NMSE.

    With a name as `judged`, it runs `diagnose`, and warns if the receiver does not trust many of the first frames.
    """
    if isinstance(receiver, Receiver):
        receiver._first_call.due = False  # the warning is given here, with the receiver's name
    estimate = receiver(sent if isinstance(receiver, Bound) else sent.samples)
    if judged and estimate.llr.isnan().any():
        message = f"{judged} returns NaN among its LLRs, which count as bits of 0: look for a division by zero in it"
        warnings.warn(message, UnfoldedWarning, stacklevel=1)
    if not isinstance(receiver, Bound) and not isinstance(estimate, OwnEstimate):
        if judged:
            diagnose(estimate, sent.samples, judged)
        if not estimate.frame.pilots.any():
            estimate = resolve_ambiguity(estimate, sent.channel)
        elif judged:
            _warn_of_distrust(judged, estimate, sent)
    llr, users = estimate.llr, (estimate.frame.streams, -1)
    counts = [
        (estimate.bits ^ sent.bits).unflatten(1, users).sum(2, dtype=torch.int32),
        information(llr, sent.bits).unflatten(1, users).sum(2),
    ]
    if code is not None and sent.message is not None:
        wrong = (code.decode(llr) ^ sent.message).unflatten(1, (*users, code.k)).sum(3)
        counts += [(wrong > 0).sum(2), wrong.sum(2)]
    each = torch.stack([values.double() for values in counts], -1)  # [frame, user, count]
    blank = torch.full_like(sent.noise_variance, math.nan)
    error = blank if estimate.channel is None else channel_error(estimate.frame, estimate, sent)
    predicted = torch.sigmoid(-llr.abs()).sum(1) if calibration else blank
    return torch.cat([torch.stack([error.double(), estimate.iterations, predicted], 1), each.flatten(1)], 1)


def _warn_of_distrust(name: str, estimate: Estimate, sent: Transmission) -> None:
    """Only where the noise is too weak to explain it: no receiver trusts the low end of a curve."""
    rows = torch.arange(min(JUDGED, len(sent.bits)), device=sent.bits.device)
    level = power(sent.samples[rows]).mean((1, 2)) * estimate.frame.constellation.step**2
    clear = rows[level > CLEAR * estimate.frame.streams * sent.noise_variance[rows]]
    if len(clear) and (~estimate.select(clear).trusted).sum() > DISTRUSTED * len(rows):
        warnings.warn(
            f"{name} does not trust many of its frames, though the SNR is enough for them, and its errors there are "
            "not those of noise: see estimate.verdict, or try more pilots, more antennas or another receiver",
            UnfoldedWarning,
            stacklevel=1,
        )
