"""Reliability weights: how much each decision counts when the channel is refitted."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d

from unfolded.layers.network.slope import slope_of
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.parameters import Bounded
from unfolded.layers.state import State
from unfolded.link import Frame
from unfolded.tensors import constant, power, table_of, tiny

LEAST_OVERLAP = 0.1


def usable_pilots(state: State) -> Tensor:
    """[subcarrier, symbol]: one on the pilots. On one tap, a delay makes OQAM's known zeros look like Doppler."""
    pilots = state.frame.pilot_weight(like=state.noise)
    if state.samples is None and state.frame.waveform.real:
        return pilots * (state.frame.known_symbols(like=pilots) != 0).any(0)
    return pilots


class ReliabilityWeights(nn.Module):
    """Decision-directed tracking: decisions gain weight outwards from the pilots, as far as the channel is known.

    Decisions on a wrong channel confirm it, so a time-varying frame that is decided all at once is lost. A symbol's
    risk is the variance of the channel's error over the squared error that its decisions tolerate. With
    limit = max(risk_limit, margin · the typical risk of the symbols in use), each symbol has

        cost = steepness · max(log(risk/limit), 0)² · (1 − memory · its last weight)

    and the weight exp(−Σ cost), summed from the nearest pilots to it. So that tracking never stalls, a symbol gets at
    least `advance` times the square of its neighbours' last weight. At the limit, a point whose own gain is `fade`
    times the band's counts half: a faded subcarrier could lock to a wrong rotation by itself.

    Args:
        neutral: give every decision the full weight at once.
    """

    def __init__(self, frame: Frame, learnable: bool = False, neutral: bool = False) -> None:
        super().__init__()
        self._neutral = neutral
        self._has_pilots, self._active = frame.pilots.any((0, 1)).astype(float), int(frame.active.sum())
        self._stride = 2 if frame.waveform.real else 1
        self.risk_limit = Bounded("risk limit", 0.04, 0.002, 5, learnable)
        self.margin = Bounded("margin", 1.7, 0.5, 50, learnable)
        self.steepness = Bounded("steepness", 1.0, 0.02, 12, learnable)
        self.memory = Bounded("memory", 0.9, 0, 1, learnable)
        self.advance = Bounded("advance", 0.25, 0, 1, learnable)
        self.fade = Bounded("fade", 0.3, 0.01, 3, learnable)
        self.noise_room = Bounded("noise room", 3.0, 0.1, 30, learnable)

    def forward(self, state: State) -> State:
        frame, model = state.frame, state.model_of(AdaptiveTaps)
        pilots, payload = usable_pilots(state), frame.payload_weight(like=state.noise)
        if self._neutral:
            weights, share = (pilots + payload).expand_as(model.reliability), torch.ones_like(model.symbol_reliability)
            return state.replace(model=replace(model, reliability=weights, symbol_reliability=share))
        gains = model.chains.mean(power(model.gain)) * model.chains.count
        if frame.streams < frame.tx:  # a stream then has the gain of several antennas
            gains = gains.sum(1, keepdim=True) / frame.streams
        mean_gain = (frame.active_weight(like=gains) @ gains).unsqueeze(-2) / self._active + tiny(gains)
        risk = self._risk(state, model, mean_gain).amax(1, keepdim=True).log()
        inside = torch.maximum(model.symbol_reliability, self._sounded(like=risk))
        usual = (risk * inside).sum(-1, keepdim=True) / inside.sum(-1, keepdim=True)
        limit, least = usual.exp() * self.margin(), self.risk_limit()
        excess = risk - (limit.maximum(least) if isinstance(least, Tensor) else limit.clamp_min(least)).log()
        cost = excess.relu().square() * (1 - self.memory() * inside) * (self.steepness() / self._stride)
        share = (-self._cost_from_pilots(cost).clamp_max(30)).exp()
        beside = max_pool2d(inside, (1, 2 * self._stride + 1), 1, (0, self._stride))
        share = torch.addcmul(share, 1 - share, beside.square() * self.advance())
        faded = (mean_gain * (excess.clamp_max(0).exp() * self.fade()) / (gains + 1e-6)).square()
        each = share / (1 + (faded if frame.tx == 1 else faded.amax(1, keepdim=True)))
        weights = torch.addcmul(pilots, each, payload)
        return state.replace(model=replace(model, reliability=weights, symbol_reliability=share))

    def _cost_from_pilots(self, cost: Tensor) -> Tensor:
        """The sum of the costs from the pilots before each symbol, or from those after it if that is less."""
        total = cost.cumsum(-1)
        before, after = (total.index_select(-1, self._nearest(later, like=cost)) for later in (False, True))
        return torch.minimum((total - before).abs(), (total - after).abs()).maximum(cost)

    def _risk(self, state: State, model: AdaptiveTaps, gain: Tensor) -> Tensor:
        frame = state.frame
        # Far from the pilots the estimate may ring, but it cannot be stronger than what is received.
        gain = torch.minimum(gain, model.level * (model.chains.count / frame.streams))
        room = (state.noise.view(-1, 1, 1, 1) * self.noise_room()).add(
            gain, alpha=min(2 * frame.constellation.step**2, 1)
        )
        room = torch.minimum(room, gain)
        if state.prior is not None:  # what the decoder knows cannot be pulled to a wrong symbol
            overlap = slope_of(frame.constellation).overlap(state.prior)
            overlap = overlap.mean(-2 if frame.precoder is None else (1, -2), keepdim=True)
            room = room / overlap.clamp_min(LEAST_OVERLAP)
        # Under phase tracking a symbol scatters until it has weight, so its scatter must not count against it.
        inflation = model.inflation if state.phase is None else model.inflation.clamp_max(1)
        return model.variance.sum(1, keepdim=True) * inflation / (room + tiny(room)) + tiny(room)

    _sounded = table_of("_has_pilots")

    @constant
    def _nearest(self, later: bool) -> np.ndarray:
        """The symbol with pilots on that side of each, or on the other if there is none."""
        sounded, symbols = np.flatnonzero(self._has_pilots), np.arange(len(self._has_pilots))
        places = np.searchsorted(sounded, symbols) if later else np.searchsorted(sounded, symbols, "right") - 1
        return sounded[places.clip(0, len(sounded) - 1)]


Admission = ReliabilityWeights  # its released name
