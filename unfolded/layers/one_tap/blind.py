"""Steps of the structure-blind receivers: the closed form, and the start and end of a frame without pilots."""

import math

import torch
from torch import Tensor, nn

from unfolded.layers.algebra import eigh
from unfolded.layers.state import State
from unfolded.link import Frame
from unfolded.tensors import power, tiny

SEARCH_ANGLES = (32, 8, 8)  # each round searches one step to either side of the last round's best angle


class Factorisation(nn.Module):
    """Khatri-Rao factorisation: the `tx` leading left singular vectors of each subcarrier's matrix `eq:Y1m`.

    They give the channel up to its scale. No gradient flows through them, as it is NaN at equal singular values.
    """

    def forward(self, state: State) -> State:
        rows = state.grid.detach().transpose(1, 2).nan_to_num(0, 0, 0)  # one bad frame must not stop its batch
        vectors = eigh(rows @ rows.mH)[1][..., -state.frame.tx :]
        return state.replace(channel=vectors.permute(0, 2, 3, 1).contiguous())


class StrongestSymbol(nn.Module):
    """A start that needs no pilots: the antennas' values at each subcarrier's strongest symbol."""

    def forward(self, state: State) -> State:
        strongest = power(state.grid).sum(1, keepdim=True).argmax(-1, keepdim=True)
        return state.replace(channel=state.grid.take_along_dim(strongest, -1).transpose(2, 3))


class Normalisation(nn.Module):
    """Resolve the scale of one stream without pilots.

    The magnitude gives the virtual symbols their known power, and the phase brings them closest to the
    constellation. The constellation's own symmetry stays open on each subcarrier.
    """

    def forward(self, state: State) -> State:
        frame, rx = state.frame, state.grid.shape[1]
        direction = state.channel * (power(state.channel).sum(1, keepdim=True) + tiny(state.channel)).rsqrt()
        stream = (direction.transpose(2, 3).conj() * state.grid).sum(1, keepdim=True)
        payload, active = frame.payload_weight(like=stream), frame.active_weight(like=stream)
        count = payload.sum(-1).clamp_min(1)
        received = (power(stream) * payload).sum(-1) / count

        # The antenna dimensions that hold no signal tell how much of that power is noise.
        spare = power(state.grid).mean(-1).sum(1, keepdim=True) - power(stream).mean(-1)
        noise = (spare * active).sum(-1, keepdim=True) / (max(rx - 1, 1) * int(frame.active.sum()))
        if state.noise_given or state.least_noise is not None:
            noise = state.noise[:, None, None] * frame.waveform.noise_gain
        signal = torch.maximum(received - noise, received / 16) + tiny(received)
        magnitude = (signal / (frame.constellation.energy * (1 + frame.waveform.leakage))).sqrt()
        turn = _best_turn(frame, (stream / magnitude[..., None]).detach())
        return state.replace(channel=direction * (magnitude * turn * active)[:, None])


def _best_turn(frame: Frame, virtual: Tensor) -> Tensor:
    """[batch, 1, subcarrier]: the unit factor by which [batch, 1, subcarrier, symbol] is off the constellation."""
    payload = frame.payload_weight(like=virtual)
    best = torch.zeros_like(virtual.real[..., 0])
    width = math.pi / frame.constellation.axes
    for count in SEARCH_ANGLES:
        offsets = torch.arange(count, dtype=best.dtype, device=best.device) / count - 0.5
        angles = best + width * offsets[:, None]
        turned = virtual * torch.exp(-1j * angles)[..., None]
        turned = turned.real if frame.waveform.real else turned
        misfit = (power(turned - frame.constellation.decide(turned)) * payload).sum(-1)
        best, width = angles.gather(1, misfit.argmin(1, keepdim=True)), 2 * width / count
    return torch.exp(1j * best)
