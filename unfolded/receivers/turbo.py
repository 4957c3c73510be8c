"""A channel decoder in a receiver's loop."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count
from unfolded.layers import State
from unfolded.quality.estimate import Estimate, in_order
from unfolded.receivers.depth import Finish
from unfolded.tensors import indices

Decoder = Callable[[Tensor], Tensor]
"""From LLRs [batch, bits] in the frame's order to extrinsic LLRs of the same shape."""

MAX_ROUNDS = 100
MAX_PRIOR = 30.0  # a prior beyond this changes nothing, and an infinite one would make NaN


@dataclass
class Turbo:
    """Rounds that each decode, make the result the projection's prior, and repeat the receiver's last layer.

    It is not a module, so that the decoder's weights are not saved, frozen or moved with the receiver's.

    Attributes:
        layers: the repeats in a round.
        doubt: the expected bit errors after decoding, below which a frame leaves. With 0 none does.
    """

    decoder: Decoder
    rounds: int
    layers: int = 2
    doubt: float = 0.01

    def __call__(self, state: State, depths: Tensor | int, layer: nn.Module, finish: Finish) -> Estimate:
        """The rounds and the readout, from the state that `depths` layers left."""
        frame, rows = state.frame, torch.arange(len(state.scale), device=state.scale.device)
        state = state.replace(prior=frame.spread(state.noise.new_zeros(len(rows), frame.bits)))
        depths, repeats = torch.zeros_like(rows) + depths, nn.Sequential(*[layer] * self.layers)
        parts: list[tuple[Tensor, Estimate]] = []
        for _ in range(self.rounds):
            estimate = finish(state, depths)
            extrinsic = self._extrinsic(estimate.llr)
            done = torch.sigmoid(-(estimate.llr + extrinsic).abs()).sum(1) < self.doubt
            if self.doubt and done.any():
                parts.append((rows[done], estimate.select(indices(done))))
                if not len(staying := indices(~done)):
                    return in_order(parts)
                state, extrinsic = state.select(staying), extrinsic[staying]
                rows, depths = rows[staying], depths[staying]
            state, depths = repeats(state.replace(prior=frame.spread(extrinsic))), depths + self.layers
        return in_order([*parts, (rows, finish(state, depths))])

    def _extrinsic(self, llr: Tensor) -> Tensor:
        result = self.decoder(llr.nan_to_num())
        if not isinstance(result, Tensor) or result.shape != llr.shape or not result.is_floating_point():
            found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise UnfoldedError(
                f"the decoder must return an extrinsic LLR for each bit of the frame, {list(llr.shape)}, not {found}"
            )
        return result.to(llr).nan_to_num().clamp(-MAX_PRIOR, MAX_PRIOR)


def make_turbo(decoder: Decoder | None, rounds: int | None) -> Turbo | None:
    """The loop that a receiver's options `decoder` and `turbo` ask for."""
    if rounds is None and decoder is not None:
        raise UnfoldedError("a decoder needs its rounds in the loop: pass turbo=3 with it")
    check_count("receiver.turbo", 0 if rounds is None else rounds, 0, MAX_ROUNDS)
    if not rounds:
        return None
    if not callable(decoder):
        raise UnfoldedError("receiver.turbo needs a decoder: set code=ldpc, or pass a module as decoder=")
    return Turbo(decoder, rounds)
