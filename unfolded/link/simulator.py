"""The link from bits to received samples."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, UnfoldedWarning, check_count, check_number, known_name
from unfolded.link.channels import Channel, check_fades, make_channel
from unfolded.link.clustered import Clustered
from unfolded.link.coding import LDPC, check_code
from unfolded.link.energy import frame_energy
from unfolded.link.frame import Frame, check_frame
from unfolded.link.interferers import Interference, Interferer, Tone, checked_interferers
from unfolded.link.motion import Jakes, Motion, doppler_limits
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import frequency_response, shift_frequency
from unfolded.link.radio import Impairments, Radio
from unfolded.link.ranges import Range, between, limits
from unfolded.link.replay import Replay, given_multipath
from unfolded.link.streams import RADIO_LANE, SPLITS, UNKNOWN_LANE, USER_LANE, CountedStream, Lanes, Stream, white_noise
from unfolded.link.taps import gains_held
from unfolded.link.transmission import Transmission
from unfolded.link.users import Neighbour, User, Users, checked_users
from unfolded.tensors import as_tensor


class Simulator(nn.Module):
    """Synthesis, time-domain convolution, frequency offset and noise, on the module's device and precision.

    Frame i of a seed and split is always the same, however the frames are batched. Only the noise's scale changes
    with the SNR. At any speed a frame has the same bits and noise, and starts from the same channel.

    Args:
        channel: a name that `make_channel` knows, or a `Channel`.
        rx: receive antennas.
        cfo: the frequency offset in subcarrier spacings, or a range of them.
        doppler_hz: the maximum Doppler shift, or a range of them. By default the channel is static.
        speed_kmh: the same as a speed, at the frequency `carrier_hz`.
        radio: impairments. A frame keeps its bits, channel and noise under them.
        users: one for each transmit antenna, if they differ. Their offsets, delays and powers are in the true channel.
        neighbour: an adjacent-channel user, on the subcarriers that the frame leaves empty.
        interferer: a co-channel `Interferer` or `Tone`, or a list of them.
        code: a channel code. A frame keeps its channel and noise under it. With the same `message_bits`, frames that
            differ only in their pilots have the same message, channel and noise as each other instead.

    >>> import unfolded as uf
    >>> Simulator(uf.Frame(uf.OFDM()), "vehb", rx=2)(frames=3, snr_db=10, seed=0).samples.shape
    torch.Size([3, 2, 2137])
    """

    anchor: Tensor

    def __init__(
        self,
        frame: Frame,
        channel: str | Channel = "peda",
        rx: int = 2,
        cfo: Range = 0.0,
        *,
        doppler_hz: Range | None = None,
        speed_kmh: Range | None = None,
        carrier_hz: float = 2.5e9,
        radio: Radio | None = None,
        users: Sequence[User] | None = None,
        neighbour: Neighbour | None = None,
        interferer: Interferer | Sequence[Interferer] | None = None,
        code: LDPC | None = None,
    ) -> None:
        super().__init__()
        check_frame("a simulator", frame)
        frame.check_antennas(rx)
        if frame.bands:
            message = (
                "the pilots give the antennas bands of their own, and receivers expect them to be silent elsewhere, "
                "but the simulator fills every payload point: simulate each of frame.bands alone"
            )
            warnings.warn(message, UnfoldedWarning, stacklevel=2)
        if code is not None:
            check_code(code, frame)
        self.frame, self.rx, self.code = frame, int(rx), code
        self.channel = channel if isinstance(channel, Channel) else make_channel(channel)
        self.cfo = limits("cfo", cfo, frame.waveform.fft_size / 2)
        self.doppler_hz = doppler_limits(doppler_hz, speed_kmh, carrier_hz, frame.waveform.sample_rate)
        self.carrier_hz = float(carrier_hz)
        if any(self.doppler_hz):
            check_fades(self.channel, "doppler_hz and speed_kmh")
        self._model = self.channel.on_link(frame, self.rx)
        self.radio = Radio() if radio is None else radio
        if not isinstance(self.radio, Radio):
            raise UnfoldedError(f"radio must be an unfolded.Radio, as Radio(iq_gain_db=1), not {radio!r}")
        self.radio.check_frame(frame)
        self.users, self.neighbour = None if users is None else checked_users(users, frame.tx), neighbour
        link = self.rx, self.channel, self.doppler_hz, self.carrier_hz
        each = self.users or [User()] * frame.tx * isinstance(self.channel, Clustered)
        self._users = Users(each, frame, *link) if each else None
        self.interferer = checked_interferers(interferer)
        self._interference = Interference(frame, neighbour, self.interferer, link)
        self.taps = self._model.length(frame.waveform.sample_rate) if self._users is None else self._users.taps
        fastest = self.doppler_hz[1] / frame.waveform.sample_rate
        self.jakes = Jakes(frame.length + self.taps - 1, fastest) if fastest else None
        self.block = max(1, min(16, 2**18 // (self.rx * frame.length)))
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    @property
    def moves(self) -> bool:
        """Whether the channel is time-varying within a frame. A user's own CFO counts as that."""
        if self._users is not None:
            return self._users.moves
        return self._model.moves if isinstance(self._model, Replay) else self.jakes is not None

    @property
    def moving_gains(self) -> int:
        """The number of time-varying gains, each as long as the frame, in a frame's channel. Zero if static."""
        if not self.moves:
            return 0
        stream = Stream(0, "prior", 0, self.anchor)
        if self._users is None and isinstance(self._model, Replay):
            return self.rx * self.frame.tx * gains_held(self._model.taps, self.frame, self._model.rate_hz)
        if self._users is None:
            return self._draw_paths(1, stream)[1].numel()
        return self.rx * self._users.draw_taps(1, stream)[1].shape[-1] if self.fades_in_time else self.frame.tx

    @property
    def fades_in_time(self) -> bool:
        """Whether the channel varies within a frame by more than the users' CFOs."""
        return self.moves if self._users is None else any(self._users.jakes)

    def conditions(self) -> dict[str, str]:
        """What sets this link apart from a plain one, as text for tables and titles."""
        texts = {
            "radio": self.radio.ranges() and str(self.radio),
            "users": _listed(self.users),
            "neighbour": self.neighbour and f"{{{self.neighbour}}}",
            "interferer": _listed([one for one in self.interferer if not isinstance(one, Tone)]),
            "tone": _listed([one for one in self.interferer if isinstance(one, Tone)]),
            "code": self.code and str(self.code),
        }
        return {key: text for key, text in texts.items() if isinstance(text, str)}

    def with_frame(self, frame: Frame) -> Self:
        """The same link, device and precision for another frame."""
        keys = "doppler_hz", "carrier_hz", "radio", "users", "neighbour", "interferer"
        options = {key: getattr(self, key) for key in keys}
        code = self.code and self.code.with_frame(frame)
        return type(self)(frame, self.channel, self.rx, self.cfo, **options, code=code).to(self.anchor)

    def snr_db(self, ebno_db: float) -> float:
        """The SNR at this Eb/N0, where Eb is a whole frame's energy at one receive antenna over its message bits."""
        check_number("ebno_db", ebno_db, -200, 200)
        bits = self.frame.bits if self.code is None else self.code.message_bits
        return ebno_db + 10 * math.log10(bits / frame_energy(self.frame))

    def forward(
        self,
        frames: int,
        snr_db: Range,
        seed: int = 0,
        *,
        split: str = "test",
        start: int = 0,
        bits: Tensor | None = None,
        taps: Tensor | None = None,
        message: Tensor | None = None,
    ) -> Transmission:
        """Simulate frames `start` to `start + frames` of a stream.

        Args:
            split: test, train, validation or prior; different splits never share random numbers.
            bits: [frames, bits] to send in place of random ones.
            taps: [frames, rx, tx, tap] to apply as they are, in place of the channel model's. Time-varying taps are
                [frames, rx, tx, time, tap], with a row for each received sample.
            message: [frames, message bits] for the code to encode in place of random ones.
        """
        check_count("frames", frames)
        check_count("start", start, 0)
        split = known_name("split", split, SPLITS)
        snr_limits = limits("snr_db", snr_db, 300)
        frame, waveform = self.frame, self.frame.waveform
        if taps is not None and self.users is not None:
            raise UnfoldedError("taps are applied as they are, which would leave out the users: give only one of them")
        multipath = None if taps is None else given_multipath(taps, frames, self.rx, frame, self.anchor)
        if taps is None and self.users is None and isinstance(self._model, Replay):
            multipath = self._model.multipath(split, start, frames, frame, self.anchor)
        modelled = multipath is None
        if bits is not None and len(bits) != frames:
            raise UnfoldedError(f"bits must be [{frames}, {frame.bits}], not {list(bits.shape)}")
        if message is not None and (self.code is None or bits is not None or len(message) != frames):
            raise UnfoldedError(f"a message has a row for each of {frames} frames, needs a code, and replaces bits")

        length = frame.length + (self.taps if multipath is None else multipath.span) - 1
        lanes, block, wanted = self._blocks(seed, split, start, frames)
        streams = lanes()
        draws = zip(*(self._draw(block, stream) for stream in streams), strict=True)
        drawn_bits, paths, gains, uniforms = map(_joined, draws)
        noise = white_noise(streams, block, self.rx, length)[wanted]
        if self.code is not None and bits is None:
            message = drawn_bits[wanted, : self.code.message_bits] if message is None else as_tensor(message)
            bits, message = self.code.encode(message), message.to(drawn_bits)
        bits = drawn_bits[wanted] if bits is None else as_tensor(bits).to(drawn_bits)
        noise_variance = 10 ** (-between(snr_limits, uniforms[wanted, 0]) / 10)
        cfo = between(self.cfo, uniforms[wanted, 1])
        doppler_hz = torch.zeros_like(cfo) if multipath is None or multipath.gains is None else None
        users = None
        if multipath is None and self._users is not None:
            each = [lanes(USER_LANE, user) for user in range(frame.tx)]
            multipath, users = self._users.draw(list(zip(*each, strict=True)), block, wanted)
            doppler_hz = users.fastest_hz(waveform.sample_rate / waveform.fft_size)
        elif multipath is None and self.jakes is not None:
            # The time variation is drawn last, so that it changes no other random number.
            moved = zip(*map(self._move, gains.split(block), streams), strict=True)
            gains, doppler_hz = (_joined(parts)[wanted] for parts in moved)
            multipath = Multipath(paths[wanted].mT[:, None, None], gains)
        elif multipath is None:
            gains = _joined([self.channel.correlate(part) for part in gains.split(block)])
            multipath = Multipath.static(_summed_paths(gains[wanted], paths[wanted]))

        symbols = frame.map(bits, self.anchor.dtype)
        if frame.has_unknown:
            filling = torch.cat([self._filling(block, stream) for stream in lanes(UNKNOWN_LANE)])
            symbols = frame.with_pilots(frame.without_pilots(symbols), filling[wanted])
        signal = self._propagate(waveform.modulate(symbols), multipath, cfo)
        noise = torch.view_as_complex(noise.mul_(noise_variance.sqrt()[:, None, None, None]))
        interference = self._received_interference(lanes, block, wanted, length, cfo)
        centres = waveform.symbol_times(frame.symbols)
        mean_taps = multipath.mean_taps(centres)
        sent = Transmission(
            samples=signal + noise if interference is None else signal + interference + noise,
            bits=bits,
            symbols=symbols,
            channel=frequency_response(mean_taps, waveform),
            taps=mean_taps,
            noise_variance=noise_variance,
            cfo=cfo,
            paths=users.pooled_paths if users else paths[wanted] if modelled else None,
            multipath=multipath,
            doppler_hz=doppler_hz,
            moving_channel=None if multipath.gains is None else multipath.response_at(centres, waveform),
            users=users,
            interference=interference,
            message=message,
        )
        if not self.radio.ranges():
            return sent
        radio = self.radio.draw(lanes(RADIO_LANE), block, wanted, length, waveform.sample_rate)
        return self._impair(sent, radio, noise)

    def check_receiver(self, receiver: object) -> None:
        """Refuse a receiver that was built for another payload or other pilots. Its pulse may differ."""
        ours, theirs = self.frame, getattr(receiver, "frame", self.frame)
        alike = (np.array_equal(getattr(theirs, key), getattr(ours, key)) for key in ("bits", "pilots", "payload_mask"))
        if theirs is not ours and not all(alike):
            raise UnfoldedError("the receiver and the simulator have different frames: build both from one Frame")

    def draw_taps(self, frames: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Taps [frames, rx, tx, tap] at one instant, and the paths that they were made of."""
        if self._users is not None:
            return self._users.draw_taps(frames, stream)
        paths, gains = self._draw_paths(frames, stream)
        return _summed_paths(self.channel.correlate(gains), paths), paths

    def _blocks(self, seed: int, split: str, start: int, frames: int) -> tuple[Lanes, int, slice]:
        """The streams of a call, the frames in each of their blocks, and which of all those are wanted."""
        if self._draws_at_once():
            return lambda *lane: [CountedStream(seed, split, start, frames, self.anchor, lane)], frames, slice(None)
        blocks = range(start // self.block, -(-(start + frames) // self.block))
        wanted = slice(start % self.block, start % self.block + frames)
        return lambda *lane: [Stream(seed, split, block, self.anchor, lane) for block in blocks], self.block, wanted

    def _draws_at_once(self) -> bool:
        """Whether all frames are drawn in one go. Block by block, a GPU would spend its time launching kernels."""
        others = (*self._interference.channels, *(self._users.channels if self._users else ()))
        return not self.anchor.is_cpu and all(channel.draws_by_frame for channel in (self.channel, *others))

    def _filling(self, frames: int, stream: Stream) -> Tensor:
        """A block's symbols for the unknown points. They are Gaussian, so that they fit no constellation."""
        frame = self.frame
        draw = stream.normal if frame.waveform.real else stream.complex_normal
        return draw(frames, frame.tx, frame.subcarriers, frame.symbols) * frame.constellation.energy**0.5

    def _propagate(self, signal: Tensor, multipath: Multipath, cfo: Tensor) -> Tensor:
        signal = multipath.apply(signal)
        return shift_frequency(signal, cfo, self.frame.waveform) if any(self.cfo) else signal

    def _received_interference(
        self, lanes: Lanes, block: int, wanted: slice, length: int, cfo: Tensor
    ) -> Tensor | None:
        """The sum of the interferers at the antennas. The link's CFO is the receiver's, so it shifts them too."""
        total = None
        for signal, multipath in self._interference.draw(lanes, block, wanted, self.anchor.dtype):
            signal = self._propagate(signal, multipath, cfo)
            signal = pad(signal, (0, length - signal.shape[-1]))
            total = signal if total is None else total + signal
        return total

    def _impair(self, ideal: Transmission, radio: Impairments, noise: Tensor) -> Transmission:
        """No receiver can tell the radio's gain from the channel, so the true channel includes it."""
        signal, sending = radio.transmit(self.frame, ideal.symbols)
        signal = self._propagate(signal, ideal.multipath, ideal.cfo)
        samples, receiving = radio.receive(signal if ideal.interference is None else signal + ideal.interference, noise)
        gain = sending * receiving
        return dataclasses.replace(
            ideal,
            samples=samples,
            channel=ideal.channel * gain,
            moving_channel=None if ideal.moving_channel is None else ideal.moving_channel * gain[..., None],
            radio=dataclasses.replace(radio, gain=gain),
            ideal=ideal,
        )

    def _draw_paths(self, frames: int, stream: Stream) -> tuple[Tensor, Tensor]:
        tx = self.frame.tx
        paths = self._model.paths(frames, self.frame.waveform.sample_rate, stream) / tx**0.5
        return paths, self._model.gains((frames, self.rx, tx, paths.shape[-1]), stream)

    def _draw(self, frames: int, stream: Stream) -> tuple[Tensor, ...]:
        paths, gains = self._draw_paths(frames, stream)
        fixed = self.code.message_bits if self.code and self.code.fixed_message else None
        bits = stream.bits(frames, fixed or self.frame.bits)
        return bits, paths, gains, stream.uniform(frames, 2)

    def _move(self, gains: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        """A block's gains over time, and its Doppler shifts."""
        doppler_hz = between(self.doppler_hz, stream.uniform(len(gains)))
        pace = doppler_hz[:, None, None, None] / self.frame.waveform.sample_rate
        motion = Motion(cast(Jakes, self.jakes), pace, stream)
        return self.channel.correlate(self.channel.move(gains, motion)), doppler_hz


def _listed(group: Sequence[object] | None) -> str | None:
    return " ".join(f"{{{one}}}" for one in group) if group else None


def _summed_paths(gains: Tensor, paths: Tensor) -> Tensor:
    return (gains[..., None, :] * paths[:, None, None]).sum(-1)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0].contiguous() if len(parts) == 1 else torch.cat(list(parts))
