"""Co-channel interferers, and the interference that they and an adjacent-channel user add to a link."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_number, check_switch
from unfolded.link.channels import Channel
from unfolded.link.frame import Frame
from unfolded.link.multipath import Multipath
from unfolded.link.ranges import Range, limits
from unfolded.link.streams import INTERFERER_LANE, NEIGHBOUR_LANE, Lanes, Stream
from unfolded.link.users import Neighbour, Transmitter, User, Users


@dataclass(frozen=True, kw_only=True)
class Interferer(Transmitter):
    """A co-channel interferer that sends Gaussian noise, over a channel of its own.

    Args:
        channel, doppler_hz, speed_kmh: as in `Simulator`, whose own are the defaults.
        sir_db: −10·log₁₀ of its power per sample while it is on, as `snr_db` is for the noise. It may be a range.
        cfo: the centre of its band, in subcarrier spacings. It may be a range.
        bandwidth: in subcarrier spacings; by default all that is sampled.
        duty: the share of the frame that it is on for, in one burst at a random time.
        reuses_pilots: it is a neighbouring cell's user, and sends the link's own frame in step, with another payload.
            The nth such interferer has the pilots of the nth transmit antenna, and then of the first again.
    """

    sir_db: Range = 0
    cfo: Range = 0
    bandwidth: float | None = None
    duty: float = 1
    reuses_pilots: bool = False

    def as_user(self) -> User:
        kind = type(self).__name__.lower()
        check_number(f"{kind}.duty", self.duty, 0, 1)
        check_switch(f"{kind}.reuses_pilots", self.reuses_pilots)
        if self.bandwidth is not None:
            check_number(f"{kind}.bandwidth", self.bandwidth, 0)
            if self.reuses_pilots:
                raise UnfoldedError(
                    f"{kind}.reuses_pilots sends the frame's own band: use an interferer with no bandwidth"
                )
        power_db = [-end for end in limits(f"{kind}.sir_db", self.sir_db, 100)]
        return User(
            channel=self.channel, doppler_hz=self.doppler_hz, speed_kmh=self.speed_kmh, power_db=power_db, cfo=self.cfo
        )

    def signal(self, stream: Stream, frames: int, length: int, fft_size: int, sent: Tensor | None = None) -> Tensor:
        """[frames, 1, length]: what is `sent`, or else noise of unit power, while it is on."""
        signal = stream.complex_normal(frames, 1, length) if sent is None else sent
        start = stream.uniform(frames, 1, 1)
        times = torch.arange(length, device=start.device)
        if self.bandwidth is not None:
            inside = torch.minimum(times, length - times) <= self.bandwidth * length / (2 * fft_size)
            signal = torch.fft.ifft(torch.fft.fft(signal) * inside) * (length / inside.sum()).sqrt()
        if self.bandwidth == 0:
            signal = signal.sgn()
        since = times - start * (1 - self.duty) * length
        return signal * ((since >= 0) & (since < self.duty * length))


@dataclass(frozen=True, kw_only=True)
class Tone(Interferer):
    """An unmodulated carrier, `cfo` subcarrier spacings from the centre of the band."""

    bandwidth: float | None = 0


class Interference:
    """The adjacent-channel user and the co-channel interferers of a link. `link` is the other arguments of `Users`."""

    def __init__(
        self,
        frame: Frame,
        neighbour: Neighbour | None,
        interferers: Sequence[Interferer],
        link: tuple[int, Channel, Range, float],
    ) -> None:
        if not isinstance(neighbour, Neighbour | None):
            raise UnfoldedError(f"neighbour must be an unfolded.Neighbour, as Neighbour(cfo=0.3), not {neighbour!r}")
        self._frame = frame
        self.adjacent = [Users([neighbour], neighbour.frame_beside(frame), *link, foreign=True)] if neighbour else []
        self.co_channel = [
            (one, Users([one.as_user()], Frame(frame.waveform, frame.symbols, pilots="none"), *link, foreign=True))
            for one in interferers
        ]
        self.channels = [users.channels[0] for users in (*self.adjacent, *(users for _, users in self.co_channel))]

    def draw(self, lanes: Lanes, block: int, wanted: slice, dtype: torch.dtype) -> Iterator[tuple[Tensor, Multipath]]:
        """Each one's transmitted signal [frames, 1, time] and its channel, in the wanted frames of the blocks."""
        sources, own, antennas = [], self._frame, cycle(range(self._frame.tx))
        for users in self.adjacent:
            frame, streams = users.frame, lanes(NEIGHBOUR_LANE)
            bits = torch.cat([stream.bits(block, frame.bits) for stream in streams])
            sources.append((users, streams, frame.waveform.modulate(frame.map(bits, dtype))))
        for index, (one, users) in enumerate(self.co_channel):
            streams, sizes = lanes(INTERFERER_LANE, index), (block, users.frame.length, users.frame.waveform.fft_size)
            sent: Sequence[Tensor | None] = [None] * len(streams)
            if one.reuses_pilots:
                symbols = own.map(torch.cat([stream.bits(block, own.bits) for stream in streams]), dtype)
                sent = own.waveform.modulate(symbols[:, next(antennas), None]).split(block)
            signals = [one.signal(stream, *sizes, part) for stream, part in zip(streams, sent, strict=True)]
            sources.append((users, streams, torch.cat(signals)))
        for users, streams, signal in sources:
            yield signal[wanted], users.draw([[stream] for stream in streams], block, wanted)[0]


def checked_interferers(given: Interferer | Sequence[Interferer] | None) -> tuple[Interferer, ...]:
    group = [] if given is None else given if isinstance(given, Sequence) else [given]
    if not all(isinstance(one, Interferer) for one in group):
        raise UnfoldedError(
            f"interferer must be an unfolded.Interferer or Tone, as Interferer(sir_db=3), or a list, not {given!r}"
        )
    return tuple(group)
