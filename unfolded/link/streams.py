"""Random streams that depend on the seed, the split and the block of frames, and on nothing else."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import check_count, check_name

SPLITS = ("test", "train", "validation", "prior")


class Stream:
    """The random numbers of one block of frames, on the device and in the precision of `like`.

    They are drawn in single precision, so that both precisions simulate the same frames. Each `lane` has numbers
    of its own, so that what a link gains changes nothing that it had.
    """

    def __init__(self, seed: int, split: str, block: int, like: Tensor, lane: tuple[int, ...] = ()) -> None:
        check_count("seed", seed, 0)
        check_name("split", split, SPLITS)
        self.like, self.generator = like, None
        if not like.is_meta:
            # The CPU generator reads 32 bits. The split takes the lowest two, so splits never share a stream.
            origin = int(np.random.SeedSequence(seed, spawn_key=lane).generate_state(1, np.uint64)[0])
            state = ((origin + block) * len(SPLITS) + SPLITS.index(split)) % 2**63
            self.generator = torch.Generator(like.device).manual_seed(state)

    def uniform(self, *shape: int) -> Tensor:
        return self._empty(shape).uniform_(generator=self.generator).to(self.like.dtype)

    def normal(self, *shape: int, deviation: float = 1.0) -> Tensor:
        return self._empty(shape).normal_(0, deviation, generator=self.generator).to(self.like.dtype)

    def complex_normal(self, *shape: int) -> Tensor:
        return torch.view_as_complex(self.normal(*shape, 2, deviation=0.5**0.5))

    def bits(self, frames: int, count: int) -> Tensor:
        """uint8 [frames, count]. One draw yields eight bytes, of which each gives its lowest bit."""
        words = torch.empty(frames, -(-count // 8), dtype=torch.int64, device=self.like.device)
        return words.random_(generator=self.generator).view(torch.uint8)[:, :count] & 1

    def _empty(self, shape: tuple[int, ...]) -> Tensor:
        return torch.empty(shape, dtype=torch.float32, device=self.like.device)


def white_noise(streams: Sequence[Stream], *shape: int) -> Tensor:
    """`complex_normal` of each stream, end to end and with (re, im) on a last axis. Drawn in place to save a copy."""
    noise = streams[0]._empty((len(streams), *shape, 2))
    for part, stream in zip(noise, streams, strict=True):
        part.normal_(0, 0.5**0.5, generator=stream.generator)
    return noise.flatten(0, 1).to(streams[0].like.dtype)
