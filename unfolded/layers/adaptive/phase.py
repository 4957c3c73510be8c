"""Following an oscillator's phase on a channel that may move too."""

import math

import torch
from torch import Tensor, nn

from unfolded.layers.adaptive.slope import slope_of
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.cancellation import finest_cancellation
from unfolded.layers.state import State
from unfolded.layers.tracking import Carrier, PhaseTracking
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.tensors import phasor, power

WANDER = 0.1  # radians in the time of one FFT: the search's prior
LOOKED_AT = 64  # subcarriers
LEAST_VARIANCE = 0.05  # in squared half-distances; the phase also moves within a symbol
WORTH = 1.0  # nats a symbol by which a wandering phase must beat a steady one


class PhaseSearch(nn.Module):
    """Find each symbol's common phase before any decision is made, by Viterbi's algorithm on a grid of angles.

    A free-running oscillator can turn a dense constellation further in one symbol than decisions could pull it back.
    """

    def __init__(self, frame: Frame, carrier: Carrier) -> None:
        super().__init__()
        self.cancellation, self.carrier = finest_cancellation(frame)(), carrier

    def forward(self, state: State) -> State:
        with torch.no_grad():
            count = max(72, 4 * math.ceil(4 / state.frame.constellation.step))
            angles = torch.arange(count).to(state.noise) * (2 * math.pi / count)
            path = self._likeliest_path(state.frame, self._scores(state, angles), angles)
        return self.carrier.remove(state, torch.zeros_like(state.noise), path)

    def _scores(self, state: State, angles: Tensor) -> Tensor:
        """The log-likelihood [batch, symbol, angle]. The payload is taken for a lattice, whose density is a cosine."""
        frame, constellation = state.frame, state.frame.constellation
        innovation, variance = self.cancellation.innovation(state)
        rows = slice(None, None, frame.subcarriers // LOOKED_AT // 2 * 2 + 1)
        values = (state.model_of(AdaptiveTaps).virtual + innovation)[:, :, rows] / constellation.step
        variance = (variance[:, :, rows] / (2 * constellation.step**2)).clamp_min(LEAST_VARIANCE)
        depth = -2 * (-(math.pi**2) / 2 * variance).exp() * frame.payload_weight(like=variance)[rows]
        pilots = frame.known_symbols(like=values)[:, rows] / constellation.step
        sureness = frame.pilot_weight(like=variance)[rows] / (2 * variance + 1)
        scores = []
        for turn in phasor(-angles):
            turned = values * turn
            error = power((turned.real if frame.waveform.real else turned) - pilots)
            scores.append(
                (depth * (math.pi * constellation.to_axes(turned)).cos().sum(-1) - sureness * error).sum((1, 2))
            )
        return torch.stack(scores, -1)

    def _likeliest_path(self, frame: Frame, scores: Tensor, angles: Tensor) -> Tensor:
        """[batch, symbol], unwrapped."""
        steps = (angles[:, None] - angles + math.pi) % (2 * math.pi) - math.pi
        periods = frame.length / frame.symbols / frame.waveform.fft_size
        costs = steps.square() / (2 * WANDER**2 * periods)
        best, origins = scores[:, 0], []
        for score in scores.unbind(1)[1:]:
            best, origin = (best[:, None] - costs).max(-1)
            best = best + score
            origins.append(origin)
        total, place = best.max(-1, keepdim=True)
        places = [place]
        for origin in reversed(origins):
            places.append(origin.gather(1, places[-1]))
        path = torch.cat(places[::-1], 1)
        unwrapped = torch.cat([steps[path[:, :1], 0], steps[path[:, 1:], path[:, :-1]]], 1).cumsum(1)
        return unwrapped * (total > scores[..., 0].sum(1, keepdim=True) + WORTH * frame.symbols)


class AdmittedPhaseTracking(PhaseTracking):
    """`PhaseTracking` on the admitted decisions, each by what it tells."""

    def measure(self, state: State) -> tuple[Tensor, Tensor]:
        frame, model = state.frame, state.model_of(AdaptiveTaps)
        predicted, residual = mix(model.gain, model.virtual), model.residual_grid(state)
        slope = slope_of(frame.constellation)(state.equalized_variance, state.prior) * frame.payload_weight(
            like=residual
        )
        noise = state.noise[:, None, None, None] * frame.waveform.noise_gain + model.uncertainty()
        weight = model.admitted / noise * (1 if frame.waveform.real else 2)
        information = power(predicted) * weight * (1 - slope.mean(1, keepdim=True))
        return ((residual * predicted.conj()).imag * weight).sum((1, 2)), information.sum((1, 2))
