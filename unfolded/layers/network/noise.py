"""Estimating the noise's covariance from the residual."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers.network.basis import TapEstimator
from unfolded.layers.network.chains import Chains
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.parameters import Bounded
from unfolded.layers.state import State
from unfolded.layers.whitening import Whitening, over_time
from unfolded.linalg import inverse_root
from unfolded.tensors import energy

STRETCH = 28  # FFT lengths, over which a co-channel interferer is taken to keep its direction
SAMPLES = (40, 128)  # of a covariance, on pilots and on decisions. An estimate from n·rx of them costs 1/n of the SINR.
LEAST_LEFT = 0.2  # of the residual's degrees of freedom, however many the fit takes
UNSETTLED = 10.0  # times the power by which decisions last changed the signal: what may still be wrong in them
PRIOR_SAMPLES = 0.3  # added at the frame's mean level, as a few samples alone can be very weak by chance


class Residual(NamedTuple):
    """The residual of a fit, and how to weigh it. The real tensors are [batch, 1, subcarrier, symbol]."""

    values: Tensor  # e, [batch, rx, subcarrier, symbol]
    weight: Tensor  # how much each point counts
    share: Tensor  # of the noise in the power that is expected there
    own: Tensor  # the power at an antenna of the signal's own errors and leakage
    followed: Tensor | float  # the degrees of freedom that uncertain decisions took
    hidden: tuple[Tensor, Tensor] | None  # H·V of those decisions and that H, [batch, rx, tx, subcarrier, symbol]
    dof: Tensor  # the complex degrees of freedom that the fit took at each antenna, [batch]


class SpatialCovariance(nn.Module):
    """D and W of the `Whitening`: interference rejection combining, as in 3GPP TR 36.829.

    Over a tile of neighbouring subcarriers and a stretch of time, S = Σ (e·eᴴ + H·V·Hᴴ + loading·rx·own·D).
    H·V·Hᴴ puts back what uncertain decisions took out of e. The signal's own errors have a direction too, and must not
    be nulled, so their power loads the diagonal. D⁻¹ is the diagonal of W for the sum of all tiles. With S in units
    of D and at unit mean level, n samples give Ledoit and Wolf's shrinkage

        W ∝ ((1 − ρ)·S + ρ·I)⁻¹,  ρ = min(1, shrinkage·rx²/(n·‖S − I‖²))⁴

    The fourth power lets a strong interferer be nulled deeply. W is scaled so that tr (D·W)² = tr D·W.
    """

    def __init__(self, estimator: TapEstimator, learnable: bool, of_pilots: bool) -> None:
        super().__init__()
        frame = estimator.doppler.frame
        periods = frame.symbols / estimator.redundancy
        counted = frame.sounded_mask if of_pilots else frame.pilot_mask | frame.payload_mask
        self._stretches = 1 if of_pilots else max(1, round(periods / STRETCH))
        self._nulls = "whitening" not in estimator.without and not (of_pilots and frame.superimposed)
        each = counted[frame.active].mean() * periods / self._stretches
        self._group = min(max(1, round(SAMPLES[not of_pilots] / (3 * each))), frame.subcarriers)
        self.loading = Bounded("loading", 0.06 if of_pilots else 0.4, 0.005, 4, learnable)
        self.shrinkage = Bounded("shrinkage", 1.4 if of_pilots else 1.7, 0.7, 3, learnable)

    def forward(self, earlier: Whitening, residual: Residual, chains: Chains, independent: Tensor) -> Whitening:
        """`independent` is the share of the points that are independent samples, [batch, 1, 1, 1]."""
        values, count = residual.values.unsqueeze(2), chains.count.unsqueeze(1)
        weight = (residual.weight * residual.share).unsqueeze(1)
        sides = [values] * 2 if residual.hidden is None else [torch.cat([values, part], 2) for part in residual.hidden]
        sums = self._tiles(torch.cat([weight, weight.square(), weight * residual.own.unsqueeze(1)], 1)).sum(-1, True)
        eye, before = torch.eye(values.shape[1], dtype=weight.dtype, device=weight.device), _column(earlier.chains)
        loading = before * (sums[..., 2:, :] * (count * self.loading()) + 1e-12)
        scatter = self._tiles(sides[0] * weight) @ self._tiles(sides[1]).mH + eye * loading

        live, whole, total = before.sign(), scatter.sum((1, 2), keepdim=True), sums.sum((1, 2), keepdim=True)
        independent = independent.unsqueeze(1) * self._nulls
        unit = (whole.real.diagonal(0, 3, 4).unsqueeze(-1) + 1e-36).rsqrt() * live
        inverse = self._shrunk_inverse(whole * (unit * unit.mT), eye, count, independent * _samples(total))
        precisions = inverse.real.diagonal(0, 3, 4).unsqueeze(-1) * unit.square()
        precisions = precisions * (count / ((_column(chains.power) * precisions).sum(3, keepdim=True) + 1e-30))
        unit = (precisions + (1 - live)).sqrt() * live
        outer, samples = unit * unit.mT, independent * _samples(self._pooled(sums))
        inverse = self._shrunk_inverse(self._pooled(scatter) * outer, eye, count, samples) * live
        gain = inverse.real.diagonal(0, 3, 4).sum(-1) / (energy(inverse, 3, 4) + 1e-30)
        precision = (inverse * (outer * gain[..., None, None])).permute(0, 3, 4, 1, 2)
        precision = precision.repeat_interleave(self._group, 3)[:, :, :, : values.shape[3]]
        return Whitening(precision, earlier.level, (live / (precisions + (1 - live))).flatten(1))

    def _shrunk_inverse(self, scatter: Tensor, eye: Tensor, count: Tensor, samples: Tensor) -> Tensor:
        scatter = scatter * (count / (scatter.real.diagonal(0, 3, 4).sum(-1)[..., None, None] + 1e-30))
        deviation = (energy(scatter, 3, 4)[..., None, None] - count).clamp_min(0)
        share = (self.shrinkage() * count.square() / (deviation * samples + 1e-6)).clamp(0.1, 1) ** 4
        root = inverse_root(scatter * (1 - share) + eye * share)
        return root.mH @ root

    def _tiles(self, values: Tensor) -> Tensor:
        """[batch, row, any, subcarrier, symbol] to [batch, group, stretch, row, all the rest]."""
        missing = 0, -values.shape[4] % self._stretches, 0, -values.shape[3] % self._group
        values = pad(values, missing) if any(missing) else values
        tiles = values.unflatten(4, (self._stretches, -1)).unflatten(3, (-1, self._group))
        return tiles.permute(0, 3, 5, 1, 2, 4, 6).flatten(4)

    def _pooled(self, sums: Tensor) -> Tensor:
        """Over three groups of subcarriers."""
        return sums + sums.roll(1, 1) + sums.roll(-1, 1) if sums.shape[1] > 2 else sums.sum(1, True).expand_as(sums)


class NoiseEstimate(nn.Module):
    """The noise's covariance σ²·s·W⁻¹ at each point. After `SpatialCovariance`, with r = ‖√D·W·e‖²,

        σ² = Σ r/s / (the degrees of freedom that neither the decisions nor the fit took)

    The level is s = exp(a(symbol) + b(subcarrier)). a and b are the logarithms of the mean of r, shrunk to zero below
    `least_step` plus so many `deviations`.
    """

    def __init__(self, estimator: TapEstimator, learnable: bool, of_pilots: bool = False) -> None:
        super().__init__()
        self._redundancy, self._levels = estimator.redundancy, "noise_levels" not in estimator.without
        self.spatial = SpatialCovariance(estimator, learnable, of_pilots)
        self.least_step = Bounded("least step", 0.6, 0.3, 1.5, learnable)
        self.deviations = Bounded("deviations", 4.0 if of_pilots else 3.0, 1, 6, learnable)
        self.own_factor = Bounded("own factor", 0.4, 0.01, 4, learnable)

    def forward(self, state: State, residual: Residual) -> State:
        values, count, share, own, followed, _, dof = residual
        model, whitening = state.model_of(AdaptiveTaps), state.whitening
        chains = model.chains
        assert whitening is not None
        left = 1 - dof.view(-1, 1, 1, 1) * self._redundancy / count.sum((1, 2, 3), keepdim=True)
        left = left.clamp_min(LEAST_LEFT)
        if state.frame.superimposed:  # no point shows the interference alone, and wrong decisions would pass for it
            unsettled = model.revision.view(-1, 1, 1, 1) * (UNSETTLED * state.frame.tx) / chains.count
            residual = residual._replace(own=own + unsettled)
        if values.shape[1] > 1:
            whitening = self.spatial(whitening, residual, chains, left / self._redundancy)
        output = whitening.passed(values)
        spare = count * (over_time(whitening.dimensions(), values.shape[-1]) - followed).clamp_min(0.02) * left
        weight = count * share
        if self._levels:
            level = self._level((output + own * (chains.count * self.own_factor())) * weight, spare)
            whitening = replace(whitening, level=level)
        noise = (output * weight / whitening.level).sum((1, 2, 3)) / spare.sum((1, 2, 3))
        return state.replace(whitening=whitening).with_noise(noise / state.frame.waveform.noise_gain)

    def _level(self, output: Tensor, spare: Tensor) -> Tensor:
        step, deviations = self.least_step(), self.deviations() * self._redundancy**0.5
        symbols = _profile(output.sum(2, keepdim=True), spare.sum(2, keepdim=True), step, deviations)
        return symbols * _profile((output / symbols).sum(3, keepdim=True), spare.sum(3, keepdim=True), step, deviations)


def _samples(sums: Tensor) -> Tensor:
    """Kish's effective count (Σw)²/Σw²."""
    return sums[..., :1, :].square() / (sums[..., 1:2, :] + 1e-30)


def _column(chains: Tensor) -> Tensor:
    """[batch, rx] as a column beside the tiles' matrices."""
    return chains[:, None, None, :, None]


def _profile(total: Tensor, samples: Tensor, step: Tensor | float, deviations: Tensor | float) -> Tensor:
    """The level along one axis, over its geometric mean."""
    samples = samples + 1e-6
    usual = (samples * (total / samples + 1e-12).log()).sum((2, 3), keepdim=True) / samples.sum((2, 3), keepdim=True)
    nats = ((total / usual.exp() + PRIOR_SAMPLES) / (samples + PRIOR_SAMPLES)).log()
    odds = (nats / (step + samples.rsqrt() * deviations)) ** 8
    return (nats * odds / (1 + odds)).exp()
