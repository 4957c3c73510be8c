"""Channel models. Each has unit power over the ensemble."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_name, check_number
from unfolded.link.frame import Frame
from unfolded.link.motion import Motion
from unfolded.link.streams import Stream
from unfolded.tensors import constant

LEAD = 4  # taps before the first path and after the last, which hold the skirts of the sinc

# Delays in ns and powers in dB, from ITU-R M.1225 and 3GPP TS 36.104.
PROFILES: dict[str, tuple[list[float], list[float]]] = {
    "peda": ([0, 110, 190, 410], [0, -9.7, -19.2, -22.8]),
    "pedb": ([0, 200, 800, 1200, 2300, 3700], [0, -0.9, -4.9, -8, -7.8, -23.9]),
    "veha": ([0, 310, 710, 1090, 1730, 2510], [0, -1, -9, -10, -15, -20]),
    "vehb": ([0, 300, 8900, 12900, 17100, 20000], [-2.5, 0, -12.8, -10, -25.2, -16]),
    "epa": ([0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]),
    "eva": ([0, 30, 150, 310, 370, 710, 1090, 1730, 2510], [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]),
    "etu": ([0, 50, 120, 200, 230, 500, 1600, 2300, 5000], [-1, -1, -1, 0, 0, 0, -3, -5, -7]),
}


class Channel(ABC):
    """Taps as a sum of paths with independent gains."""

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
        """[frames, rx, tx, path, time]: how these gains go on."""
        return motion.scatter(gains)

    def correlate(self, gains: Tensor) -> Tensor:
        """Mix the antennas of gains [frames, rx, tx, path, ...], still or moving."""
        return gains

    def check_link(self, frame: Frame, rx: int, doppler: bool) -> None:  # noqa: B027
        """Refuse a link that this channel cannot serve."""


class FlatRayleigh(Channel):
    """One Rayleigh tap with no delay."""

    def length(self, sample_rate: float) -> int:
        return 1

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        return stream.like.new_ones(frames, 1, 1)


class AWGN(FlatRayleigh):
    """One tap of unit gain. Several transmit antennas get the columns of a DFT matrix, so that they are separable."""

    def gains(self, shape: tuple[int, ...], stream: Stream) -> Tensor:
        return self._steering(*shape[1:3], like=stream.like).expand(shape)

    def check_link(self, frame: Frame, rx: int, doppler: bool) -> None:
        if doppler:
            raise UnfoldedError("awgn does not fade, so it has no speed or Doppler: use channel=rayleigh, or cfo")

    @constant
    def _steering(self, rx: int, tx: int) -> np.ndarray:
        return np.fft.fft(np.eye(rx))[:, :tx, None]


class DelayProfile(Channel):
    """Rayleigh paths at any delays: h(l) = Σₚ aₚ sinc(l − 4 − τₚ·fs) for l = 0 … ⌊τmax·fs⌋ + 8."""

    def __init__(self, delays_ns: Sequence[float], powers_db: Sequence[float]) -> None:
        if np.ndim(delays_ns) != 1 or np.shape(delays_ns) != np.shape(powers_db) or not len(delays_ns):
            raise UnfoldedError("delays_ns and powers_db must be lists of one length, as [0,300] and [0,-3]")
        for delay, level in zip(delays_ns, powers_db, strict=True):
            check_number("channel.delays_ns", delay, 0, 1e8)
            check_number("channel.powers_db", level, -300, 300)
        self.delays = np.asarray(delays_ns, dtype=float) * 1e-9
        self.amplitudes = 10 ** (np.asarray(powers_db, dtype=float) / 20)

    def length(self, sample_rate: float) -> int:
        return math.floor(self.delays.max() * sample_rate + 1e-9) + 2 * LEAD + 1

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        return self._shapes(sample_rate, like=stream.like).expand(frames, -1, -1)

    @constant
    def _shapes(self, sample_rate: float) -> np.ndarray:
        taps = np.arange(self.length(sample_rate))[:, None]
        shapes = self.amplitudes * np.sinc(taps - LEAD - self.delays * sample_rate)
        return shapes / np.linalg.norm(shapes)


class Exponential(DelayProfile):
    """Power that falls as exp(−τ/decay), with four paths per decay time, down to −30 dB."""

    def __init__(self, decay_ns: float = 1000) -> None:
        check_number("channel.decay_ns", decay_ns, 1e-3)
        steps = np.arange(28) / 4
        super().__init__(list(steps * decay_ns), list(-10 * steps / math.log(10)))


class RandomProfiles(Channel):
    """A new delay profile for every frame: the mix that general-purpose weights are trained on.

    A profile has 1 to 12 paths over a spread of up to `max_delay_ns`, short spreads being likelier. Powers fall by
    up to 25 dB over the spread and scatter by 4 dB. One profile in five starts up to four samples early, as a
    recording that was cut to the frame does.
    """

    PATHS = 12

    def __init__(self, max_delay_ns: float = 32000) -> None:
        check_number("channel.max_delay_ns", max_delay_ns, 0, 1e8)
        self.max_delay = max_delay_ns * 1e-9

    def length(self, sample_rate: float) -> int:
        return math.floor(self.max_delay * sample_rate + 1e-9) + 2 * LEAD + 1

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        count, spread, decay, early = stream.uniform(4, frames, 1, 1)
        order = torch.arange(self.PATHS, device=count.device)
        present = order <= count * self.PATHS
        position = stream.uniform(frames, 1, self.PATHS) * (order > 0) * present
        delays = position * spread.square() * self.max_delay * sample_rate
        level_db = 4 * stream.normal(frames, 1, self.PATHS) - 25 * decay * position
        lead = LEAD - (40 * (early - 0.8)).floor().clamp(0, LEAD)
        taps = torch.arange(self.length(sample_rate), device=count.device)[:, None]
        inside = taps <= delays.amax(-1, keepdim=True) + lead + LEAD
        shapes = 10 ** (level_db / 20) * present * inside * torch.sinc(taps - lead - delays)
        return shapes / torch.linalg.matrix_norm(shapes, keepdim=True)


MODELS = {
    "awgn": AWGN,
    "rayleigh": FlatRayleigh,
    "flat": FlatRayleigh,
    "exponential": Exponential,
    "random": RandomProfiles,
}


def make_channel(name: str) -> Channel:
    """A channel by name: awgn, rayleigh (or flat), exponential, random, or one of the seven profiles."""
    check_name("channel", name, [*MODELS, *PROFILES])
    return DelayProfile(*PROFILES[name]) if name in PROFILES else MODELS[name]()
