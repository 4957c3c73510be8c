"""The bases that moving taps are fitted on, and the maps between their coefficients and the grid."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded.layers.adaptive.blocks import Blocks
from unfolded.layers.adaptive.delays import Delays
from unfolded.layers.adaptive.doppler import DopplerPrior
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.moving import DOPPLER_LEAKAGE
from unfolded.layers.state import State
from unfolded.link import Frame
from unfolded.link.multipath import Multipath
from unfolded.tensors import energy
from unfolded.waveforms.learnable import derived

LEAST_GAIN = 0.25  # a tap that the grid sees more faintly takes shorter steps, or it would amplify the noise


class TapEstimator:
    """H(m, n) = Σₗ Σₖ c(l, k)·exp(−j2π·m·l/P)·bₖ(n), on bases that follow from the frame's description.

    Coefficients are real and in double precision, [batch, tx·tap·rx·2, function]: a preamble determines some
    functions a billion times better than others.

    Args:
        resolved: the delay spread in taps that the frame's pilots resolve.
        pure_delays: a grid comes from paths applied to the subcarriers themselves, and not through a filter that ends.

    Attributes:
        active: the subcarriers in use.
    """

    def __init__(self, frame: Frame, resolved: int, pure_delays: bool = False) -> None:
        self.delays, self.doppler = Delays(frame, resolved), DopplerPrior(frame)
        self.blocks = Blocks(frame, self.doppler, self.delays.lead)
        self.pure_delays, self._pure = pure_delays, Delays(frame, resolved, pure=True)
        self.waveform, self.learnable, self.active = frame.waveform, frame.waveform.learnable, int(frame.active.sum())

    def delays_of(self, state: State) -> Delays:
        return self._pure if (self.pure_delays or state.pure_delays) and state.samples is None else self.delays

    def expand(self, state: State, coefficients: Tensor) -> Tensor:
        """The response, [batch, rx, tx, subcarrier, symbol]."""
        return self._on_grid(state, self.delays_of(state).to_subcarriers(self._filters(state, coefficients)))

    def project(self, state: State, values: Tensor) -> Tensor:
        """The adjoint of `expand`."""
        values = self.doppler.turned(values, None if state.user_cfo is None else -state.user_cfo)
        taps = self.delays_of(state).to_taps((values @ self.doppler.at_symbols(True, like=values)).mT)
        parts = torch.view_as_real(taps).permute(0, 2, 4, 1, 5, 3)
        return parts.to(torch.float64, memory_format=torch.contiguous_format, copy=True).flatten(1, 4)

    def with_coefficients(self, state: State, model: AdaptiveTaps, coefficients: Tensor) -> AdaptiveTaps:
        """The model with these coefficients and all that follows from them."""
        delays, offsets, filters = self.delays_of(state), state.user_cfo, self._filters(state, coefficients)
        shift = (model.chances * self.doppler.table(like=coefficients)).sum(-1).to(state.noise.dtype)
        shift = shift if offsets is None else shift + offsets.abs()
        if state.samples is None:
            response = delays.to_subcarriers(filters)
            filters = filters if delays is self.delays else self.delays.to_taps(response) / delays.size
            lost: Tensor | float = 0.0 if self.waveform.real else self.waveform.leakage
        else:
            response = delays.to_subcarriers(filters * self._delay_gains(like=shift))
            lost = torch.add(self._lost(like=shift), shift.square().unsqueeze(-1), alpha=DOPPLER_LEAKAGE)
        lead, powers = self.delays.lead, energy(filters, 3)
        basis = self.doppler.basis(like=shift).expand(shift.shape[0], -1, -1, -1, -1)
        return replace(
            model,
            operator=Multipath(filters.roll(lead, -1), self.doppler.turned(basis, offsets, samples=True), lead),
            gain=self._on_grid(state, response),
            powers=powers.roll(lead, -1),
            doppler=shift,
            coefficients=coefficients,
            leaked=(powers.mean(1) * lost).sum(-1),
            offsets=offsets,
            spectra=None,
        )

    @derived
    def visibility(self, rows: int, tx: int) -> Tensor:
        """[tx·tap·rows, 1]: γ(l), the share of each tap that stays on its own point of the grid."""
        return _per_row(self._gains(), rows, tx)

    @derived
    def tap_noise(self, rows: int, tx: int) -> Tensor:
        """The same shape: √(γ(l)² + γ(l − P)²). OQAM's grid is a tight frame, which scales a lag's noise as its tap."""
        return _per_row((self._gains().square() + self._gains(1).square()).sqrt(), rows, tx)

    def _filters(self, state: State, coefficients: Tensor) -> Tensor:
        """Complex [batch, rx, tx, function, tap]."""
        parts = coefficients.unflatten(1, (state.frame.tx, -1, state.grid.shape[1], 2)).permute(0, 3, 1, 5, 2, 4)
        return torch.view_as_complex(parts.to(state.noise.dtype, memory_format=torch.contiguous_format, copy=True))

    def _on_grid(self, state: State, response: Tensor) -> Tensor:
        return self.doppler.turned(response.mT @ self.doppler.at_symbols(like=response), state.user_cfo)

    @derived
    def _delay_gains(self) -> Tensor:
        return self._gains()

    @derived
    def _lost(self) -> Tensor:
        return (1 - self._gains().square()).clamp_min(0)

    def _gains(self, periods_early: int = 0) -> Tensor:
        span, lead, like = self.delays.span, self.delays.lead, torch.empty(0, dtype=torch.float64, device="cpu")
        return self.waveform.delay_gains(span, lead + periods_early * span, like=like).roll(-lead)


def _per_row(gains: Tensor, rows: int, tx: int) -> Tensor:
    return gains.clamp_min(LEAST_GAIN).repeat_interleave(rows).repeat(tx)[:, None]
