"""A channel decoder in a receiver's loop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count
from unfolded.layers import State
from unfolded.quality.estimate import Estimate

Decoder = Callable[[Tensor], Tensor]
"""From LLRs [batch, bits] in the frame's order to extrinsic LLRs of the same shape."""

MAX_ROUNDS = 100
SUREST = 30.0  # a prior beyond this changes nothing, and an infinite one would make NaN


@dataclass
class Turbo:
    """Rounds that each decode, make the result the projection's prior, and repeat the receiver's last layer.

    It is not a module, so that the decoder's weights are not saved, frozen or moved with the receiver's.

    Attributes:
        layers: the repeats in a round.
        doubt: a frame leaves once the decoder expects fewer wrong bits in it than this. With 0 none does.
    """

    decoder: Decoder
    rounds: int
    layers: int = 2
    doubt: float = 0.01

    def __call__(
        self, state: State, depths: Tensor, layer: nn.Module, finish: Callable[[State, Tensor], Estimate]
    ) -> Iterator[tuple[Tensor, Estimate]]:
        """The rows that leave after each round, with their estimate. `depths` [batch] counts the layers so far."""
        rows = torch.arange(len(depths), device=depths.device)
        for _ in range(self.rounds):
            estimate = finish(state, depths)
            extrinsic = self._extrinsic(estimate.llr)
            done = torch.sigmoid(-(estimate.llr + extrinsic).abs()).sum(1) < self.doubt
            if self.doubt and done.any():
                leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
                yield rows[leaving], estimate.select(leaving)
                if not len(staying):
                    return
                state, rows, depths, extrinsic = (
                    state.select(staying),
                    rows[staying],
                    depths[staying],
                    extrinsic[staying],
                )
            state, depths = state.replace(prior=state.frame.spread(extrinsic)), depths + self.layers
            for _ in range(self.layers):
                state = layer(state)
        yield rows, finish(state, depths)

    def _extrinsic(self, llr: Tensor) -> Tensor:
        result = self.decoder(llr.nan_to_num())
        if not isinstance(result, Tensor) or result.shape != llr.shape or not result.is_floating_point():
            found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise UnfoldedError(
                f"the decoder must return an extrinsic LLR for each bit of the frame, {list(llr.shape)}, not {found}"
            )
        return result.to(llr).nan_to_num().clamp(-SUREST, SUREST)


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
