"""Channel models. Each has unit power over the ensemble."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_number, known_name
from unfolded.link.clustered import CDL, CDL_POWER, Clustered, UMa, UMi
from unfolded.link.frame import Frame
from unfolded.link.model import LEAD, LONGEST_DELAY_NS, Channel, taps_for
from unfolded.link.motion import Motion
from unfolded.link.standards import PROFILES, TDL, TDL_LINE_OF_SIGHT_DB
from unfolded.link.streams import Stream
from unfolded.tensors import constant, phasor

LINE_OF_SIGHT_DOPPLER = 0.7  # of the greatest shift, as in TR 38.901
DELAY_SPREAD_NS = 100


class FlatRayleigh(Channel):
    """One Rayleigh tap with no delay."""

    def length(self, sample_rate: float) -> int:
        return 1

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        return stream.like.new_ones(frames, 1, 1)


class AWGN(FlatRayleigh):
    """One tap of unit gain. Several transmit antennas get the columns of a DFT matrix, so that they are separable."""

    fades = False

    def gains(self, shape: tuple[int, ...], stream: Stream) -> Tensor:
        return self._steering(*shape[1:3], like=stream.like).expand(shape)

    @constant
    def _steering(self, rx: int, tx: int) -> np.ndarray:
        return np.fft.fft(np.eye(rx))[:, :tx, None]


class DelayProfile(Channel):
    """Rayleigh paths at any delays: h(l) = Σₚ aₚ sinc(l − 4 − τₚ·fs) for l = 0 … ⌊τmax·fs⌋ + 8."""

    def __init__(self, delays_ns: Sequence[float], powers_db: Sequence[float]) -> None:
        if np.ndim(delays_ns) != 1 or np.shape(delays_ns) != np.shape(powers_db) or not len(delays_ns):
            raise UnfoldedError("delays_ns and powers_db must be lists of one length, as [0,300] and [0,-3]")
        for delay, level in zip(delays_ns, powers_db, strict=True):
            check_number("channel.delays_ns", delay, 0, LONGEST_DELAY_NS)
            check_number("channel.powers_db", level, -300, 300)
        self.delays = np.asarray(delays_ns, dtype=float) * 1e-9
        self.amplitudes = 10 ** (np.asarray(powers_db, dtype=float) / 20)

    def length(self, sample_rate: float) -> int:
        return taps_for(self.delays.max() * sample_rate)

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
        check_number("channel.max_delay_ns", max_delay_ns, 0, LONGEST_DELAY_NS)
        self.max_delay = max_delay_ns * 1e-9

    def length(self, sample_rate: float) -> int:
        return taps_for(self.max_delay * sample_rate)

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        count, spread, decay, early = stream.dice(4, frames)[..., None, None]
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


class Fading(Channel):
    """A fading channel with a line of sight, correlated antennas, or both. What is not given stays as it was.

    Args:
        rician_k_db: the line of sight's power over that of all other paths. It has the first path's delay, a random
            phase at each antenna, and 0.7 of the greatest Doppler shift. On tdl_d and tdl_e it replaces theirs, and
            the delays are scaled to keep the delay spread.
        rx_correlation, tx_correlation: of the scattered paths, E[hᵢ·hⱼ*] between antennas i and j. A number ρ gives
            ρ^|i − j|, and a matrix is taken as it is.
    """

    scattered: Channel
    rician_k_db: float | None
    correlations: dict[str, np.ndarray]
    _tdl: tuple[str, float] | None = None  # the name and the delay spread in ns, if it is tdl_d or tdl_e

    def __init__(
        self,
        channel: str | Channel,
        *,
        rician_k_db: float | None = None,
        rx_correlation: Any = None,
        tx_correlation: Any = None,
    ) -> None:
        channel = channel if isinstance(channel, Channel) else make_channel(channel)
        check_fades(channel, "rician_k_db, rx_correlation and tx_correlation")
        if isinstance(channel, Clustered):
            raise UnfoldedError(
                f"{channel.label} has its own antennas and line of sight: "
                "rician_k_db, rx_correlation and tx_correlation need a channel such as tdl_c"
            )
        self.scattered, self.rician_k_db, self.correlations = channel, None, {}
        if isinstance(channel, Fading):
            self.scattered, self.rician_k_db = channel.scattered, channel.rician_k_db
            self.correlations, self._tdl = dict(channel.correlations), channel._tdl
        if rician_k_db is not None:
            check_number("rician_k_db", rician_k_db, -100, 100)
            self.rician_k_db = rician_k_db
            if self._tdl is not None:
                self.scattered = _renormalised(*self._tdl, rician_k_db)
        for end, value in (("rx", rx_correlation), ("tx", tx_correlation)):
            if value is not None:
                self.correlations[end] = checked_correlation(f"{end}_correlation", value)

    @property
    def draws_by_frame(self) -> bool:
        return super().draws_by_frame and self.scattered.draws_by_frame

    def length(self, sample_rate: float) -> int:
        return self.scattered.length(sample_rate)

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        paths = self.scattered.paths(frames, sample_rate, stream)
        if self.rician_k_db is None:
            return paths
        factor = 10 ** (self.rician_k_db / 10)
        direct = paths[..., :1] / torch.linalg.matrix_norm(paths[..., :1], keepdim=True)
        return torch.cat([paths, direct * factor**0.5], -1) / (1 + factor) ** 0.5

    def gains(self, shape: tuple[int, ...], stream: Stream) -> Tensor:
        if self.rician_k_db is None:
            return self.scattered.gains(shape, stream)
        frames, rx, tx, paths = shape
        scattered = self.scattered.gains((frames, rx, tx, paths - 1), stream)
        turns = stream.uniform(frames, rx, 1, 1) + stream.uniform(frames, 1, tx, 1)  # one plane wave has rank one
        return torch.cat([scattered, phasor(2 * math.pi * turns)], -1)

    def move(self, gains: Tensor, motion: Motion) -> Tensor:
        if self.rician_k_db is None:
            return self.scattered.move(gains, motion)
        direct = motion.turn(gains[..., -1:], LINE_OF_SIGHT_DOPPLER)
        return torch.cat([self.scattered.move(gains[..., :-1], motion), direct], 3)

    def correlate(self, gains: Tensor) -> Tensor:
        count = gains.shape[3] - (self.rician_k_db is not None)
        mixed = self.scattered.correlate(gains[:, :, :, :count])
        for axis, end in enumerate(("rx", "tx"), 1):
            if end in self.correlations:
                root = self._root(end, gains.shape[axis], like=gains)
                mixed = (mixed.movedim(axis, -1) @ root.mT).movedim(-1, axis)
        return torch.cat([mixed, gains[:, :, :, count:]], 3)

    def check_link(self, frame: Frame, rx: int) -> None:
        self.scattered.check_link(frame, rx)
        for end, matrix in self.correlations.items():
            antennas = rx if end == "rx" else frame.tx
            if matrix.ndim and len(matrix) != antennas:
                raise UnfoldedError(f"{end}_correlation is for {len(matrix)} antennas, but {end} is {antennas}")

    @constant
    def _root(self, end: str, antennas: int) -> np.ndarray:
        return correlation_root(self.correlations[end], antennas)


def checked_correlation(key: str, value: Any) -> np.ndarray:
    """The correlation ρ of adjacent antennas, or a whole correlation matrix."""
    if np.isscalar(value):
        check_number(key, value, -1, 1)
        return np.array(value, dtype=float)
    try:
        matrix = np.asarray(value).astype(complex)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1] and np.isfinite(matrix).all()
    hermitian = square and np.allclose(matrix, matrix.conj().T) and np.allclose(matrix.diagonal(), 1)
    if not hermitian or np.linalg.eigvalsh(matrix)[0] < -1e-6:
        raise UnfoldedError(
            f"{key} must be a number, or a Hermitian matrix with ones on its diagonal and no negative eigenvalue, "
            "as [[1,0.5],[0.5,1]]"
        )
    return matrix


def correlation_root(correlation: np.ndarray, antennas: int) -> np.ndarray:
    """The Hermitian square root of the correlation matrix. Unlike the Cholesky factor, it exists at ρ = 1."""
    if not correlation.ndim:
        correlation = correlation ** np.abs(np.arange(antennas) - np.arange(antennas)[:, None])
    values, vectors = np.linalg.eigh(correlation.astype(complex))
    return vectors * np.sqrt(values.clip(0)) @ vectors.conj().T


def check_fades(channel: Channel, keys: str) -> None:
    if not channel.fades:
        raise UnfoldedError(
            f"awgn and your own channels are applied as they are: {keys} need a channel such as rayleigh"
        )


MODELS = {
    "awgn": AWGN,
    "rayleigh": FlatRayleigh,
    "flat": FlatRayleigh,
    "exponential": Exponential,
    "random": RandomProfiles,
    "umi": UMi,
    "uma": UMa,
}


def make_channel(name: str, delay_spread_ns: float | None = None) -> Channel:
    """A channel by name: awgn, rayleigh (or flat), exponential, random, one of the seven profiles, or one of 3GPP's.

    Those are umi, uma, tdl_a to tdl_e and cdl_a to cdl_e. The last ten scale to `delay_spread_ns`, 100 by default.
    """
    name = known_name("channel", name, [*MODELS, *PROFILES, *TDL, *CDL_POWER])
    channel = _named_channel(name, delay_spread_ns)
    channel.label = name if delay_spread_ns is None else f"{name},delay_spread_ns:{delay_spread_ns}"
    return channel


def _named_channel(name: str, delay_spread_ns: float | None) -> Channel:
    if name not in (*TDL, *CDL_POWER):
        if delay_spread_ns is not None:
            raise UnfoldedError(f"{name} has no delay_spread_ns: leave it out, or choose one such as tdl_a or cdl_a")
        return DelayProfile(*PROFILES[name]) if name in PROFILES else MODELS[name]()
    spread = DELAY_SPREAD_NS if delay_spread_ns is None else delay_spread_ns
    check_number("channel.delay_spread_ns", spread, 0, 1e6)
    if name in CDL_POWER:
        return CDL(name, spread)
    delays, powers_db = TDL[name]
    profile = DelayProfile([spread * delay for delay in delays], powers_db)
    if name not in TDL_LINE_OF_SIGHT_DB:
        return profile
    rician_k_db = TDL_LINE_OF_SIGHT_DB[name] - 20 * math.log10(np.linalg.norm(profile.amplitudes))
    channel = Fading(profile, rician_k_db=rician_k_db)
    channel._tdl = name, spread
    return channel


def _renormalised(name: str, spread_ns: float, rician_k_db: float) -> DelayProfile:
    """The Rayleigh paths that have this RMS delay spread together with a line of sight: TR 38.901 section 7.7.6."""
    delays, powers_db = TDL[name]
    shares = 10 ** (np.array(powers_db) / 10)
    shares /= shares.sum() * (1 + 10 ** (rician_k_db / 10))  # the rest is the line of sight's, at delay zero
    scale = spread_ns / math.sqrt(shares @ np.square(delays) - (shares @ delays) ** 2)
    if scale * max(delays) > LONGEST_DELAY_NS:
        raise UnfoldedError(f"{name} keeps its delay spread only with echoes over 0.1 s late: lower rician_k_db")
    return DelayProfile([scale * delay for delay in delays], powers_db)
