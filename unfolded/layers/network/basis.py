"""The basis expansion of time-varying taps, and the maps from its coefficients to the grid."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded.layers.network.blocks import Blocks
from unfolded.layers.network.delays import Delays
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.resolution import comb_spacing
from unfolded.layers.state import State
from unfolded.layers.time_varying import DOPPLER_LEAKAGE
from unfolded.link import Frame
from unfolded.link.multipath import Multipath
from unfolded.tensors import constant, energy
from unfolded.waveforms.learnable import derived

LEAST_GAIN = 0.25  # a tap that the grid sees more faintly takes shorter steps, or it would amplify the noise


class TapEstimator:
    """H(m, n) = Σₗ Σₖ c(l, k)·exp(−j2π·m·l/P)·bₖ(n), on bases that follow from the frame's description.

    m is the subcarrier, n the symbol, l the delay, P the FFT size and bₖ a function of time. `with_coefficients` and
    `with_taps` are offered to programs; the other members serve the network's steps.

    Args:
        resolved: the delay spread in taps that the frame's pilots resolve.
        pure_delays: a grid was made by applying paths to the subcarriers, as Sionna does, and not by a convolution.
        without: the parts of the fit that are switched off.

    Attributes:
        active: the number of subcarriers in use.
        redundancy: how often the grid holds each sample, which for OQAM is twice.
    """

    def __init__(self, frame: Frame, resolved: int, pure_delays: bool = False, without: Collection[str] = ()) -> None:
        self.without, self.redundancy = frozenset(without), 2 if frame.waveform.real else 1
        self.delays, self.doppler = Delays(frame, resolved), DopplerPrior(frame)
        self.blocks = Blocks(frame, self.doppler, self.delays.lead)
        fine, self._pure_delays = not comb_spacing(frame), pure_delays  # with few pilots, each unknown costs much
        self.without |= {"path_subspace"} if fine else set()  # the fine taps are already the paths
        self._pure, self._fitted = (Delays(frame, resolved, pure, fine) for pure in (True, False))
        self.waveform, self.learnable, self.active = frame.waveform, frame.waveform.learnable, int(frame.active.sum())

    def delays_of(self, state: State) -> Delays:
        return self._pure if (self._pure_delays or state.pure_delays) and state.samples is None else self._fitted

    def with_coefficients(self, state: State, model: AdaptiveTaps, coefficients: Tensor) -> AdaptiveTaps:
        """The model with these `AdaptiveTaps.coefficients`, and all that follows from them."""
        parts = coefficients.unflatten(1, (state.frame.tx, -1, state.grid.shape[1], 2)).permute(0, 3, 1, 5, 2, 4)
        return self.with_taps(state, model, torch.view_as_complex(parts.to(state.noise.dtype).contiguous()))

    def with_taps(self, state: State, model: AdaptiveTaps, taps: Tensor) -> AdaptiveTaps:
        """The model with these `AdaptiveTaps.taps`, and all that follows from them."""
        delays, offsets = self.delays_of(state), state.user_cfo
        filters = delays.to_samples(taps)
        shift = (
            (model.doppler_posterior * self.doppler.table(like=model.doppler_posterior)).sum(-1).to(state.noise.dtype)
        )
        shift = shift if offsets is None else shift + offsets.abs()
        if state.samples is None:
            response = delays.to_subcarriers(taps)
            lost: Tensor | float = 0.0 if self.waveform.real else self.waveform.leakage
        else:
            gains = self._gains(like=shift)
            response = self.delays.to_subcarriers(filters * gains)
            lost = torch.add((1 - gains.square()).clamp_min(0), shift.square().unsqueeze(-1), alpha=DOPPLER_LEAKAGE)
        lead, powers = self.delays.lead, energy(filters, 3)
        basis = self.doppler.basis(like=shift).expand(shift.shape[0], -1, -1, -1, -1)
        return replace(
            model,
            operator=Multipath(filters.roll(lead, -1), self.doppler.turned(basis, offsets, samples=True), lead),
            gain=self.doppler.turned(response.mT @ self.doppler.at_symbols(like=response), offsets),
            powers=powers.roll(lead, -1),
            doppler=shift,
            taps=taps,
            leaked=(model.chains.mean(powers) * lost).sum(-1),
            offsets=offsets,
            spectra=None,
            fit_residual=None,
        )

    def at_pilots(self, values: Tensor) -> Tensor:
        """[..., symbol], at the symbols that hold pilots."""
        return values.index_select(-1, self._pilot_symbols(like=values))

    @constant
    def _pilot_symbols(self) -> np.ndarray:
        return np.flatnonzero(self.doppler.frame.sounded_mask.any(0))

    @constant
    def shares(self) -> np.ndarray:
        """[subcarrier, 1]: the weights of a mean over the active band."""
        return self.doppler.frame.active[:, None] / self.active

    def visibility(self, state: State) -> Tensor | float:
        """[tap]: γ(l), the share of each tap that stays on its own point of the grid."""
        if state.samples is None:
            return 1.0
        gains = self._gains(like=state.noise).clamp_min(LEAST_GAIN)
        return gains[:, None].expand(-1, self._fitted.span // self.delays.span).flatten()

    @derived
    def _gains(self) -> Tensor:
        span, lead, like = self.delays.span, self.delays.lead, torch.empty(0, dtype=torch.float64, device="cpu")
        return self.waveform.delay_gains(span, lead, like=like).roll(-lead)
