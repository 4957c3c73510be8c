"""Holding the variance that the channel model predicts against what the symbols show."""

from dataclasses import replace

import torch
from torch import nn

from unfolded.layers.adaptive.correction import Correction
from unfolded.layers.adaptive.network import Network
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.bins import local_mean, nearby_mean
from unfolded.layers.parameters import Bounded
from unfolded.layers.state import State, floored

FEATURES, OUTPUTS = 7, 2


class Reliability(nn.Module):
    """Scale the two parts of each symbol's variance: that of the noise, and that of the channel's error.

    The model's variance is a mean over channels. One symbol's error is a single draw, shared by its subcarriers, and
    may be far above or below it. With ρ the channel's share of the variance, and S the symbol's mean squared distance
    from the constellation over that variance,

        variance ← variance · ((1 − ρ)·exp(a) + ρ·κ),  κ = (error_factor + max(S − tolerance, 0)/ρ)·exp(b)

    The `network` gives a and b, which start at zero. The factor is at least `local_factor` times the S of a point's
    neighbours, which holds what the model leaves out at some subcarriers only.

    Args:
        correction: a further factor on κ, from weights of format version 1.
        teaches: has no effect, as every layer's gradient now reaches the weights.
    """

    def __init__(
        self,
        correction: Correction | None = None,
        teaches: bool = False,
        network: Network | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.correction, self.network = correction, network
        self.error_factor = Bounded("error factor", 1.0, 1 / 32, 32, learnable)
        self.local_factor = Bounded("local factor", 0.8, 0.1, 4, learnable)
        self.tolerance = Bounded("tolerance", 1.2, 0.5, 4, learnable)

    def forward(self, state: State) -> State:
        frame, model, variance = state.frame, state.model_of(AdaptiveTaps), floored(state.equalized_variance)
        payload, noise, uncertainty = (
            frame.payload_weight(like=variance),
            state.noise.view(-1, 1, 1, 1),
            model.uncertainty(),
        )
        # Behind a precoder, any stream may show any antenna's error.
        earlier = model.surprise if model.surprise.shape[1] == frame.tx else model.surprise.mean(1, keepdim=True)
        share = uncertainty / (uncertainty + noise)
        weight, count = payload / variance, payload.sum(0).clamp_min(1)
        distance = frame.constellation.squared_distance(state.equalized)
        distance = distance * (weight / frame.constellation.axes)
        scatter = distance.sum(-2, keepdim=True) / count
        surprise = self.error_factor() + (local_mean(scatter, 0, 1) - self.tolerance()).relu() / (share + 0.05)
        of_noise = 1 - share
        if self.network is not None:
            snr = weight.sum(-2, keepdim=True) * (frame.constellation.step**2 / count)
            step = noise.new_full((), frame.constellation.step**2)
            ratios = scatter, share, snr, uncertainty / (model.level + noise), model.reach, step, earlier
            features = (torch.cat(torch.broadcast_tensors(*ratios), 2) + 0.01).log()
            factors = self.network(features.flatten(0, 1)).exp().unflatten(0, features.shape[:2]).chunk(2, 2)
            of_noise, surprise = of_noise * factors[0], surprise * factors[1]
        if self.correction is not None and len(self.correction.weights):
            surprise = surprise * self.correction(state.replace(model=replace(model, surprise=surprise)))
        factor = torch.addcmul(of_noise, share, surprise)
        variance = variance * torch.maximum(factor, nearby_mean(distance) * self.local_factor())
        if earlier is not model.surprise:
            surprise = surprise.mean(1, keepdim=True).expand_as(model.surprise)
        return state.replace(model=replace(model, surprise=surprise), equalized_variance=variance)


class LocalScatterFloor(nn.Module):
    """Raise the variance around each point to what the symbols' scatter shows."""

    def forward(self, state: State) -> State:
        frame, variance = state.frame, floored(state.equalized_variance)
        payload = frame.payload_weight(like=variance)
        scatter = (
            frame.constellation.squared_distance(state.equalized) * payload / (frame.constellation.axes * variance)
        )
        excess = (local_mean(scatter, 2, 3) / (local_mean(payload, 2, 3) + 1e-6)).clamp_min(1)
        return state.replace(equalized_variance=variance * excess)
