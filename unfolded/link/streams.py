"""Random streams that depend on the seed, the split and the place of the frames, and on nothing else."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_count, check_name

SPLITS = ("test", "train", "validation", "prior")
# SplitMix64's increment and multipliers, as signed words
GOLDEN, FIRST, SECOND = (word - 2**64 for word in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
RADIO_LANE, UNKNOWN_LANE, USER_LANE, NEIGHBOUR_LANE, INTERFERER_LANE = 1, 2, 3, 4, 5


class Stream:
    """The random numbers of one block of frames, on the device and in the precision of `like`.

    They are drawn in single precision, so that both precisions simulate the same frames. Each `lane` has numbers
    of its own, so that adding an impairment or a user to a link changes none of its other random numbers.
    """

    def __init__(self, seed: int, split: str, block: int, like: Tensor, lane: tuple[int, ...] = ()) -> None:
        origin, self.like, self.generator = _origin(seed, split, lane), like, None
        if not like.is_meta:
            # The CPU generator reads 32 bits. The split takes the lowest two, so splits never share a stream.
            state = ((origin + block) * len(SPLITS) + SPLITS.index(split)) % 2**63
            self.generator = torch.Generator(like.device).manual_seed(state)

    def uniform(self, *shape: int) -> Tensor:
        return self._empty(shape).uniform_(generator=self.generator).to(self.like.dtype)

    def dice(self, count: int, frames: int) -> Tensor:
        """[count, frames]: several uniform numbers for each frame."""
        return self.uniform(count, frames)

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


Lanes = Callable[..., list[Stream]]
"""Maps a lane to its stream in each block of frames of a call."""


class CountedStream(Stream):
    """A counter-based stream for `frames` frames from `start` on, whose kernel launches do not grow with them.

    Each frame has a SplitMix64 sequence of its own, any word of which is a function of its place. So every draw must
    have the frames on its first axis.
    """

    def __init__(
        self, seed: int, split: str, start: int, frames: int, like: Tensor, lane: tuple[int, ...] = ()
    ) -> None:
        origin, self.like, self.generator = _origin(seed, split, lane), like, None
        places = torch.arange(start, start + frames, device=like.device) * len(SPLITS) + SPLITS.index(split)
        self.keys, self.used = _scrambled(places * GOLDEN + (origin - 2**63)), 0

    def uniform(self, *shape: int) -> Tensor:
        count = self._count(shape)
        whole = self.words(-(-count // 2)).view(torch.int32)[:, :count] & (2**24 - 1)
        return (whole.to(self.like.dtype) * 2.0**-24).reshape(shape)

    def dice(self, count: int, frames: int) -> Tensor:
        return self.uniform(frames, count).T

    def normal(self, *shape: int, deviation: float = 1.0) -> Tensor:
        """By Box and Muller's method, from the two halves of each word."""
        count = self._count(shape)
        size, angle = self.words(-(-count // 2)).view(torch.int32).unflatten(1, (-1, 2)).unbind(2)
        radius = size.float().abs_().add_(0.5).mul_(2.0**-31).log_().mul_(-2 * deviation**2).sqrt_()
        pairs = torch.view_as_real(torch.polar(radius, angle.float().mul_(math.pi * 2.0**-31)))
        return pairs.flatten(1)[:, :count].reshape(shape).to(self.like.dtype)

    def bits(self, frames: int, count: int) -> Tensor:
        return self.words(-(-self._count((frames, count)) // 8)).view(torch.uint8)[:, :count] & 1

    def words(self, count: int) -> Tensor:
        """int64 [frame, count]: the next words of each frame."""
        places = torch.arange(self.used + 1, self.used + count + 1, device=self.keys.device)
        self.used += count
        return _scrambled(self.keys[:, None] + places * GOLDEN)

    def _count(self, shape: tuple[int, ...]) -> int:
        if shape[:1] != self.keys.shape:
            raise UnfoldedError(f"a channel that draws_by_frame must put the frames first, and not draw {list(shape)}")
        return math.prod(shape[1:])


def white_noise(streams: Sequence[Stream], *shape: int) -> Tensor:
    """`complex_normal` of each stream, end to end and with (re, im) on a last axis. Drawn in place to save a copy."""
    if len(streams) == 1:
        return streams[0].normal(*shape, 2, deviation=0.5**0.5)
    noise = streams[0]._empty((len(streams), *shape, 2))
    for part, stream in zip(noise, streams, strict=True):
        part.normal_(0, 0.5**0.5, generator=stream.generator)
    return noise.flatten(0, 1).to(streams[0].like.dtype)


def _origin(seed: int, split: str, lane: tuple[int, ...]) -> int:
    check_count("seed", seed, 0)
    check_name("split", split, SPLITS)
    return _hashed(int(seed), lane)


@functools.lru_cache(maxsize=256)  # every block of a call asks for the same
def _hashed(seed: int, lane: tuple[int, ...]) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=lane).generate_state(1, np.uint64)[0])


def _scrambled(words: Tensor) -> Tensor:
    """SplitMix64's output function, in place. The masks undo the sign that shifts of signed words drag in."""
    for shift, factor in ((30, FIRST), (27, SECOND), (31, None)):
        words ^= (words >> shift).bitwise_and_(2 ** (64 - shift) - 1)
        if factor is not None:
            words *= factor
    return words
