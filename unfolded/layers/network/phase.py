"""Tracking phase noise on a channel that may vary in time too."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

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

# The walks that are tried. For each FFT length: the phase's deviation in radians, and the nats by which the walk must
# beat a steady phase, since it fits the channel's error too.
WALKS = ((0.065, 0.15), (0.12, 0.35), (0.25, 0.6))
TEMPERING = 0.5  # scales the log-likelihood, since all symbols share the channel's error and are not independent
UNDERFLOW = 1e-15  # the least probability of a step, so that its square stays within single precision
LEAST_VARIANCE = 0.05  # in squared half-distances; the phase also moves within a symbol
LEAST_NOISE = 0.1  # of the noise that the pilots show
MOST_STEP = 0.6  # radians. Near 45°, as into and out of a BPSK header, QAM fits a step either way.
SLIPS, SLIP_RANGE = 3, 0.5  # symbols that each layer tries at other phases, and how far, in radians
MOST_FOLLOWING = 0.6  # the layers overrate their variance on purpose, and the full slope would make steps overshoot
SLIP_GAIN = 0.6  # another phase is taken if it leaves less than this share of the symbol's scatter


class PhaseSearch(nn.Module):
    """Find each symbol's common phase before any decision is made, by the BCJR algorithm on a grid of angles.

    A free-running oscillator can rotate a dense constellation further in one symbol than decisions could correct.
    The phase θ is a random walk, so p(θ | y) ∝ Πₙ p(yₙ | θₙ)·exp(−(θₙ − θₙ₋₁)²/(2·variance of a step)). The forward
    pass also gives p(y), which chooses among those variances and a steady phase. The estimate is the posterior's
    mean about its mode, since in a deep fade no single path is likely.
    """

    def __init__(self, frame: Frame, carrier: Carrier) -> None:
        super().__init__()
        self.cancellation, self.carrier = finest_cancellation(frame)(), carrier

    def forward(self, state: State) -> State:
        with torch.no_grad():
            phase = self._phase(state)
        return self.carrier.remove(state, torch.zeros_like(state.noise), phase)

    def _phase(self, state: State) -> Tensor:
        """[batch, symbol], unwrapped. It is zero where a steady phase is likelier."""
        frame = state.frame
        count, periods = max(72, 4 * math.ceil(4 / frame.constellation.step)), frame.length / frame.waveform.fft_size
        angles = torch.arange(count, dtype=state.noise.dtype, device=state.noise.device) * (2 * math.pi / count)
        scores = TEMPERING * self._scores(state, angles)
        costs = _wrapped(angles[:, None] - angles).square() * (frame.symbols / periods / 2)
        posteriors, evidences = _forward_backward(scores, torch.stack([(-costs / s**2).softmax(-1) for s, _ in WALKS]))
        evidence, likeliest = torch.stack([evidences[i] - worth * periods for i, (_, worth) in enumerate(WALKS)]).max(0)
        posterior = posteriors.gather(0, likeliest[None, :, None, None].expand_as(posteriors[:1]))[0]
        # The constellation's symmetry may give it several modes, and the mean of two fits neither.
        posterior = posterior * (_wrapped(angles - angles[posterior.argmax(-1, keepdim=True)]).abs() < math.pi / 8)
        mean = torch.atan2(posterior @ angles.sin(), posterior @ angles.cos())
        steps = _wrapped(mean - pad(mean[:, :-1], (1, 0)))
        steady = scores.sum(1).logsumexp(-1) - math.log(count)
        return steps.cumsum(1) * ((evidence > steady) & (steps[:, 1:].abs().amax(1) < MOST_STEP))[:, None]

    def _scores(self, state: State, angles: Tensor) -> Tensor:
        """The log-likelihood, [batch, symbol, angle]. The payload's density is a lattice's first cosine."""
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
            scores.append(score.sum((1, 2)))
        return torch.stack(scores, -1)


def _forward_backward(scores: Tensor, walks: Tensor) -> tuple[Tensor, Tensor]:
    """From log-likelihoods [batch, symbol, angle] and symmetric transition matrices [walk, angle, angle].

    Returns the posteriors [walk, batch, symbol, angle], each up to a factor, and log p(y) [walk, batch].
    """
    peaks, walks = scores.amax(-1, keepdim=True), walks + UNDERFLOW
    likelihoods = (scores - peaks).exp()
    both = torch.cat([likelihoods, likelihoods.flip(1)])  # the backward pass is the forward one, reversed in time
    priors, totals = [torch.full_like(both[:, 0], 1 / scores.shape[-1]).expand(len(walks), -1, -1)], []
    for likelihood in both.unbind(1):
        joint = priors[-1] * likelihood
        totals.append(joint.sum(-1, keepdim=True))
        priors.append((joint / totals[-1]) @ walks)
    earlier, later = torch.stack(priors[:-1], 2).chunk(2, 1)
    evidence = torch.cat(totals, -1).chunk(2, 1)[0].log().sum(-1) + peaks.sum((1, 2))
    return earlier * likelihoods * later.flip(2), evidence


def _wrapped(angles: Tensor) -> Tensor:
    return (angles + math.pi) % (2 * math.pi) - math.pi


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
