"""What the simulator asks of a channel model."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from unfolded.link.frame import Frame
from unfolded.link.motion import Motion
from unfolded.link.streams import Stream

LEAD = 4  # taps before the first path and after the last, which hold the sinc's sidelobes
LONGEST_DELAY_NS = 1e8


class Channel(ABC):
    """Taps as a sum of paths with independent gains."""

    fades = True  # whether the gains are random, and so can be time-varying and correlated
    label = "custom"  # its name in tables of results

    @property
    def draws_by_frame(self) -> bool:
        """Whether all its draws have the frames on their first axis, which lets a GPU draw a batch at once."""
        return type(self).__module__.startswith("unfolded.")

    @abstractmethod
    def length(self, sample_rate: float) -> int:
        """The number of taps."""

    @abstractmethod
    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        """Real [frames, tap, path]: the taps that each path gives at unit gain."""

    def gains(self, shape: tuple[int, ...], stream: Stream) -> Tensor:
        """Complex [frames, rx, tx, path] of unit power, at the frame's first sample."""
        return stream.complex_normal(*shape)

    def move(self, gains: Tensor, motion: Motion) -> Tensor:
        """[frames, rx, tx, path, time]: the time-varying gains that start from these."""
        return motion.scatter(gains)

    def correlate(self, gains: Tensor) -> Tensor:
        """Apply the antennas' correlation to gains [frames, rx, tx, path, ...], static or time-varying."""
        return gains

    def check_link(self, frame: Frame, rx: int) -> None:  # noqa: B027
        """Refuse a link that this channel cannot serve."""

    def on_link(self, frame: Frame, rx: int) -> "Channel":
        """The channel that this link draws from, once it is checked."""
        self.check_link(frame, rx)
        return self


def taps_for(delay: float) -> int:
    """The taps that hold paths which are up to so many samples late."""
    return math.floor(delay + 1e-9) + 2 * LEAD + 1


def sinc_taps(delays: Tensor, length: int) -> Tensor:
    """[..., tap, path]: sinc(l − 4 − τ·fs), for delays τ·fs [..., path] in samples."""
    return torch.sinc(torch.arange(length, device=delays.device)[:, None] - LEAD - delays[..., None, :])
