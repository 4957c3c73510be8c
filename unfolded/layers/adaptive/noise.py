"""Estimating the noise's covariance from the residual."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.algebra import identity, invert, multiply
from unfolded.layers.parameters import Bounded
from unfolded.layers.state import State
from unfolded.layers.whitening import Whitening, over_time
from unfolded.link import Frame
from unfolded.tensors import constant, energy, power, tiny

STRETCH = 28  # FFT lengths, over which an interferer is taken to keep its direction
LOOKS = (10, 32)  # for each antenna, on pilots and on decisions. An estimate from n·rx looks costs 1/n of the SINR.
LEAST_LEFT = 0.3  # of the residual's dimensions, however many the fit takes
BAND_WIDE = 3.0  # times its mean over the band, which a first gain may reach
FIRST_STEP = 5.0  # times `least_step`, which a first level must pass on single subcarriers
PRIOR_LOOKS = 0.3  # at the frame's level. A few looks are very weak by chance, and a fit to them would overshoot.
FAINT = 3e-3  # of the signal. Below it the fit's own error would pass for interference, and so never be mended.
DEEPEST = 1e-5  # null that single precision can hold


class Residual(NamedTuple):
    """What a fit leaves. The real tensors are [batch, 1, subcarrier, symbol]."""

    values: Tensor  # e, [batch, rx, subcarrier, symbol]
    weight: Tensor  # how far each point counts
    share: Tensor  # of the noise in the power that is expected there
    own: Tensor  # the power at an antenna of the signal's own errors and leakage
    followed: Tensor | float  # the dimensions that unsure decisions took
    hidden: tuple[Tensor, Tensor] | None  # H·V of those decisions and that H, [batch, rx, tx, subcarrier, symbol]
    freedom: Tensor  # the complex values that the fit took at each antenna, [batch]


class NoiseEstimate(nn.Module):
    """σ², and the `Whitening` as far as the residual e proves that the noise is not white.

    This is interference rejection combining with a loaded sample covariance, as in 3GPP TR 36.829. Over neighbouring
    subcarriers and a stretch of time,

        C = Σ (e·eᴴ + H·V·Hᴴ + caution·rx·own·I),  W ∝ I + (g/(least_gain + margin·chance))⁴·C⁻¹

    H·V·Hᴴ puts back what unsure decisions took out of e. The channel's own error has a direction too, so its power
    `own` loads the diagonal. g = log(tr C·tr C⁻¹/rx²) is what whitening would gain, and `chance` is what so few looks
    gain on white noise. The level is s = exp(a(symbol) + b(subcarrier)), where a and b are the logarithms of the mean
    of ‖W·e‖², shrunk to zero below `least_step` plus `margin` times three standard errors.

    Args:
        of_pilots: the residual is known on the pilots alone, so wider bands are pooled.
        first: the fit may be far off on a few subcarriers. Left out, they would stay so, so the whole band must agree.
        settled: decisions no longer follow an interferer, so what follows them is the channel's error, and is left out.
    """

    def __init__(
        self, frame: Frame, learnable: bool, of_pilots: bool = False, first: bool = False, settled: bool = False
    ) -> None:
        super().__init__()
        self.first, self.settled = first, settled
        self.redundancy = 2 if frame.waveform.real else 1  # OQAM's grid holds every sample twice
        periods = frame.symbols / self.redundancy
        self.symbols, self.stretches = frame.symbols, 1 if of_pilots else max(1, round(periods / STRETCH))
        looks = (frame.pilot_mask[frame.active].mean() if of_pilots else 1) * periods / self.stretches
        self.width = float(LOOKS[not of_pilots] / (3 * looks))
        # An interferer that is missed gives no gradient, so with wide ranges training would only ever raise these.
        self.least_gain = Bounded("least gain", 0.15, 0.04, 0.22, learnable)
        self.least_mean_gain = Bounded("least mean gain", 0.05, 0.02, 0.1, learnable)
        self.least_step = Bounded("least step", 0.6, 0.3, 1.0, learnable)
        self.caution = Bounded("caution", 0.4, 0.1, 0.6, learnable)
        self.margin = Bounded("margin", *((1.4, 0.8, 1.7) if of_pilots else (1.0, 0.6, 1.4)), learnable)

    def forward(self, state: State, residual: Residual) -> State:
        values, count, share, _, followed, _, freedom = residual
        rx, margin = values.shape[1], self.margin()
        received = energy(values, 1).unsqueeze(1)
        if rx == 1:
            precision, dimensions, output = (
                values.new_ones(values.shape[0], 1, 1, 1, 1),
                torch.ones_like(count),
                received,
            )
        else:
            precision = self._precision(state, residual, margin)
            dimensions = over_time(_trace(precision), self.symbols)
            output = energy(multiply(over_time(precision, self.symbols), values.unsqueeze(2)), 1)
        spare, weight = count * (dimensions - followed).clamp_min(0.02), count * share
        level = self._level((output + FAINT) * weight, spare, margin)
        total = spare.sum((1, 2, 3))
        taken = freedom * dimensions.mean((1, 2, 3)) * self.redundancy
        total = torch.maximum(total - taken, LEAST_LEFT * total) * state.frame.waveform.noise_gain
        noise = (output * weight / level).sum((1, 2, 3)) / total
        excess = ((received - output / level) * weight).sum((1, 2, 3)) / (count.sum((1, 2, 3)) * rx)
        return state.replace(whitening=Whitening(precision, level, excess)).with_noise(noise)

    def _precision(self, state: State, residual: Residual, margin: Tensor | float) -> Tensor:
        """W, scaled so that tr W² = tr W: it then passes white noise in tr W dimensions."""
        values, rx = residual.values, residual.values.shape[1]
        weight = residual.weight * residual.share
        weight = weight if state.whitening is None else weight / state.whitening.level.clamp_min(1)
        products = (values * weight).unsqueeze(2) * values.conj().unsqueeze(1)
        if residual.hidden is not None:
            hidden, channel = residual.hidden
            products = products + multiply(hidden * weight.unsqueeze(1), channel.transpose(1, 2).conj())
        group = min(max(1, round(self.width * rx)), values.shape[2])
        parts = products, residual.weight.unsqueeze(1), (residual.own * weight).unsqueeze(1), weight.unsqueeze(1)
        sums = [self._over_stretches(part) for part in parts]
        if self.settled:
            sums[0] = sums[0] - self._coherent(state, values, weight)
        scatter = self._pooled(sums[0], group)
        looks, own, total = self._pooled(torch.cat(sums[1:], 1), group).chunk(3, 1)
        floor = total * FAINT + tiny(total)  # it gives way to a stronger residual, whose null it would fill
        own = torch.addcmul(own, floor, floor / floor.add(_trace(scatter).unsqueeze(1).relu(), alpha=1 / rx))
        chance = (rx * self.redundancy) / (looks + 1e-3)
        eye = identity(scatter)
        scatter = torch.addcmul(scatter, eye, own * self.caution(), value=rx)
        mean = _trace(scatter).unsqueeze(1) / rx
        loading = torch.add(DEEPEST, chance.square(), alpha=0.1)
        inverse = invert(scatter / (mean + tiny(mean)) + eye * loading) * (1 + loading)
        gain = (_trace(inverse).unsqueeze(1) / rx).log()
        if self.first:
            gain = gain.minimum(gain.mean(3, keepdim=True) * BAND_WIDE)
        # Wrong decisions and a wandering phase leave a residual along the signal, where no null can help. So does
        # OQAM's own interference while decisions are unsure, beside that of a stranger.
        if residual.hidden is not None and (self.settled or self.redundancy == 1 or state.phase is not None):
            along = (scatter * self._directions(state, group)).real.sum((1, 2), keepdim=True) / (mean * rx + tiny(mean))
            gain = gain * (2 - 2 * along).clamp(0, 1)
        # One group of subcarriers may gain much by chance, and the whole band hardly more than is expected.
        expected, deviations = chance * (margin * (1 - rx**-2)), 1 + 4 * math.sqrt(2 / (rx**2 - 1))
        odds = gain / torch.add(self.least_gain(), expected, alpha=deviations)
        if self.settled or state.phase is None:  # a phase that is not yet followed is on the whole band too
            together = (gain / (self.least_mean_gain() + expected)).mean(3, keepdim=True)
            odds = torch.maximum(odds, torch.minimum(together, odds * BAND_WIDE))
        precision = torch.addcmul(eye, inverse, odds**4)
        precision = precision * (_trace(precision).unsqueeze(1) / energy(precision, 1, 2)[:, None, None])
        return precision.repeat_interleave(group, 3)[:, :, :, : values.shape[2]] if group > 1 else precision

    def _coherent(self, state: State, values: Tensor, weight: Tensor) -> Tensor:
        """The part of Σ e·eᴴ that follows the symbols. A null would hide it from the next fit."""
        virtual = state.model_of(AdaptiveTaps).virtual
        weighted = virtual.conj() * weight
        cross = self._over_stretches(values.unsqueeze(2) * weighted.unsqueeze(1))
        energies = self._over_stretches(power(virtual) * weight) * virtual.shape[1] + 1e-12
        return multiply(cross / energies.unsqueeze(1), cross.transpose(1, 2).conj())

    def _directions(self, state: State, group: int) -> Tensor:
        """(Σ H·Hᴴ)* in the middle of each stretch, at unit trace."""
        channel = state.model_of(AdaptiveTaps).gain.index_select(-1, self._middles(like=state.noise))
        signal = self._pooled(multiply(channel.conj(), channel.transpose(1, 2)), group)
        return signal / (_trace(signal).unsqueeze(1) + 1e-12)

    def _over_stretches(self, values: Tensor) -> Tensor:
        return values @ self._stretches(values.is_complex(), like=values)

    def _pooled(self, sums: Tensor, group: int) -> Tensor:
        """Over three groups of subcarriers."""
        if group > 1:
            sums = pad(sums, (0, 0, 0, -sums.shape[3] % group)).unflatten(3, (-1, group)).sum(4)
        return sums + sums.roll(1, 3) + sums.roll(-1, 3) if sums.shape[3] > 2 else sums

    def _level(self, output: Tensor, spare: Tensor, margin: Tensor | float) -> Tensor:
        step, deviations = self.least_step(), margin * (3 * self.redundancy**0.5)
        symbols = _profile(output.sum(2, keepdim=True), spare.sum(2, keepdim=True), step, deviations)
        total, looks = (output / symbols).sum(3, keepdim=True), spare.sum(3, keepdim=True)
        return symbols * _profile(total, looks, step * FIRST_STEP if self.first else step, deviations)

    @constant
    def _middles(self) -> np.ndarray:
        return (2 * np.arange(self.stretches) + 1) * self.symbols // (2 * self.stretches)

    @constant
    def _stretches(self, is_complex: bool) -> np.ndarray:
        """[symbol, stretch]: one where it lies in it."""
        places = np.arange(self.symbols) // -(-self.symbols // self.stretches)
        return np.eye(self.stretches, dtype=complex if is_complex else float)[places]


def _profile(total: Tensor, looks: Tensor, step: Tensor | float, deviations: Tensor | float) -> Tensor:
    """The level along one axis, over its geometric mean."""
    looks = looks + 1e-6
    usual = torch.xlogy(looks, total / looks + 1e-12).sum((2, 3), keepdim=True) / looks.sum((2, 3), keepdim=True)
    nats = ((total / usual.exp() + PRIOR_LOOKS) / (looks + PRIOR_LOOKS)).log()
    odds = (nats / (step + looks.rsqrt() * deviations)) ** 8
    return (nats * odds / (1 + odds)).exp()


def _trace(matrices: Tensor) -> Tensor:
    """[batch, 1, subcarrier, stretch]."""
    return matrices.real.diagonal(0, 1, 2).sum(-1).unsqueeze(1)
