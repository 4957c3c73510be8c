"""Holding the variance that the channel model predicts against what the symbols show."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded.layers.adaptive.network import Correction
from unfolded.layers.adaptive.slope import slope_of
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.bins import local_mean, sampled_rows
from unfolded.layers.state import State, floored
from unfolded.link import Frame
from unfolded.tensors import power, tiny

SCORING_STEPS = 2
PRIOR_POINTS = 2.0  # how many sure points the model's own word is worth
LEAST_SCALE = 0.4  # decisions that are all wrong alike can look right
CHANCE = 6.0  # scatter within this many times the root of the points' number may be noise


class Reliability(nn.Module):
    """Scale the channel's share of each symbol's variance.

    The model's variance is a mean over channels. One symbol's error is a single draw, shared by its subcarriers, and
    may be far above or below it.

    Args:
        teaches: let gradients reach the correction. Only the readout does: a loss there asks for an honest
            variance, where one through the fit would reward any decision that is admitted sooner.
    """

    def __init__(self, correction: Correction, teaches: bool = False) -> None:
        super().__init__()
        self.correction, self.teaches = correction, teaches

    def forward(self, state: State) -> State:
        frame, model, variance = state.frame, state.model_of(AdaptiveTaps), floored(state.equalized_variance)
        uncertainty = model.uncertainty()
        of_channel = variance * uncertainty / (uncertainty + state.noise[:, None, None, None])
        of_noise = floored(variance - of_channel)
        surprise = _likeliest_scale(frame, state.equalized, of_noise, of_channel, state.prior)
        with torch.set_grad_enabled(self.teaches and torch.is_grad_enabled()):
            surprise = surprise * self.correction(state.replace(model=replace(model, surprise=surprise)))
        variance = of_noise + surprise * of_channel
        variance = variance * _excess_scatter(frame, state.equalized, variance)
        return state.replace(model=replace(model, surprise=surprise), equalized_variance=variance)


class LocalScatterFloor(nn.Module):
    """Raise the variance around each point to what the symbols' scatter shows."""

    def forward(self, state: State) -> State:
        variance = floored(state.equalized_variance)
        return state.replace(equalized_variance=variance * _excess_scatter(state.frame, state.equalized, variance))


def _excess_scatter(frame: Frame, equalized: Tensor, variance: Tensor) -> Tensor:
    constellation, payload = frame.constellation, frame.payload_weight(like=variance)
    scatter = _squared_error(frame, equalized, constellation.decide(equalized)) * payload / variance
    return (local_mean(scatter, 2, 3) / (local_mean(payload, 2, 3) + 1e-6)).clamp_min(1)


@torch.no_grad()
def _likeliest_scale(
    frame: Frame, equalized: Tensor, of_noise: Tensor, of_channel: Tensor, prior: Tensor | None
) -> Tensor:
    """[batch, tx, 1, symbol], by Fisher scoring."""
    constellation, slope, reach = frame.constellation, slope_of(frame.constellation), int(frame.waveform.real)
    rows = sampled_rows(frame.subcarriers)
    payload = frame.payload_weight(like=of_noise)[rows]
    equalized, of_noise, of_channel = (values[:, :, rows] for values in (equalized, of_noise, of_channel))
    prior = None if prior is None else prior[:, :, rows]
    # Scoring takes small steps, so it starts from what the distance to the nearest symbols proves.
    scatter = _squared_error(frame, equalized, constellation.decide(equalized)) / of_noise
    count, beyond, room = (
        local_mean((values * payload).sum(-2, keepdim=True), 0, reach)
        for values in (torch.ones_like(scatter), scatter - 1, of_channel / of_noise)
    )
    scale = ((beyond - CHANCE * count.sqrt()) / (room + tiny(room))).clamp_min(1)
    for _ in range(SCORING_STEPS):
        variance = of_noise + scale * of_channel
        mean, spread = constellation.posterior(equalized, variance, prior)
        misfit = (_squared_error(frame, equalized, mean) + spread / constellation.axes) / variance - 1
        share = scale * of_channel / variance * payload
        score, information = (
            local_mean(values.sum(2, keepdim=True), 0, reach)
            for values in (share * misfit, (share * (1 - slope(variance, prior))).square())
        )
        scale = scale * (1 + score / (information + PRIOR_POINTS)).clamp(0.25, 6)
    return scale.clamp_min(LEAST_SCALE)


def _squared_error(frame: Frame, equalized: Tensor, symbols: Tensor) -> Tensor:
    """On one real axis."""
    error = equalized - symbols
    return power(error) / 2 if frame.constellation.axes == 2 else error.real.square()
