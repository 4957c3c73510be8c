"""RF impairments: their settings, and the values that each frame draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_number
from unfolded.link import impairments
from unfolded.link.frame import Frame
from unfolded.link.ranges import Range, between, changed_fields, limits, whole_between, whole_limits
from unfolded.link.streams import Stream
from unfolded.tensors import phasor, power

LIMITS = {  # the order fixes each setting's random number, so new settings go last
    "iq_gain_db": (-20, 20),
    "iq_phase_deg": (-45, 45),
    "linewidth_hz": (0, 1e9),
    "clock_ppm": (-1e4, 1e4),
    "backoff_db": (-20, 100),
    "smoothness": (0.5, 100),
    "adc_bits": (1, 24),
    "adc_loading_db": (-20, 60),
    "window": (0, 2**24),
    "cyclic_shift": (-(2**16), 2**16),
    "phase_slope_deg": (-360, 360),
    "filter_db": (0, 40),
}
WHOLE = ("adc_bits", "cyclic_shift")
FAULTS = ("window", "cyclic_shift", "phase_slope_deg", "filter_db")
PARTS = {"smoothness": "backoff_db", "adc_loading_db": "adc_bits"}  # each key needs its value to be set too


@dataclass(frozen=True, kw_only=True)
class Radio:
    """Impairments. Each is a value or a range to draw from for each frame, and is common to the antennas.

    Args:
        iq_gain_db, iq_phase_deg: the receiver's Q branch against its I branch.
        linewidth_hz: the 3 dB width of a free-running oscillator.
        clock_ppm: how fast the receiver's sample clock runs.
        backoff_db, smoothness: a Rapp amplifier that saturates this far above its input's mean power, and its p.
        adc_bits, adc_loading_db: converters for I and Q that clip this far above their input's RMS.
        window: samples at the start of each prefix over which one symbol fades into the next.
        cyclic_shift: whole samples by which each symbol's inverse FFT is rotated.
        phase_slope_deg: the phase that each subcarrier has over the one below.
        filter_db: a transmit low-pass filter's loss at the outermost active subcarrier.
        fault_share: the share of frames that have the last four.

    >>> str(Radio(iq_gain_db=1, clock_ppm=[-20, 20]))
    'iq_gain_db=1 clock_ppm=[-20,20]'
    """

    iq_gain_db: Range = 0
    iq_phase_deg: Range = 0
    linewidth_hz: Range = 0
    clock_ppm: Range = 0
    backoff_db: Range | None = None
    smoothness: Range = 2
    adc_bits: Range | None = None
    adc_loading_db: Range = 12
    window: Range = 0
    cyclic_shift: Range = 0
    phase_slope_deg: Range = 0
    filter_db: Range = 0
    fault_share: float = 1

    def __post_init__(self) -> None:
        check_number("radio.fault_share", self.fault_share, 0, 1)
        ranges = self.ranges()
        for key, part in PARTS.items():
            if part not in ranges and getattr(self, key) != getattr(Radio, key):
                raise UnfoldedError(f"radio.{key} does nothing alone: set radio.{part} too")
        if self.fault_share != 1 and not ranges.keys() & FAULTS:
            raise UnfoldedError(f"radio.fault_share does nothing alone: set one of {', '.join(FAULTS)} too")

    def __str__(self) -> str:
        return " ".join(f"{key}={text}" for key, text in changed_fields(self).items())

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The checked ends of the settings that are on."""
        ranges = {}
        for key, (least, largest) in LIMITS.items():
            value, optional = getattr(self, key), getattr(Radio, key) is None
            if not (optional and value is None):
                ends = (whole_limits if key in WHOLE else limits)(f"radio.{key}", value, largest, least)
                if any(ends) or getattr(Radio, key) != 0:
                    ranges[key] = ends
        return {key: ends for key, ends in ranges.items() if PARTS.get(key, key) in ranges}

    def check_frame(self, frame: Frame) -> None:
        prefix = frame.waveform.prefix
        if self.ranges().get("window", (0, 0))[1] > prefix:
            fix = f"use at most {prefix} samples" if prefix else "this waveform has none, so leave it out"
            raise UnfoldedError(f"radio.window lies within the cyclic prefix: {fix}")

    def draw(self, streams: Sequence[Stream], block: int, wanted: slice, length: int, rate: float) -> "Impairments":
        """The wanted frames of these blocks, each of `length` samples at this rate."""
        uniforms = torch.cat([stream.uniform(block, 32) for stream in streams])[wanted]  # with room for more settings
        values = {}
        for key, ends in self.ranges().items():
            value = (whole_between if key in WHOLE else between)(ends, uniforms[:, list(LIMITS).index(key)])
            values[key] = value * (uniforms[:, -1] < self.fault_share) if key in FAULTS else value
        if "linewidth_hz" in values:
            steps = torch.cat([stream.normal(block, length) for stream in streams])[wanted]
            values["phase"] = impairments.wiener_phase(steps, values["linewidth_hz"] / rate)
        if values.keys() & {"iq_gain_db", "iq_phase_deg"}:
            pair = (values.get(key, torch.zeros_like(uniforms[:, 0])) for key in ("iq_gain_db", "iq_phase_deg"))
            values["mu"], values["nu"] = impairments.iq_factors(*pair)
        return Impairments(**values)


@dataclass(frozen=True)
class Impairments:
    """What each frame drew of a `Radio`'s settings, as [batch]. What is off is None.

    `transmit` and `receive` return samples and a linear gain, which broadcasts against [batch, rx, tx, subcarrier].
    """

    iq_gain_db: Tensor | None = None
    iq_phase_deg: Tensor | None = None
    linewidth_hz: Tensor | None = None
    clock_ppm: Tensor | None = None
    backoff_db: Tensor | None = None
    smoothness: Tensor | None = None
    adc_bits: Tensor | None = None
    adc_loading_db: Tensor | None = None
    window: Tensor | None = None
    cyclic_shift: Tensor | None = None
    phase_slope_deg: Tensor | None = None
    filter_db: Tensor | None = None
    phase: Tensor | None = None  # the oscillator's, in radians [batch, time]
    mu: Tensor | None = None  # complex, of y = μ·r + ν·r*
    nu: Tensor | None = None
    gain: Tensor | None = None  # complex, what both ends multiply the channel by; the simulator fills it in

    @property
    def irreversible(self) -> list[str]:
        """The settings that a receiver cannot be counted on to undo, even if it is told them."""
        return [key for key in ("backoff_db", "adc_bits", *FAULTS) if getattr(self, key) is not None]

    def transmit(self, frame: Frame, symbols: Tensor) -> tuple[Tensor, Tensor]:
        waveform, period = frame.waveform, frame.waveform.fft_size
        bins = torch.arange(frame.subcarriers, device=symbols.device, dtype=torch.float64)
        bins = (bins + period // 2) % period - period // 2
        turns = bins.new_zeros(len(symbols), 1)
        for setting, per_turn in ((self.cyclic_shift, -period), (self.phase_slope_deg, 360)):
            if setting is not None:
                turns = turns + setting.double()[:, None] * bins / per_turn
        gain = phasor((2 * math.pi * turns.frac()).to(symbols.dtype.to_real()))[:, None]
        signal = waveform.modulate(symbols * gain[..., None])
        if self.window is not None:
            signal = impairments.window_symbols(signal, self.window, waveform, frame.symbols)
        if self.filter_db is not None:
            edge = max(1.0, np.abs(np.fft.fftfreq(period, 1 / period)[: frame.subcarriers][frame.active]).max())
            response = impairments.low_pass((bins / edge).to(self.filter_db.dtype), self.filter_db)[:, None]
            active = frame.active_weight(like=response)
            boost = (active.sum() / (power(response) * active).sum(-1, keepdim=True)).sqrt()  # the power stays
            signal = impairments.filter_signal(signal, self.filter_db, edge / period) * boost
            gain = gain * response * boost
        if self.backoff_db is not None and self.smoothness is not None:
            output = impairments.amplify(signal, self.backoff_db, self.smoothness)
            signal, gain = output, gain * impairments.linear_gain(output, signal)[..., None]
        return signal, gain[:, None]

    def receive(self, signal: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The clock and the oscillator leave white noise white, so it is added unchanged after them."""
        if self.clock_ppm is not None:
            signal = impairments.resample(signal, self.clock_ppm)
        if self.phase is not None:
            signal = signal * phasor(self.phase)[:, None]
        samples, gain = signal + noise, signal.new_ones(len(signal), 1)
        if self.mu is not None and self.nu is not None:
            gain = self.mu[:, None]
            samples = gain[..., None] * samples + self.nu[:, None, None] * samples.conj()
        if self.adc_bits is not None and self.adc_loading_db is not None:
            output = impairments.quantise(samples, self.adc_bits, self.adc_loading_db)
            samples, gain = output, gain * impairments.linear_gain(output, samples)
        return samples, gain[..., None, None]
