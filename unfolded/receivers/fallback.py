"""Decoding a frame again on one tap per subcarrier, where the convolution does not seem to hold."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfolded.layers import State
from unfolded.layers.adaptive import AdaptiveTaps
from unfolded.link.propagation import mix
from unfolded.receivers.estimate import Estimate
from unfolded.tensors import map_tensors, power, tiny

MATTERS = 0.05  # of the noise: two models that differ by less decode alike
CONFIRMED = 0.8  # of the interference that the convolution predicts must be there
MARGIN = 0.02  # by which the one-tap model's decisions must fit better


@torch.no_grad()
def doubts_convolution(state: State) -> Tensor | None:
    """bool [batch]: whether the interference that the taps predict is large, and is not all in the samples.

    A transmitter that windows its symbols, shifts them cyclically or counts phase from elsewhere still has one tap
    per subcarrier, but not the delays that those taps suggest.
    """
    model = state.model
    if not isinstance(model, AdaptiveTaps) or state.samples is None:
        return None
    weight = state.frame.active_weight(like=state.noise)[:, None]
    plain = state.grid - mix(model.gain, model.virtual)
    predicted = plain - model.residual_grid(state)
    energy, found = (
        (values * weight).mean((1, 2, 3)) for values in (power(predicted), (plain * predicted.conj()).real)
    )
    return (energy > MATTERS * state.noise * weight.mean()) & (found < CONFIRMED * energy)


def with_second_opinion(estimate: Estimate, from_grid: Callable[[Tensor], Estimate]) -> Estimate:
    """Decode the doubted and the untrusted frames by `from_grid(rows)`, and keep for each the better result."""
    if estimate.one_tap is None or estimate.one_tap.is_meta:
        return estimate
    doubted, trusted = estimate.one_tap, estimate.trusted
    estimate = replace(estimate, one_tap=torch.zeros_like(doubted))
    rows = (doubted | (~trusted & _has_signal(estimate))).nonzero()[:, 0]
    if not len(rows):
        return estimate
    other = from_grid(rows)
    fits = _fit(other) > _fit(estimate.select(rows)) + MARGIN * ~doubted[rows]
    better = torch.where(other.trusted == trusted[rows], fits, other.trusted).nonzero()[:, 0]
    chosen = replace(other.select(better), one_tap=torch.ones_like(better, dtype=torch.bool))
    return map_tensors(lambda ours, theirs: ours.index_copy(0, rows[better], theirs), estimate, chosen)


def _has_signal(estimate: Estimate) -> Tensor:
    """Below 10 dB, noise explains a poor frame better than any fault of the model."""
    active = estimate.frame.active_weight(like=estimate.noise_variance)
    gain = (power(estimate.channel_over_time).mean((1, 4)).sum(1) * active).sum(-1) / active.sum()
    return gain > 10 * estimate.noise_variance


def _fit(estimate: Estimate) -> Tensor:
    """[batch]: minus the log of the payload's squared distance from the constellation."""
    payload = estimate.frame.payload(estimate.equalized.detach())
    error = power(payload - estimate.frame.constellation.decide(payload)).clamp_max(
        estimate.frame.constellation.step**2
    )
    return -(error.mean(1) + tiny(error)).log()
