"""Which decisions the channel may be fitted to."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.layers.adaptive.slope import slope_of
from unfolded.layers.adaptive.taps import AdaptiveTaps
from unfolded.layers.bins import local_mean
from unfolded.layers.state import State
from unfolded.link import Frame
from unfolded.tensors import constant, power, tiny

RISK = 0.03  # the channel's error over the squared distance that decisions can be pulled back from
MARGIN = 3.0  # over the risk of the points in use
STEEPNESS = 4.0
NOISE_ROOM = 3.0  # noise smooths the likelihood, and so widens that distance
OWN_FADE = 0.3  # how far a point's own gain counts, against the band's
LEAST_OVERLAP = 0.1
GROWTH = 1.1  # the admitted points grow at least by this factor and one symbol


def usable_pilots(state: State) -> Tensor:
    """[subcarrier, symbol]: one on the pilots. On one tap, a delay makes OQAM's known zeros look like motion."""
    pilots = state.frame.pilot_weight(like=state.noise)
    if state.samples is None and state.frame.waveform.real:
        return pilots * (state.frame.known_symbols(like=pilots) != 0).any(0)
    return pilots


class Admission(nn.Module):
    """Admit decisions outwards from the pilots, as far as the channel is known well enough to correct them.

    Decisions on a wrong channel confirm it, so a frame that is decided all at once is lost if it moves.
    """

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        sounded, symbols = np.flatnonzero(frame.pilots.any((0, 1))), np.arange(frame.symbols)
        after = np.searchsorted(sounded, symbols).clip(0, len(sounded) - 1)
        self.distances = np.minimum(np.abs(sounded[after] - symbols), np.abs(sounded[(after - 1).clip(0)] - symbols))

    @torch.no_grad()
    def forward(self, state: State) -> State:
        frame, model = state.frame, state.model_of(AdaptiveTaps)
        payload = frame.payload_weight(like=state.noise)
        risk = self._risk(state, model).amax(1, keepdim=True).log()
        risk = risk + self._barrier(risk, model.admitted, payload)

        # A frame that starts in a fade has no safe step, and must take the safest.
        symbol = int(frame.active.sum()) * (2 if frame.waveform.real else 1)
        wanted = (GROWTH * (model.admitted * payload).sum((1, 2, 3)) + symbol).nan_to_num().long()
        ranked = (risk + 1e3 * (1 - payload)).flatten(1).sort().values
        least = ranked.gather(1, wanted.clamp(0, int(0.97 * frame.payload_mask.sum()))[:, None])
        # Waiting gains nothing for points that are hardly riskier than those in use, as on a still channel.
        usual = (risk * model.admitted).sum((2, 3)) / model.admitted.sum((2, 3))
        limit = torch.maximum(least, usual + math.log(MARGIN)).clamp_min(math.log(RISK))
        share = torch.sigmoid(STEEPNESS * (limit[..., None, None] - risk))
        return state.replace(model=replace(model, admitted=share * payload + usable_pilots(state)))

    def _risk(self, state: State, model: AdaptiveTaps) -> Tensor:
        frame, gain = state.frame, power(model.gain).sum(1)
        active = frame.active_weight(like=gain)[:, None]
        mean = (gain * active).sum(-2, keepdim=True) / int(frame.active.sum()) + tiny(gain)
        # Far from the pilots the estimate may ring, but it cannot be stronger than what is received.
        received = model.level * (state.grid.shape[1] / frame.tx)
        gain = torch.minimum(mean, received) * (1 - OWN_FADE + OWN_FADE * gain / mean)
        room = 2 * min(frame.constellation.step**2, 0.5) * gain
        room = torch.minimum(room + NOISE_ROOM * state.noise[:, None, None, None], gain)
        if state.prior is not None:  # what the decoder knows cannot be pulled to a wrong symbol
            room = room / local_mean(slope_of(frame.constellation).overlap(state.prior), 1, 1).clamp_min(LEAST_OVERLAP)
        return (model.uncertainty() * model.surprise + tiny(gain)) / (room + tiny(gain))

    def _barrier(self, risk: Tensor, admitted: Tensor, payload: Tensor) -> Tensor:
        """What makes a symbol as risky as any that lies between it and the pilots and is not yet admitted."""
        count = payload.sum(0).clamp_min(1)
        own, done = ((values * payload).sum(-2, keepdim=True) / count for values in (risk, admitted))
        waiting = torch.where((done < 0.5) & (payload.sum(0) > 0), own, -1e3)
        order, nearer = self._order(False, like=risk), self._order(True, like=risk)
        worst = nn.functional.pad(waiting[..., order], (1, 0), value=-1e3).cummax(-1).values[..., nearer]
        return (worst - own).clamp_min(0) * (1 - done)

    @constant
    def _order(self, count: bool) -> np.ndarray:
        """The symbols by their distance from the pilots, or for each how many are nearer."""
        return np.searchsorted(np.sort(self.distances), self.distances) if count else np.argsort(self.distances)
