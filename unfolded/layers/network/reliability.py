"""Variance inflation: correct the variance that the channel model predicts by the scatter that the symbols show."""

import warnings
from dataclasses import replace

import torch
from torch import nn

from unfolded.errors import UnfoldedWarning
from unfolded.layers.bins import local_mean, nearby_mean
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.parameters import Bounded
from unfolded.layers.state import State, floored


class Correction(nn.Module):
    """Has no effect, and is kept for programs that pass one to `Reliability`. It reads as the factor one."""

    def __init__(self, learnable: bool) -> None:
        super().__init__()

    def forward(self, state: State) -> float:
        return 1.0


class Reliability(nn.Module):
    """Inflate the part of each symbol's variance that is due to the channel's error.

    The model's variance is a mean over channels. One symbol's error is a single draw, shared by its subcarriers, and
    may be far above or below it. With ρ the channel's share of the variance, and S the symbol's mean squared distance
    from the constellation over that variance,

        variance ← variance · (1 − ρ + ρ·κ),  κ = error_factor + max(S − tolerance, 0)/ρ

    S and ρ span three symbols. S is a mean of log(1 + distance/outlier), so that a tone on a few subcarriers does not
    pass for a wrong channel. The factor is at least `local_factor` times the S of a point's neighbours.

    Args:
        correction, teaches, network: have no effect.
        neutral: leave the variance as the model predicts it.
    """

    def __init__(
        self,
        correction: Correction | None = None,
        teaches: bool = False,
        network: nn.Module | None = None,
        learnable: bool = False,
        neutral: bool = False,
    ) -> None:
        super().__init__()
        warn_of_network(network)
        self.correction, self._neutral = correction, neutral
        self.error_factor = Bounded("error factor", 1.0, 1 / 32, 32, learnable)
        self.local_factor = Bounded("local factor", 0.8, 0.1, 4, learnable)
        self.outlier = Bounded("outlier", 20, 2, 1000, learnable)
        self.tolerance = Bounded("tolerance", 1.1, 0.5, 4, learnable)

    def forward(self, state: State) -> State:
        if self._neutral:
            return state
        frame, model, variance = state.frame, state.model_of(AdaptiveTaps), floored(state.equalized_variance)
        payload, uncertainty = frame.payload_weight(like=variance), model.uncertainty()
        share = uncertainty / (uncertainty + state.noise.view(-1, 1, 1, 1))
        weight, count = payload / variance, payload.sum(0).clamp_min(1)
        distance = frame.constellation.squared_distance(state.equalized)
        distance = distance * (weight / frame.constellation.axes)
        scatter = ((distance / self.outlier()).log1p().sum(-2, keepdim=True) / count).expm1() * self.outlier()
        usual = local_mean((share * payload).sum(-2, keepdim=True) / count, 0, 1)
        inflation = self.error_factor() + (local_mean(scatter, 0, 1) - self.tolerance()).relu() / (usual + 0.05)
        factor = torch.addcmul(1 - share, share, inflation)
        variance = variance * torch.maximum(factor, nearby_mean(distance) * self.local_factor())
        if model.inflation.shape[1] != frame.tx:  # behind a precoder, any stream may show any antenna's error
            inflation = inflation.mean(1, keepdim=True).expand_as(model.inflation)
        return state.replace(model=replace(model, inflation=inflation), equalized_variance=variance)


class LocalScatterFloor(nn.Module):
    """variance ← variance·max(1, the mean nearby of the squared distance from the constellation over the variance)."""

    def forward(self, state: State) -> State:
        frame, variance = state.frame, floored(state.equalized_variance)
        payload = frame.payload_weight(like=variance)
        scatter = (
            frame.constellation.squared_distance(state.equalized) * payload / (frame.constellation.axes * variance)
        )
        excess = (local_mean(scatter, 2, 3) / (local_mean(payload, 2, 3) + 1e-6)).clamp_min(1)
        return state.replace(equalized_variance=variance * excess)


def warn_of_network(network: nn.Module | None) -> None:
    if network is not None:
        message = "network= has no effect, as no step has a learned rule: pass yours as denoiser= or detector="
        warnings.warn(message, UnfoldedWarning, stacklevel=3)
