"""Losses. Each is scaled so that frames at every SNR contribute."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from unfolded.link import Transmission
from unfolded.link.metrics import channel_error, comparable_channel
from unfolded.quality.residual import relative_residual
from unfolded.receivers import Estimate
from unfolded.receivers.custom import OwnEstimate
from unfolded.tensors import power

BIT_WEIGHT = 25.0  # with less, training trades bit errors for NMSE
LOG_BIT_WEIGHT = 5.0  # the same where both are logarithms: a decibel of NMSE is then worth 2% of the cross-entropy
LEAST_ENTROPY = 1.5e-3  # nats per bit: below this the logarithm turns linear, which keeps large LLRs calibrated
QUANTILE = 0.75
NOISE_KNEE = 0.03  # above 15 dB the weight of the bits stops rising


def has_channel(estimate: Estimate) -> bool:
    return not isinstance(estimate, OwnEstimate) or estimate.has_channel


def channel_loss(estimate: Estimate, truth: Transmission) -> Tensor:
    """The log of the mean NMSE within groups of frames of similar SNR, so that bad frames count in full."""
    errors, variance = channel_error(estimate.frame, estimate, truth), estimate.channel_variance
    if variance is not None:  # the root lets a frame that lost track count, without its noisy gradient dominating
        relative = ((errors + 1e-9) / (truth.noise_variance + 1e-6)).sqrt()
        return relative.mean().log() + variance_loss(estimate, variance, truth)
    groups = errors[truth.noise_variance.argsort()].split(8)
    return torch.stack([(group.mean() + 1e-9).log() for group in groups]).mean()


def variance_loss(estimate: Estimate, variance: Tensor, truth: Transmission) -> Tensor:
    """Quantile regression of each symbol's channel error, in logarithms, so that a lost frame is one outlier.

    The weight peaks where the error is neither negligible nor total, since there it sets the reliability weights.
    """
    frame, true = estimate.frame, truth.channel_over_time
    active = frame.active_weight(like=variance)[:, None]
    estimated = comparable_channel(frame, estimate, truth).detach()
    error, claimed, level = (
        (values * active).sum(-2) + 1e-12
        for values in (power(estimated - true).mean(1), variance, power(true).mean((1, 4))[..., None])
    )
    excess, share = (error / claimed).log(), (claimed / level / frame.constellation.step**2).detach()
    weight = share / (share + 0.01) / (1 + share.square()) + 0.05
    return (weight * torch.maximum(QUANTILE * excess, (QUANTILE - 1) * excess)).sum() / weight.sum()


def bit_loss(estimate: Estimate, truth: Transmission) -> Tensor:
    """Cross-entropy. Its weight depends on the SNR but not on the errors, so calibrated LLRs still minimise it.

    Decision-directed tracking can fail at any SNR, so with it the loss is the log of each frame's cross-entropy.
    """
    entropy = binary_cross_entropy_with_logits(estimate.llr, truth.bits.to(estimate.llr.dtype), reduction="none")
    if estimate.channel_variance is not None:
        return LOG_BIT_WEIGHT * (entropy.mean(1) + LEAST_ENTROPY).log().mean()
    return BIT_WEIGHT * (entropy.mean(1) / (truth.noise_variance + NOISE_KNEE)).mean()


def residual_loss(estimate: Estimate, samples: Tensor) -> Tensor:
    """The negative evidence lower bound per sample: the log of the expected residual, plus the bits' information.

    The residual alone would reward hard decisions, right or wrong.
    """
    frame, certainty = estimate.frame, estimate.llr.abs()
    entropy = (softplus(-certainty) + certainty * torch.sigmoid(-certainty)).sum(1)
    observed = samples.shape[1] * int(frame.active.sum()) * frame.symbols * frame.constellation.energy
    return ((relative_residual(estimate, samples, soft=True) + 1e-9).log() - entropy / observed).mean()


def layer_loss(name: str, estimate: Estimate, batch: Transmission | Tensor) -> Tensor:
    if isinstance(batch, Tensor):
        return residual_loss(estimate, batch)
    if name == "residual":
        return residual_loss(estimate, batch.samples)
    if name == "nmse":
        return channel_loss(estimate, batch)
    bits = bit_loss(estimate, batch)
    return bits if name == "bce" or not has_channel(estimate) else bits + channel_loss(estimate, batch)


def stack_loss(name: str, estimates: Sequence[Estimate], batch: Transmission | Tensor) -> Tensor:
    """A loss on every layer, so that the stack can be cut after training. The weights rise with the depth squared.

    With a time-varying channel model they double at each layer: rewarding early convergence makes tracking fail.
    """
    time_varying = estimates[-1].channel_variance is not None
    weights = [2.0**depth if time_varying else depth**2 for depth in range(1, len(estimates) + 1)]
    losses = [weight * layer_loss(name, estimate, batch) for weight, estimate in zip(weights, estimates, strict=True)]
    return torch.stack(losses).sum() / sum(weights)
