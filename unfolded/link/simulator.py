"""The link from bits to received samples."""

import dataclasses
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.link.channels import Channel, check_fades, make_channel
from unfolded.link.frame import Frame, check_frame
from unfolded.link.motion import Jakes, Motion, doppler_shift
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import frequency_response, shift_frequency
from unfolded.link.radio import Impairments, Radio
from unfolded.link.ranges import Range, between, limits
from unfolded.link.replay import Replay, own_multipath
from unfolded.link.streams import Stream, white_noise
from unfolded.link.transmission import Transmission
from unfolded.tensors import as_tensor

RADIO_LANE, UNKNOWN_LANE = (1,), (2,)


class Simulator(nn.Module):
    """Synthesis, time-domain convolution, frequency offset and noise, on the module's device and precision.

    Frame i of a seed and split is always the same, however the frames are batched. Only the noise's scale changes
    with the SNR. At any speed a frame has the same bits and noise, and starts from the same channel.

    Args:
        channel: a name that `make_channel` knows, or a `Channel`.
        rx: receive antennas.
        cfo: the frequency offset in subcarrier spacings, or a range of them.
        doppler_hz: the greatest Doppler shift, or a range of them. By default the channel is still.
        speed_kmh: the same as a speed, at the frequency `carrier_hz`.
        radio: impairments. A frame keeps its bits, channel and noise under them.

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
    ) -> None:
        super().__init__()
        check_frame("a simulator", frame)
        frame.check_antennas(rx)
        self.frame, self.rx = frame, int(rx)
        self.channel = channel if isinstance(channel, Channel) else make_channel(channel)
        self.cfo = limits("cfo", cfo, frame.waveform.fft_size / 2)
        self.doppler_hz = doppler_limits(doppler_hz, speed_kmh, carrier_hz, frame.waveform.sample_rate)
        self.carrier_hz = float(carrier_hz)
        if any(self.doppler_hz):
            check_fades(self.channel, "doppler_hz and speed_kmh")
        self.channel.check_link(frame, self.rx)
        self.radio = Radio() if radio is None else radio
        if not isinstance(self.radio, Radio):
            raise UnfoldedError(f"radio must be an unfolded.Radio, as Radio(iq_gain_db=1), not {radio!r}")
        self.radio.check_frame(frame)
        self.taps = self.channel.length(frame.waveform.sample_rate)
        fastest = self.doppler_hz[1] / frame.waveform.sample_rate
        self.jakes = Jakes(frame.length + self.taps - 1, fastest) if fastest else None
        self.block = max(1, min(16, 2**18 // (self.rx * frame.length)))
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    @property
    def moves(self) -> bool:
        """Whether the channel changes within a frame."""
        return self.channel.moves if isinstance(self.channel, Replay) else self.jakes is not None

    @property
    def moving_gains(self) -> int:
        """How many gains, each as long as the frame, a frame's channel holds: none if it is still."""
        if not self.moves:
            return 0
        return self._draw_paths(1, Stream(0, "prior", 0, self.anchor))[1].numel()

    def conditions(self) -> dict[str, str]:
        """What sets this link apart from a plain one, as text for tables and titles."""
        return {"radio": str(self.radio)} if self.radio.ranges() else {}

    def with_frame(self, frame: Frame) -> Self:
        """The same link, device and precision for another frame."""
        options = {key: getattr(self, key) for key in ("doppler_hz", "carrier_hz", "radio")}
        return type(self)(frame, self.channel, self.rx, self.cfo, **options).to(self.anchor)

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
    ) -> Transmission:
        """Simulate frames `start` to `start + frames` of a stream.

        Args:
            split: test, train, validation or prior; different splits never share random numbers.
            bits: [frames, bits] to send in place of random ones.
            taps: [frames, rx, tx, tap] to apply as they are, in place of the channel model's. Taps that move are
                [frames, rx, tx, time, tap], with a row for each received sample.
        """
        check_count("frames", frames)
        check_count("start", start, 0)
        snr_limits = limits("snr_db", snr_db, 300)
        frame, waveform = self.frame, self.frame.waveform
        if taps is None and isinstance(self.channel, Replay):
            taps = self.channel.frames(start, frames)
        multipath = None if taps is None else own_multipath(taps, frames, self.rx, frame, self.anchor)
        if bits is not None and len(bits) != frames:
            raise UnfoldedError(f"bits must be [{frames}, {frame.bits}], not {list(bits.shape)}")

        length = frame.length + (self.taps if multipath is None else multipath.span) - 1
        blocks = range(start // self.block, -(-(start + frames) // self.block))
        streams = [Stream(seed, split, block, self.anchor) for block in blocks]
        wanted = slice(start % self.block, start % self.block + frames)
        draws = zip(*map(self._draw, streams), strict=True)
        drawn_bits, paths, gains, dice = (torch.cat(parts) for parts in draws)
        noise = white_noise(streams, self.block, self.rx, length)[wanted]
        bits = drawn_bits[wanted] if bits is None else as_tensor(bits).to(drawn_bits)
        noise_variance = 10 ** (-between(snr_limits, dice[wanted, 0]) / 10)
        cfo = between(self.cfo, dice[wanted, 1])
        doppler_hz = torch.zeros_like(cfo) if multipath is None or multipath.gains is None else None
        if multipath is None and self.jakes is not None:
            # Motion is drawn last, so that it changes no other random number.
            moved = zip(*map(self._move, gains.split(self.block), streams), strict=True)
            gains, doppler_hz = (torch.cat(parts)[wanted] for parts in moved)
            multipath = Multipath(paths[wanted].mT[:, None, None], gains)
        elif multipath is None:
            blocks_of_taps = map(self._still_taps, gains.split(self.block), paths.split(self.block))
            multipath = Multipath.still(torch.cat(list(blocks_of_taps))[wanted])

        symbols = frame.map(bits, self.anchor.dtype)
        if frame.has_unknown:
            fillings = [self._filling(Stream(seed, split, block, self.anchor, UNKNOWN_LANE)) for block in blocks]
            symbols = frame.with_pilots(symbols, torch.cat(fillings)[wanted])
        signal = self._propagate(waveform.modulate(symbols), multipath, cfo)
        noise = torch.view_as_complex(noise.mul_(noise_variance.sqrt()[:, None, None, None]))
        centres = waveform.symbol_times(frame.symbols)
        mean_taps = multipath.mean_taps(centres)
        sent = Transmission(
            samples=signal + noise,
            bits=bits,
            symbols=symbols,
            channel=frequency_response(mean_taps, waveform),
            taps=mean_taps,
            noise_variance=noise_variance,
            cfo=cfo,
            paths=paths[wanted] if taps is None else None,
            multipath=multipath,
            doppler_hz=doppler_hz,
            moving_channel=None if multipath.gains is None else multipath.response_at(centres, waveform),
        )
        if not self.radio.ranges():
            return sent
        streams = [Stream(seed, split, block, self.anchor, RADIO_LANE) for block in blocks]
        return self._impair(sent, self.radio.draw(streams, self.block, wanted, length, waveform.sample_rate), noise)

    def check_receiver(self, receiver: object) -> None:
        """Refuse a receiver that was built for another payload or other pilots. Its pulse may differ."""
        ours, theirs = self.frame, getattr(receiver, "frame", self.frame)
        alike = (np.array_equal(getattr(theirs, key), getattr(ours, key)) for key in ("bits", "pilots", "payload_mask"))
        if theirs is not ours and not all(alike):
            raise UnfoldedError("the receiver and the simulator have different frames: build both from one Frame")

    def draw_taps(self, frames: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Taps [frames, rx, tx, tap] at one instant, and the paths that they were made of."""
        paths, gains = self._draw_paths(frames, stream)
        return self._still_taps(gains, paths), paths

    def _filling(self, stream: Stream) -> Tensor:
        """A block's symbols for the unknown points: Gaussian, and so like no constellation."""
        frame = self.frame
        draw = stream.normal if frame.waveform.real else stream.complex_normal
        return draw(self.block, frame.tx, frame.subcarriers, frame.symbols) * frame.constellation.energy**0.5

    def _propagate(self, signal: Tensor, multipath: Multipath, cfo: Tensor) -> Tensor:
        signal = multipath.apply(signal)
        return shift_frequency(signal, cfo, self.frame.waveform) if any(self.cfo) else signal

    def _impair(self, ideal: Transmission, radio: Impairments, noise: Tensor) -> Transmission:
        """No receiver can tell the radio's gain from the channel, so the true channel includes it."""
        signal, sending = radio.transmit(self.frame, ideal.symbols)
        samples, receiving = radio.receive(self._propagate(signal, ideal.multipath, ideal.cfo), noise)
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
        paths = self.channel.paths(frames, self.frame.waveform.sample_rate, stream) / tx**0.5
        return paths, self.channel.gains((frames, self.rx, tx, paths.shape[-1]), stream)

    def _draw(self, stream: Stream) -> tuple[Tensor, ...]:
        paths, gains = self._draw_paths(self.block, stream)
        bits = stream.bits(self.block, self.frame.bits)
        return bits, paths, gains, stream.uniform(self.block, 2)

    def _still_taps(self, gains: Tensor, paths: Tensor) -> Tensor:
        return (self.channel.correlate(gains)[..., None, :] * paths[:, None, None]).sum(-1)

    def _move(self, gains: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        """A block's gains over time, and its Doppler shifts."""
        doppler_hz = between(self.doppler_hz, stream.uniform(self.block))
        pace = doppler_hz[:, None, None, None] / self.frame.waveform.sample_rate
        motion = Motion(cast(Jakes, self.jakes), pace, stream)
        return self.channel.correlate(self.channel.move(gains, motion)), doppler_hz


def doppler_limits(
    doppler_hz: Range | None, speed_kmh: Range | None, carrier_hz: float, sample_rate: float
) -> tuple[float, float]:
    """The checked ends of the greatest Doppler shift in Hz, however it was given."""
    check_number("carrier_hz", carrier_hz, 0, 1e15)
    if carrier_hz < 1e4:
        raise UnfoldedError(f"carrier_hz is in Hz, as 2.5e9: {carrier_hz!r} is too low for a radio")
    if doppler_hz is not None and speed_kmh is not None:
        raise UnfoldedError("doppler_hz and speed_kmh say the same thing: give only one of them")
    fastest = sample_rate / 8
    if speed_kmh is None:
        return limits("doppler_hz", 0 if doppler_hz is None else doppler_hz, fastest, 0)
    low, high = limits("speed_kmh", speed_kmh, fastest // doppler_shift(1, carrier_hz), 0)
    return doppler_shift(low, carrier_hz), doppler_shift(high, carrier_hz)
