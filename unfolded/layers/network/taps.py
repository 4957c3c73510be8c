"""The network's channel model: time-varying taps on fixed bases, with the estimates of their statistics."""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self

import torch
from torch import Tensor

from unfolded.layers.algebra import channel_gram
from unfolded.layers.model import Bands
from unfolded.layers.network.blocks import Blocks
from unfolded.layers.network.chains import Chains
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.layers.one_tap.symbols import NEGLIGIBLE_LEAKAGE
from unfolded.layers.state import State
from unfolded.layers.time_varying import TimeVaryingTaps, missing_in_time
from unfolded.link import Frame
from unfolded.tensors import power, tiny

# The terms of `convergence_metric`, chosen for the fewest layers that cost no bit errors
NEGLIGIBLE = 0.1  # of the noise: a smaller error of the channel changes no decision
HARMLESS = 1e-5  # noise below this changes no decision either, in squared half-distances of the symbols
TRACKED = 0.98  # the mean reliability weight of the symbols, below which tracking is unfinished
REVISION = 10.0  # squared standard errors, for a change of the decisions as strong as the noise
COUPLED = 0.03  # of the power: with so much leakage, that change counts in full
NULLING = 4.0  # standard errors, for one direction more or less that is nulled on the whole band
FALLING = 3.0  # standard errors, for a fall of the noise by one nat

RELEASED_FIELDS = {  # released names, which are read and taken as the fields on the right
    "chances": "doppler_posterior",
    "surprise": "inflation",
    "admitted": "reliability",
    "reach": "symbol_reliability",
    "left": "fit_residual",
}


@dataclass(frozen=True)
class _Fields(TimeVaryingTaps):
    blind_prior: Tensor  # the log-prior of each Doppler shift, from the grid's power alone: [batch, 1, shift]
    doppler_posterior: Tensor  # their posterior probabilities, [batch, tx, shift]
    variance: Tensor  # of the error of a link's response, [batch, tx, 1, symbol]
    inflation: Tensor  # variance inflation: the error that the symbols show over `variance`, [batch, tx, 1, symbol]
    reliability: Tensor  # each point's weight in the fit, from 0 to 1, [batch, 1, subcarrier, symbol]
    symbol_reliability: Tensor  # the same before fades are allowed for, [batch, 1, 1, symbol]
    level: Tensor  # the power received at an antenna, [batch, 1, 1, symbol]
    taps: Tensor  # c, complex [batch, rx, tx, function, tap]
    profile: Tensor  # the PDP: their prior power at each delay, [batch, tx, 1, tap]
    plausibility: Tensor  # the PDP's shape before any fit, up to one: [batch, 1, 1, tap]
    point_variance: Tensor  # `variance` before its mean over the band, [batch, tx, subcarrier, symbol]
    chains: Chains
    leaked: Tensor  # what `leakage` returns
    blocks: Blocks
    offsets: Tensor | None = None  # each user's CFO, [batch, tx]
    spectra: Tensor | None = None  # of the taps, from `Blocks.spectra`
    fit_residual: Tensor | None = None  # the grid's residual as the last fit left it; None once it is out of date


class AdaptiveTaps(_Fields):
    """h(t, l) = Σₖ c(l, k)·bₖ(t). Each transmit antenna has one prior, for its links to all receive antennas."""

    chances, surprise, admitted, reach, left = (property(attrgetter(name)) for name in RELEASED_FIELDS.values())

    def __init__(self, *fields: Any, **named: Any) -> None:
        renamed = {new: named.pop(old) for old, new in RELEASED_FIELDS.items() if old in named}
        super().__init__(*fields, **named | renamed)

    @property
    def basis(self) -> DopplerPrior:
        return self.blocks.doppler

    @property
    def coefficients(self) -> Tensor:
        """The `taps` as real numbers in double precision, [batch, tx·tap·rx·2, function]."""
        return torch.view_as_real(self.taps).permute(0, 2, 4, 1, 5, 3).flatten(1, 4).double()

    @property
    def revision(self) -> Tensor:
        gains = self.chains.mean(power(self.gain)) * self.chains.count
        return (power(self.symbols - self.previous) * gains).detach().mean((1, 2, 3))

    def antenna_mean(self, powers: Tensor) -> Tensor:
        return self.chains.mean(powers)

    def remodulated(self, state: State) -> Self:
        return replace(super().remodulated(state), fit_residual=None)

    def corrected(self, frame: Frame, change: Tensor | None) -> Self:
        return replace(self, fit_residual=None)

    def scaled(self, factors: Tensor) -> Self:
        each = factors[:, None, None, None, None]
        spectra = None if self.spectra is None else self.spectra * each
        return replace(super().scaled(factors), taps=self.taps * each, spectra=spectra, fit_residual=None)

    def prepared(self, state: State) -> Self:
        """With the taps' spectra, where both the detector and the next fit will need them."""
        if state.samples is None or self.blocks.bins == 2:
            return self
        return replace(self, spectra=self._spectra_in_blocks())

    def residual(self, samples: Tensor) -> Tensor:
        """[batch, rx, time], over whole blocks. It is zero where there are no samples."""
        return self.blocks.residual(samples, self._spectra_in_blocks(), self._turned(self.signal, 1))

    def residual_grid(self, state: State) -> Tensor:
        return super().residual_grid(state) if self.fit_residual is None else self.fit_residual

    def bands(self, state: State) -> Bands:
        """The matched filter follows the taps within a block, and the gain after it is that of their mean."""
        assert state.samples is not None
        blocks, spectra = self.blocks, self._spectra_in_blocks()
        weighted = spectra if state.whitening is None else blocks.whitened(spectra, state.whitening.precision)
        return Bands(
            matched=blocks.matched(weighted, self.residual(state.samples)).mT,
            gram=channel_gram(spectra[..., : blocks.count, :], weighted[..., : blocks.count, :]).mT,
            unknown=blocks.on_bins(missing_in_time(state)),
            uncertainty=blocks.at_blocks(self.variance.sum(1, keepdim=True)),
            to_samples=lambda values: self._turned(blocks.overlap_add(values.mT), -1),
            to_grid=self._between_streams,
        )

    def response(self, frame: Frame, weights: Tensor | None = None) -> Tensor:
        filters = self.operator.filters if weights is None else self.operator.filters * weights
        spectra = torch.fft.fft(filters.roll(-self.operator.lead, -1))[..., : frame.subcarriers]
        return self.basis.turned(spectra.mT @ self.basis.at_symbols(like=spectra), self.offsets)

    def leakage(self, state: State) -> Tensor:
        return self.leaked

    def uncertainty(self) -> Tensor:
        return self.point_variance if self.variance.shape[1] == 1 else self.point_variance.sum(1, keepdim=True)

    def error_variance(self) -> Tensor:
        return self.point_variance * self.inflation

    def reliability_weight(self) -> Tensor:
        return self.reliability

    def convergence_metric(self, later: State, earlier: State) -> Tensor:
        """The channel's change in its own standard errors, plus terms for decisions, weights and noise that change."""
        frame, noise = later.frame, self._noise_that_matters(later)
        active, change = frame.active_weight(like=noise)[:, None], self.gain - earlier.link.one_tap(earlier)
        moved, total = ((self.chains.mean(power(values)) * active).mean((1, 2, 3)) for values in (change, self.gain))
        if later.phase is not None:  # tracking and the fit would pass a small common phase back and forth for ever
            turn = (self.chains.mean((change * self.gain.conj()).imag) * active).mean((1, 2, 3))
            moved = (moved - turn.square() / (total + tiny(moved))).clamp_min(0)
        error = (self.variance.mean((1, 2, 3)) + NEGLIGIBLE * noise) * active.mean()
        untracked = (TRACKED - self.symbol_reliability.mean((1, 2, 3))).clamp_min(0)
        falling = (self._noise_that_matters(earlier) / noise).log().clamp_min(0)
        unfinished = (
            REVISION * self._interfering_revision(frame) / noise + 100 * untracked + (FALLING * falling).square()
        )
        if later.whitening is not None and earlier.whitening is not None:
            nulls = later.whitening.dimensions() - earlier.whitening.dimensions()
            unfinished = unfinished + (NULLING * nulls.abs().mean((1, 2, 3))).square()
        return (moved / error + unfinished).sqrt()

    def objective(self, state: State) -> Tensor:
        """10·mean reliability weight − log(noise + `revision`): decisions that change have fitted some of the noise."""
        level = 1 if state.whitening is None else state.whitening.level.mean((1, 2, 3))
        noise = self._noise_that_matters(state) * level + self.revision
        return 10 * self.symbol_reliability.mean((1, 2, 3)) - noise.log()

    def _interfering_revision(self, frame: Frame) -> Tensor:
        """With one stream on orthogonal subcarriers, a new decision affects the others only through ICI and ISI."""
        alone = frame.tx == 1 and frame.precoder is None and frame.waveform.leakage <= NEGLIGIBLE_LEAKAGE
        return self.revision * (self.leaked[:, 0] / COUPLED).clamp_max(1) if alone else self.revision

    def _noise_that_matters(self, state: State) -> Tensor:
        return state.noise + HARMLESS * state.frame.constellation.step**2

    def _spectra_in_blocks(self) -> Tensor:
        return self.blocks.spectra(self.operator.filters, self.offsets) if self.spectra is None else self.spectra

    def _turned(self, signal: Tensor, sign: int) -> Tensor:
        """[batch, tx, time] with each user's CFO put in or taken out."""
        if self.offsets is None:
            return signal
        return self.basis.turned(signal[:, None, :, None], sign * self.offsets, samples=True)[:, 0, :, 0]

    def _between_streams(self, values: Tensor) -> Tensor:
        """Gains [batch, tx, tx, bin, block] on the grid, where streams turn against each other."""
        values = self.blocks.on_grid(values)
        if self.offsets is None:
            return values
        turn = self.basis.turned(torch.ones_like(values[:, :1, :, :1]), self.offsets)
        return values * turn * turn.transpose(1, 2).conj()
