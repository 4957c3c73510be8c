"""Tracking phase noise on a channel that may vary in time too."""

import math

import torch
from torch import Tensor, nn

from unfolded.layers.bins import sampled_rows
from unfolded.layers.detection.cancellation import finest_cancellation
from unfolded.layers.network.slope import slope_of
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.state import State
from unfolded.layers.static.fit import Remodulation
from unfolded.layers.tracking.phase import Carrier, PhaseTracking
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.tensors import median, phasor, power

WANDER = 0.1  # radians: the search's prior on the deviation of the phase over one FFT length
LEAST_VARIANCE = 0.05  # in squared half-distances; the phase also moves within a symbol
LEAST_NOISE = 0.1  # of the noise that the pilots show
WORTH = 0.25  # nats a symbol by which a varying phase must beat a steady one
MOST_STEP = 0.6  # radians. Near 45°, as into and out of a BPSK header, QAM fits a step either way.
SLIPS, SLIP_RANGE = 3, 0.5  # symbols that each layer tries at other phases, and how far, in radians
MOST_FOLLOWING = 0.6  # the layers overrate their variance on purpose, and the full slope would make steps overshoot
SLIP_GAIN = 0.6  # another phase is taken if it leaves less than this share of the symbol's scatter


class PhaseSearch(nn.Module):
    """Find each symbol's common phase before any decision is made, by Viterbi's algorithm on a grid of angles.

    A free-running oscillator can rotate a dense constellation further in one symbol than decisions could correct.
    The path θ maximises Σₙ log p(yₙ | θₙ) − (θₙ − θₙ₋₁)²/(2·variance of a step). Such a path also fits noise, so it is
    cross-validated: the even subcarriers' path is scored on the odd ones, and the other way round.
    """

    def __init__(self, frame: Frame, carrier: Carrier) -> None:
        super().__init__()
        self.cancellation, self.carrier = finest_cancellation(frame)(), carrier

    def forward(self, state: State) -> State:
        with torch.no_grad():
            count = max(72, 4 * math.ceil(4 / state.frame.constellation.step))
            angles = torch.arange(count, dtype=state.noise.dtype, device=state.noise.device) * (2 * math.pi / count)
            even, odd = self._scores(state, angles)
            steps = (angles[:, None] - angles + math.pi) % (2 * math.pi) - math.pi
            scores = even + odd
            path, *trials = self._likeliest_path(state.frame, torch.cat([scores, odd, even]), steps).chunk(3)
            held_out = even.gather(2, trials[0][..., None]) + odd.gather(2, trials[1][..., None])
            steady = scores.mean(1).amax(1, keepdim=True).relu()  # noise scores 0
            taken = torch.cat([steps[path[:, :1], 0], steps[path[:, 1:], path[:, :-1]]], 1)
            unambiguous = taken[:, 1:].abs().amax(1, keepdim=True) < MOST_STEP
            phase = taken.cumsum(1) * (unambiguous & (held_out.mean(1) > steady + WORTH))
        return self.carrier.remove(state, torch.zeros_like(state.noise), phase)

    def _scores(self, state: State, angles: Tensor) -> Tensor:
        """Each half's log-likelihood, [2, batch, symbol, angle]. The payload's density is a lattice's first cosine."""
        frame, constellation = state.frame, state.frame.constellation
        # The noise that the pilots show holds the payload's leakage, which the filter counts by itself.
        noise = torch.maximum(state.noise - state.link.leakage(state).sum(1), LEAST_NOISE * state.noise)
        innovation, variance = self.cancellation.innovation(state.replace(noise=noise))
        rows = sampled_rows(int(frame.active.sum()))
        values = (state.model_of(AdaptiveTaps).virtual + innovation)[:, :, rows] / constellation.step
        variance = (variance[:, :, rows] / (2 * constellation.step**2)).clamp_min(LEAST_VARIANCE)
        depth = -2 * (-(math.pi**2) / 2 * variance).exp() * frame.payload_weight(like=variance)[rows]
        pilots = frame.known_symbols(like=values)[:, rows] / constellation.step
        precision = frame.pilot_weight(like=variance)[rows] / (2 * variance + 1)
        scores = []
        for turn in phasor(-angles):
            turned = values * turn
            error = power((turned.real if frame.waveform.real else turned) - pilots)
            score = depth * (math.pi * constellation.to_axes(turned)).cos().sum(-1) - precision * error
            scores.append(torch.stack([score[:, :, half::2].sum((1, 2)) for half in (0, 1)]))
        return torch.stack(scores, -1)

    def _likeliest_path(self, frame: Frame, scores: Tensor, steps: Tensor) -> Tensor:
        """[batch, symbol]: the numbers of its angles, between which lie these `steps`."""
        periods = frame.length / frame.symbols / frame.waveform.fft_size
        costs = steps.square() / (2 * WANDER**2 * periods)
        best, origins = scores[:, 0], []
        for score in scores.unbind(1)[1:]:
            best, origin = (best[:, None] - costs).max(-1)
            best = best + score
            origins.append(origin)
        places = [best.argmax(-1, keepdim=True)]
        for origin in reversed(origins):
            places.append(origin.gather(1, places[-1]))
        return torch.cat(places[::-1], 1)


class WeightedPhaseTracking(PhaseTracking):
    """`PhaseTracking` with the decisions' reliability weights, after undoing the phase slips of single symbols."""

    def forward(self, state: State) -> State:
        frame = state.frame
        if frame.waveform.real or frame.tx > 1 or frame.precoder is not None or frame.superimposed:
            return super().forward(state)
        slips = _slips(state)
        equalized = state.equalized * phasor(-slips)[:, None, None]
        decided = torch.where(slips[:, None, None] != 0, frame.decide(equalized), state.symbols)
        state = self.carrier.remove(state, torch.zeros_like(state.noise), slips)
        return super().forward(Remodulation()(state.replace(equalized=equalized, symbols=decided)))

    def measure(self, state: State) -> tuple[Tensor, Tensor]:
        frame, model = state.frame, state.model_of(AdaptiveTaps)
        predicted, residual = mix(model.gain, model.virtual), model.residual_grid(state)
        payload = frame.bare.payload_weight(like=residual)
        slope = slope_of(frame.constellation)(state.equalized_variance, state.prior) * payload
        noise = state.noise[:, None, None, None] * frame.waveform.noise_gain + model.uncertainty()
        weight = model.reliability / noise * (1 if frame.waveform.real else 2)
        information = power(predicted) * weight * (1 - MOST_FOLLOWING * slope.mean(1, keepdim=True))
        return ((residual * predicted.conj()).imag * weight).sum((1, 2)), information.sum((1, 2))


@torch.no_grad()
def _slips(state: State) -> Tensor:
    """[batch, symbol]: the turn of the few symbols that lie far better on the constellation at another phase."""
    frame, constellation = state.frame, state.frame.constellation
    rows = sampled_rows(int(frame.active.sum()))
    values = state.equalized[:, 0, rows]
    payload = frame.payload_weight(like=state.noise)[rows].expand(values.shape)

    def scatter(points: Tensor, weight: Tensor) -> Tensor:
        distances = power(points - constellation.decide(points)).clamp_max(2 * constellation.step**2)
        return (distances * weight).sum(-2) / weight.sum(-2).clamp_min(1)

    own = scatter(values, payload)
    worst, places = own.topk(min(SLIPS, frame.symbols))
    index = places[:, None].expand(-1, values.shape[1], -1)
    angles = torch.linspace(-SLIP_RANGE, SLIP_RANGE, 41, dtype=own.dtype, device=own.device)
    turned = values.gather(-1, index)[:, None] * phasor(-angles)[:, None, None]
    least, best = scatter(turned, payload.gather(-1, index)[:, None]).min(1)
    usual = median(own, -1, keepdim=True)
    slipped = (least < SLIP_GAIN * worst) & (worst > 2 * usual) & (worst > constellation.step**2 / 4)
    return torch.zeros_like(own).scatter(-1, places, angles[best] * slipped)
