"""Decoding a frame again on one tap per subcarrier, where the convolution does not seem to hold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from unfolded.layers import State
from unfolded.layers.adaptive import AdaptiveTaps
from unfolded.link.propagation import mix
from unfolded.receivers.estimate import Estimate
from unfolded.tensors import map_tensors, power, tiny

MATTERS = 0.05  # of the noise: two models that differ by less decode alike
CONFIRMED = 0.8  # of the interference that the convolution predicts must be there
UNEVEN = 2.0  # times the noise, on one subcarrier
MARGIN = 0.1  # by which the one-tap model's decisions must fit better
UNSURE, UNSURE_SHARE = 0.6, 0.5  # squared half-distances of variance, and the share of the points that may have it
OVERFIT = 4.0  # and more in a short frame, whose noise a tap for each subcarrier fits too


@torch.no_grad()
def doubts_convolution(state: State) -> Tensor | None:
    """bool [batch]: whether the interference that the taps predict is large, and is not as in the samples.

    A transmitter that windows its symbols, shifts them cyclically or counts phase from elsewhere still has one tap
    per subcarrier, but not the delays that those taps suggest.
    """
    model = state.model
    if not isinstance(model, AdaptiveTaps) or state.samples is None:
        return None
    weight = state.frame.active_weight(like=state.noise)[:, None]
    plain = state.grid - mix(model.gain, model.virtual)
    exact = model.residual_grid(state)
    predicted = plain - exact
    energy, found, left = (
        (values * weight).mean((1, 3)) for values in (power(predicted), (plain * predicted.conj()).real, power(exact))
    )
    absent = (found.sum(1) < CONFIRMED * energy.sum(1)) & (energy.sum(1) > MATTERS * state.noise * weight.sum())
    looks = state.grid.shape[1] * state.frame.symbols / (2 if state.frame.waveform.real else 1)
    uneven = left.amax(1) > (UNEVEN + 8 / looks**0.5) * state.noise * state.frame.waveform.noise_gain
    return absent | (uneven & (energy.amax(1) > state.noise))


def with_second_opinions(
    estimate: Estimate, acquired: State, solvers: Sequence[Callable[[State], Estimate]]
) -> Estimate:
    """Let the solvers decode the grid of the doubted and the untrusted frames, and keep each frame's best result.

    A frame that seems to hold only noise gets just the last and cheapest, and keeps that only if it finds a signal.
    """
    if estimate.one_tap is None or estimate.one_tap.is_meta:
        return estimate
    lost = untrusted(estimate)
    doubted = estimate.one_tap | lost.masked_scatter(lost, _has_signal(estimate.select(lost.nonzero()[:, 0])))
    unproven, estimate = estimate.one_tap, replace(estimate, one_tap=torch.zeros_like(estimate.one_tap))
    for index, solve in enumerate(solvers):
        rows = (doubted | lost if index and index == len(solvers) - 1 else doubted).nonzero()[:, 0]
        if not len(rows):
            continue
        ours, theirs = estimate.select(rows), solve(acquired.select(rows).replace(samples=None))
        # A convolution that is in doubt has no head start over the same taps on the grid.
        level = unproven[rows] & (theirs.moving_channel is not None)
        fits = _fit(theirs) > _fit(ours) + ~level * (MARGIN + OVERFIT / estimate.frame.symbols)
        # Scatter is what the fits compare, and one that follows the noise passes the verdict sooner.
        scattered = torch.from_numpy(ours.verdict.scattered).to(fits.device)
        better = torch.where((theirs.trusted == ours.trusted) | scattered, fits, theirs.trusted)
        if ours.joint_llr is not None:  # joint decisions are far better than their linear estimates look
            better = better & (_expected_errors(theirs) < _expected_errors(ours))
        better = (better & (doubted[rows] | _has_signal(theirs))).nonzero()[:, 0]
        if len(better):
            estimate = map_tensors(partial(_put, rows[better]), estimate, _completed(theirs).select(better))
    return estimate


def untrusted(estimate: Estimate) -> Tensor:
    """bool [batch]. A still frame with sure decisions passes unjudged: its verdict would cost as much as it did."""
    frame = estimate.frame
    payload = frame.payload_weight(like=estimate.noise_variance)
    unsure = ((estimate.variance > UNSURE * frame.constellation.step**2) * payload).mean(1).sum((1, 2))
    suspect = ~(unsure <= UNSURE_SHARE * payload.sum())
    rows = (suspect if estimate.doppler_hz is None else suspect | (estimate.doppler_hz != 0)).nonzero()[:, 0]
    return suspect.index_copy(0, rows, ~estimate.select(rows).trusted) if len(rows) else suspect


def _put(rows: Tensor, values: Tensor, others: Tensor | None) -> Tensor:
    """What the other estimate lacks, such as a Doppler shift, is zero."""
    if others is None:
        return values.index_fill(0, rows, 0)
    return values.index_copy(0, rows, others.expand(-1, *values.shape[1:]))


def _completed(estimate: Estimate) -> Estimate:
    variance = estimate.channel_variance
    if variance is None:
        variance = (estimate.noise_variance / estimate.frame.symbols)[:, None, None, None]
    marks = torch.ones_like(estimate.iterations, dtype=torch.bool)
    estimate = replace(estimate, joint_llr=estimate.llr)  # where ours has them, the bits follow these
    return replace(estimate, moving_channel=estimate.channel_over_time, channel_variance=variance, one_tap=marks)


def _expected_errors(estimate: Estimate) -> Tensor:
    return torch.sigmoid(-estimate.llr.detach().nan_to_num().abs()).sum(1)


def _has_signal(estimate: Estimate) -> Tensor:
    """Below 10 dB, noise explains a poor frame better than any fault of the model."""
    active = estimate.frame.active_weight(like=estimate.noise_variance)
    gain = (power(estimate.channel_over_time).mean((1, 4)).sum(1) * active).sum(-1) / active.sum()
    return gain > 10 * estimate.noise_variance


def _fit(estimate: Estimate) -> Tensor:
    """[batch]: how well the payload lies on the constellation. Points near a boundary count most, as errors do."""
    payload = estimate.frame.payload(estimate.equalized.detach())
    error = power(payload - estimate.frame.constellation.decide(payload)).clamp_max(
        estimate.frame.constellation.step**2
    )
    return -((error / estimate.frame.constellation.step**2).pow(3).mean(1) + tiny(error)).log()
