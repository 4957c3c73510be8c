"""Transmitters that each have their own channel, Doppler shift, power, CFO and delay."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, check_count
from unfolded.link.channels import Channel, Fading, check_fades, make_channel
from unfolded.link.clustered import Clustered
from unfolded.link.frame import Frame
from unfolded.link.motion import Jakes, Motion, doppler_limits
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import shift_frequency
from unfolded.link.ranges import Range, between, changed_fields, limits, whole_between, whole_limits
from unfolded.link.replay import Stored
from unfolded.link.streams import Stream
from unfolded.tensors import map_tensors


@dataclass(frozen=True, kw_only=True)
class Transmitter:
    """A user or an interferer. As text, it lists what differs from the defaults."""

    channel: str | Channel | None = None
    doppler_hz: Range | None = None
    speed_kmh: Range | None = None

    def __str__(self) -> str:
        return ",".join(f"{key}:{text}" for key, text in changed_fields(self).items())


@dataclass(frozen=True, kw_only=True)
class User(Transmitter):
    """One transmit antenna. Each number may be a range to draw from for each frame.

    Args:
        channel, doppler_hz, speed_kmh: as in `Simulator`, whose own are the defaults.
        power_db: over the equal share of the power that each antenna has otherwise.
        cfo: its frequency offset in subcarrier spacings, on top of the link's.
        delay: whole samples by which it is late.

    >>> str(User(channel="tdl_b", delay=[0, 3]))
    'channel:tdl_b,delay:[0,3]'
    """

    power_db: Range = 0
    cfo: Range = 0
    delay: Range = 0


@dataclass(frozen=True, kw_only=True)
class Neighbour(User):
    """An adjacent-channel user, who sends the same waveform on the frame's empty subcarriers and is not decoded.

    Args:
        power_db: of each of its subcarriers over one of ours.
        gap: empty subcarriers between its band and ours.
    """

    gap: int = 0

    def frame_beside(self, frame: Frame) -> Frame:
        check_count("neighbour.gap", self.gap, 0, frame.subcarriers)
        taken = np.pad(frame.active, (0, frame.waveform.fft_size - frame.subcarriers))
        taken[0] |= taken[1] and taken[-1]  # an empty DC is no band
        free = ~maximum_filter1d(taken, 2 * self.gap + 1, mode="wrap")[: frame.subcarriers]
        if not free.any():
            raise UnfoldedError("the frame leaves the neighbour no subcarrier: widen frame.guards, or lower its gap")
        return Frame(frame.waveform, frame.symbols, frame.constellation.name, pilots="none", active=free)


@dataclass(frozen=True)
class UserTruth:
    """What each user drew in each frame, as [batch, tx]. All of it is already in the true channel."""

    doppler_hz: Tensor
    power_db: Tensor
    cfo: Tensor
    delay: Tensor
    paths: Tensor  # real [batch, tx, tap, path]: `Transmission.paths` of each

    @property
    def pooled_paths(self) -> Tensor:
        """[batch, tap, path], for the mean of the users' covariances."""
        return self.paths.transpose(1, 2).flatten(2) / self.paths.shape[1] ** 0.5

    def fastest_hz(self, spacing: float) -> Tensor:
        """[batch]: the greatest shift in frequency of any path."""
        return (self.doppler_hz + self.cfo.abs() * spacing).amax(1)


class Users:
    """Draws the users' channels as one operator. The other arguments are the link's. `foreign` ones interfere."""

    def __init__(
        self,
        users: Sequence[User],
        frame: Frame,
        rx: int,
        channel: Channel,
        doppler_hz: Range,
        carrier_hz: float,
        foreign: bool = False,
    ) -> None:
        self.carrier_hz, self.foreign = carrier_hz, foreign
        self.frame, self.rx, rate = frame, rx, frame.waveform.sample_rate
        self.channels: list[Channel] = []
        self.ranges: list[list[tuple[float, float]]] = []  # of each user, in the order of `UserTruth`
        for user in users:
            own = channel if user.channel is None else user.channel
            own = own if isinstance(own, Channel) else make_channel(own)
            if isinstance(own, Stored):
                raise UnfoldedError("your own channels cannot serve users or interferers: name a channel such as veha")
            if isinstance(own, Fading) and "tx" in own.correlations:
                raise UnfoldedError("users fade independently of each other: leave out tx_correlation")
            if isinstance(own, Clustered):
                own.check_carrier(carrier_hz)
            own.check_link(frame, rx)
            inherited = doppler_hz if user.doppler_hz is None and user.speed_kmh is None else user.doppler_hz
            doppler = doppler_limits(inherited, user.speed_kmh, carrier_hz, rate)
            if any(doppler):
                check_fades(own, "doppler_hz and speed_kmh")
            power_db = limits("a user's power_db", user.power_db, 100)
            cfo = limits("a user's cfo", user.cfo, frame.waveform.fft_size / 2)
            self.channels.append(own)
            self.ranges.append([doppler, power_db, cfo, whole_limits("a user's delay", user.delay, frame.length, 0)])
        self.taps = max(
            own.length(rate) + int(ends[3][1]) for own, ends in zip(self.channels, self.ranges, strict=True)
        )
        self.length = frame.length + self.taps - 1
        self.jakes = [Jakes(self.length, ends[0][1] / rate) if ends[0][1] else None for ends in self.ranges]
        self.shifted = any(any(ends[2]) for ends in self.ranges)
        self.moves = self.shifted or any(self.jakes)

    def draw(self, blocks: Sequence[Sequence[Stream]], block: int, wanted: slice) -> tuple[Multipath, UserTruth]:
        """The wanted frames of these blocks, from a stream for each user in each."""
        drawn = zip(*(self._draw_block(streams, block, any(self.jakes)) for streams in blocks), strict=True)
        gains, truth = (map_tensors(lambda *parts: torch.cat(parts)[wanted], *values) for values in drawn)
        if any(self.jakes):
            multipath = Multipath(truth.paths.mT[:, None], gains)
        else:
            multipath = Multipath.static(_taps(gains, truth))
        if not self.shifted:
            return multipath, truth
        ones = gains.new_ones(truth.cfo.numel(), 1, self.length)
        turns = shift_frequency(ones, truth.cfo.flatten(), self.frame.waveform).unflatten(0, truth.cfo.shape)[:, None]
        return Multipath(multipath.filters, turns if multipath.gains is None else multipath.gains * turns), truth

    def draw_taps(self, frames: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """As `Simulator.draw_taps`."""
        gains, truth = self._draw_block([stream] * len(self.channels), frames, False)
        return _taps(gains, truth), truth.pooled_paths

    def _draw_block(self, streams: Sequence[Stream], frames: int, time_varying: bool) -> tuple[Tensor, UserTruth]:
        """Gains [frames, rx, tx, path, time or 1]. Users with fewer paths than others get empty ones."""
        drawn = [self._draw_user(user, stream, frames, time_varying) for user, stream in enumerate(streams)]
        gains, paths, values = zip(*drawn, strict=True)
        count, time = max(own.shape[-1] for own in paths), self.length if time_varying else 1
        padded = [pad(own, (0, 0, 0, count - own.shape[3])).expand(-1, -1, -1, -1, time) for own in gains]
        shapes = torch.stack([pad(own, (0, count - own.shape[-1])) for own in paths], 1)
        doppler_hz, power_db, cfo, delay = torch.stack(values, -1)
        return torch.cat(padded, 2), UserTruth(doppler_hz, power_db, cfo, delay, shapes)

    def _draw_user(self, user: int, stream: Stream, frames: int, time_varying: bool) -> tuple[Tensor, Tensor, Tensor]:
        channel, jakes, rate, tx = self.channels[user], self.jakes[user], self.frame.waveform.sample_rate, self.frame.tx
        uniforms = stream.dice(4, frames)
        doppler_hz, power_db, cfo = map(between, self.ranges[user][:3], uniforms)
        delay = whole_between(self.ranges[user][3], uniforms[3])
        pace = doppler_hz[:, None, None, None] / rate
        motion = Motion(jakes, pace, stream) if time_varying and jakes is not None else None
        if isinstance(channel, Clustered):
            turned = self.foreign or user > 0
            paths, gains = channel.drop(frames, self.rx, rate, self.carrier_hz, stream, motion, turned)
        else:
            paths = channel.paths(frames, rate, stream)
            # Drawn for all antennas, since awgn gives each antenna a DFT column by its index.
            gains = channel.gains((frames, self.rx, tx, paths.shape[-1]), stream)[:, :, user : user + 1]
            gains = gains[..., None] if motion is None else channel.move(gains, motion)
        paths = paths * (10 ** (power_db / 20) / tx**0.5)[:, None, None]
        source = (torch.arange(self.taps, device=delay.device) - delay.long()[:, None]) % self.taps
        paths = pad(paths, (0, 0, 0, self.taps - paths.shape[1])).take_along_dim(source[..., None], 1)
        return channel.correlate(gains), paths, torch.stack([doppler_hz, power_db, cfo, delay])


def checked_users(users: object, tx: int) -> tuple[User, ...]:
    if not isinstance(users, Sequence) or not all(type(user) is User for user in users):
        raise UnfoldedError("users must be a list of unfolded.User, as [User(cfo=0.05), User(delay=3)]")
    if len(users) != tx:
        raise UnfoldedError(f"there are {len(users)} user(s) but the frame has tx={tx}: give one for each antenna")
    return tuple(users)


def _taps(gains: Tensor, truth: UserTruth) -> Tensor:
    return (gains.mT * truth.paths[:, None]).sum(-1)
