"""A channel model whose taps change from sample to sample: h(t, l) = Σₖ gainₖ(t)·filterₖ(l)."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.layers.algebra import channel_gram, eigh
from unfolded.layers.bins import local_mean, onto_bins, onto_subcarriers
from unfolded.layers.model import Bands, ChannelModel, missing_share
from unfolded.layers.one_tap.symbols import NEGLIGIBLE_LEAKAGE
from unfolded.layers.state import State
from unfolded.link.motion import jakes_lines, jakes_waves
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import interpolate, mix
from unfolded.tensors import power, tiny

BINS = 3  # per subcarrier, which resolves the notches of a long channel
KNOTS = 2  # of the equaliser in the time of one FFT
EVENNESS = 0.25  # pulls variances to the band's mean: an equaliser whose gain spans decades would amplify sidelobes
BLOCK_VARIANCE = 0.05  # the least variance of a decision in a GFDM block, in squared half-distances of the symbols
DOPPLER_LEAKAGE = math.pi**2 / 6  # the ICI of a Jakes spectrum is this times (f_D/subcarrier spacing)²


@dataclass(frozen=True)
class TimeVaryingTaps(ChannelModel):
    """Any `Multipath`, known or estimated. Given only a grid, it stands for one tap at each point."""

    time_varying: ClassVar[bool] = True

    operator: Multipath
    gain: Tensor  # what `one_tap` returns, [batch, rx, tx, subcarrier, symbol]
    powers: Tensor  # of the taps, [batch, rx, tx, tap]
    doppler: Tensor  # the greatest shift in subcarrier spacings, [batch, tx]
    symbols: Tensor  # the decisions, per point
    signal: Tensor  # the same, modulated: [batch, tx, time]
    virtual: Tensor  # and demodulated again, per point
    previous: Tensor  # the decisions before those

    @property
    def revision(self) -> Tensor:
        """[batch]: how much the decisions last changed what is received, as a power."""
        return (power(self.symbols - self.previous) * power(self.gain).sum(1)).detach().mean((1, 2, 3))

    @property
    def multipath(self) -> Multipath:
        return self.operator

    def remodulated(self, state: State) -> Self:
        frame, waveform, symbols = state.frame, state.frame.waveform, state.symbols
        signal = waveform.modulate(symbols)
        interferes = waveform.leakage > NEGLIGIBLE_LEAKAGE or (state.samples is None and waveform.leakage > 1e-20)
        virtual = waveform.demodulate(signal, frame.symbols) if interferes else symbols.to(signal.dtype)
        return replace(self, symbols=symbols, signal=signal, virtual=virtual, previous=self.symbols)

    def scaled(self, factors: Tensor) -> Self:
        return replace(
            self, operator=self.operator.scaled(factors), gain=self.gain * factors[:, None, None, None, None]
        )

    def residual(self, samples: Tensor) -> Tensor:
        """[batch, rx, time], the residual r − h ∗ s, for as long as both exist."""
        predicted = self.apply(self.signal)[..., : samples.shape[-1]]
        return samples[..., : predicted.shape[-1]] - predicted

    def residual_grid(self, state: State) -> Tensor:
        if state.samples is None:
            return state.grid - mix(self.gain, self.virtual)
        return state.frame.waveform.demodulate(self.residual(state.samples), state.frame.symbols)

    def bands(self, state: State) -> Bands:
        """The matched filter is exact, so the blocks only need to carry a gain with no delay.

        Each block is a short triangle of the signal in a long FFT, so the gain is fine in both time and frequency.
        """
        frame, waveform, samples = state.frame, state.frame.waveform, state.samples
        times, hop = waveform.symbol_times(frame.symbols), max(1, waveform.fft_size // KNOTS)
        size, blocks = BINS * waveform.fft_size, math.ceil(frame.length / hop) + 1
        centres, parts = hop * np.arange(blocks, dtype=float), math.ceil(size / hop)
        triangle = 1 - (torch.arange(2 * hop).to(self.powers) / hop - 1).abs()
        margin, per_period = size // 2 - hop, math.ceil(frame.symbols * waveform.fft_size / frame.length)

        def spread(values: Tensor) -> Tensor:
            return onto_bins(waveform, interpolate(values, np.interp(centres, times, np.arange(len(times)))), BINS)

        def to_samples(values: Tensor) -> Tensor:
            pieces = pad(torch.fft.ifft(values.mT), (0, parts * hop - size)).unflatten(-1, (parts, hop))
            total = pad(pieces[..., 0, :], (0, 0, 0, parts))
            for part in range(1, parts):
                total[..., part : part + blocks, :] += pieces[..., part, :]
            return total.flatten(-2)[..., size // 2 :]

        residual = self.residual(state.grid if samples is None else samples)
        pieces = pad(self.adjoint(residual, frame.length), (hop, blocks * hop - frame.length)).unfold(-1, 2 * hop, hop)
        unknown = local_mean(local_mean(missing_in_time(state), 1, 2 * per_period), 0, per_period)
        uncertainty = self.uncertainty()
        # Confident wrong decisions report no variance, so the residual's excess power is a floor under it.
        excess = (power(residual).mean((1, 2)) - state.noise).detach() / (
            self.powers.sum((2, 3)).mean(1) + tiny(unknown)
        )
        unknown = torch.maximum(unknown, excess.clamp(0, 1)[:, None, None, None])
        return Bands(
            matched=torch.fft.fft(pad(pieces * triangle, (margin, 0)), size).mT,
            gram=channel_gram(self._spectra(centres, size)),
            unknown=spread(unknown.lerp(unknown.mean(-2, keepdim=True), EVENNESS)),
            uncertainty=spread(uncertainty) if isinstance(uncertainty, Tensor) else uncertainty,
            to_samples=to_samples,
            to_grid=lambda values: interpolate(onto_subcarriers(waveform, values), times / hop),
        )

    def _spectra(self, times: np.ndarray, size: int) -> Tensor:
        """[batch, rx, tx, bin, time]: what becomes of a sample sent at these times, which each tap meets later."""
        operator, periods = self.operator, math.ceil(self.operator.span / size)
        filters, gains = operator.filters, operator.gains_at(times)
        if operator.gains is not None:
            delays = torch.arange(operator.span, device=filters.device) - operator.lead
            filters = torch.cat([filters, filters * delays], -2)
            inner = np.clip(times, 0, operator.gains.shape[-1] - 2)
            gains = torch.cat([gains, operator.gains_at(inner + 1) - operator.gains_at(inner)], -2)
        spectra = torch.fft.fft(filters, periods * size)[..., ::periods]
        return (spectra.mT @ gains.to(spectra.dtype)).expand(-1, -1, -1, -1, len(times))

    def pooled(self, values: Tensor) -> Tensor:
        return local_mean(values, 1, 2)

    def one_tap(self, state: State) -> Tensor:
        return self.gain

    def fastest(self) -> Tensor:
        return self.doppler.amax(1)

    def leakage(self, state: State) -> Tensor:
        if state.samples is None:
            own = state.frame.waveform.leakage * (not state.frame.waveform.real)
            return own * self.powers.sum(-1).mean(1)
        lost = (1 - self.delay_gains(state).square()).clamp_min(0)
        return (self.powers * (lost + DOPPLER_LEAKAGE * self.doppler[:, None, :, None].square())).sum(-1).mean(1)

    def with_operator(self, state: State, operator: Multipath, doppler: Tensor) -> Self:
        """The model with other taps and all that follows from them."""
        frame, model = state.frame, replace(self, operator=operator, doppler=doppler)
        gains = operator.gains_at(frame.waveform.symbol_times(frame.symbols)).detach()
        overlap = (gains @ gains.mH / gains.shape[-1]).to(self.signal.dtype)
        filters = operator.filters.detach().to(self.signal.dtype)
        powers = (filters * (overlap @ filters.conj())).real.sum(-2).clamp_min(0)
        gain = model.response(frame, model.delay_gains(state)).expand(-1, -1, -1, -1, frame.symbols)
        return replace(model, gain=gain, powers=powers)

    @classmethod
    def start(cls, state: State, **more: Tensor) -> Self:
        """No channel yet, with these decisions in place."""
        frame, grid = state.frame, state.grid
        nothing = grid.new_zeros(*grid.shape[:2], frame.tx, 1, 1)
        gain, level = nothing.expand(-1, -1, -1, *grid.shape[2:]), nothing.real[..., 0]
        symbols = state.symbols
        blank = cls(Multipath(nothing), gain, level, level[:, 0, :, 0], symbols, grid, grid, symbols, **more)
        return blank.remodulated(state)


def karhunen_loeve(cycles: Tensor, shares: Tensor | float, negligible: float) -> tuple[Tensor, Tensor]:
    """The Karhunen-Loève expansion of Jakes fading: real bₖ with Σₖ bₖ(t)·bₖ(t′) = J₀(2π·f_D·(t − t′)).

    Args:
        cycles: f_D·t, [..., time].
        shares: the weight of each time, in sum one. The functions are orthogonal under these weights.
        negligible: a function with less than this share of the power is left out.

    Returns:
        The powers [..., function], strongest first, and the functions [..., function, time].
    """
    lines = jakes_lines(1.0 if cycles.is_meta else float((cycles.amax(-1) - cycles.amin(-1)).max()))
    waves = jakes_waves(cycles, lines)
    powers, mixtures = (part.flip(-1) for part in eigh(waves * shares @ waves.mT))
    count = lines if cycles.is_meta else int((powers > negligible).sum(-1).max())
    return powers[..., :count], mixtures[..., :count].mT @ waves


def missing_in_time(state: State) -> Tensor:
    """`missing_share`, averaged over each block of a circular pulse such as GFDM's, which spreads an error over it.

    There it also has a floor, or wrong decisions within a block would confirm each other.
    """
    frame, missing, block = state.frame, missing_share(state), state.frame.waveform.block
    if block == 1:
        return missing
    missing = missing.unflatten(-1, (-1, block)).mean(-1).repeat_interleave(block, -1)
    return missing + BLOCK_VARIANCE * frame.constellation.step**2 * (1 - missing).clamp_min(0) ** 4


MovingTaps = TimeVaryingTaps  # its released name
