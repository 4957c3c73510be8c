"""The best that a receiver of the exact model can hope for."""

import torch
from torch import Tensor

from unfolded.layers import Projection, Remodulation, State
from unfolded.layers.cancellation import cancellation_for
from unfolded.layers.exact import tap_equations
from unfolded.layers.prior import lmmse_taps
from unfolded.link import Frame, Transmission
from unfolded.link.propagation import frequency_response
from unfolded.receivers.estimate import Estimate
from unfolded.receivers.oracle import Bound


class Genie(Bound):
    """Two bounds in one estimate, both on the exact model.

    The channel is the LMMSE estimate from the true symbols and the true covariance of the taps. The symbols come from
    soft interference cancellation with the true taps, which is near the optimum but not proven to be it.
    """

    def __init__(self, frame: Frame, iterations: int = 8) -> None:
        super().__init__(frame)
        self.iterations = iterations
        self.remodulation = Remodulation()
        self.cancellation = cancellation_for(frame)()
        self.projection = Projection(softness=1.0)

    def forward(self, truth: Transmission) -> Estimate:
        state = self.informed_state(truth)
        taps = self._taps(self.remodulation(state.replace(symbols=truth.symbols)), truth.paths)
        unknown = self.frame.constellation.energy * self.frame.payload_weight(like=state.noise)
        state = state.replace(symbol_variance=unknown.expand(state.symbols.shape))
        for _ in range(self.iterations):
            state = self.projection(self.cancellation(self.remodulation(state)))
        state = state.replace(taps=taps, channel=frequency_response(taps, self.frame.waveform))
        return Estimate.from_state(state, self.iterations)

    def _taps(self, state: State, paths: Tensor | None) -> Tensor:
        assert state.taps is not None
        span = state.taps.shape[-1]
        if paths is None:
            paths = torch.eye(span, device=state.scale.device) * state.scale[:, None, None] / span**0.5
        paths = paths.double() / state.scale[:, None, None]
        return lmmse_taps(*tap_equations(state, span), state.noise, paths @ paths.mT)
