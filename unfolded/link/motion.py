"""How the gains of paths change within a frame."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded.errors import UnfoldedError, check_number
from unfolded.link.ranges import Range, limits
from unfolded.link.streams import Stream
from unfolded.tensors import constant, phasor

LIGHT_KMH = 299_792_458 * 3.6
KNOTS = 16  # of the spline, in each cycle of the greatest Doppler shift: its images lie 94 dB down
FEW_KNOTS = 64
NODES = 6  # of the polynomial over each quarter cycle, whose error is smaller still


def doppler_shift(speed_kmh: float, carrier_hz: float = 2.5e9) -> float:
    """The greatest Doppler shift in Hz.

    >>> round(doppler_shift(120))
    278
    """
    return speed_kmh * carrier_hz / LIGHT_KMH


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


def jakes_lines(cycles: float) -> int:
    """How many tones make a Jakes spectrum exact to rounding over so many cycles of its greatest shift."""
    return math.ceil(math.pi * cycles / 2 + cycles ** (1 / 3)) + 4


def jakes_shifts(lines: int) -> np.ndarray:
    """Gauss-Chebyshev nodes of half the spectrum, over its greatest shift: tones of equal power."""
    return np.cos((np.arange(lines) + 0.5) * (np.pi / 2 / lines))


def jakes_waves(cycles: Tensor, lines: int) -> Tensor:
    """From f_D·t [..., time] to real [..., wave, time], whose products sum to J₀(2π·f_D·Δt)."""
    angle = 2 * math.pi * torch.from_numpy(jakes_shifts(lines)).to(cycles)[:, None] * cycles[..., None, :]
    return torch.cat([angle.cos(), angle.sin()], -2) / lines**0.5


class Jakes:
    """Gaussian processes with the correlation J₀(2π·f_D·t), for frames of one length.

    They are drawn in units of Doppler cycles, by one FFT of random spectral lines. Each frame samples that at a few
    nodes, spaced by its own Doppler shift, and polynomials fill in the samples between.

    Args:
        fastest: the greatest Doppler shift of any frame, in cycles per sample.
    """

    def __init__(self, length: int, fastest: float) -> None:
        self.length = length
        self.segment = math.ceil(min(0.25 / fastest, length, 1024))
        # The lines repeat after this many cycles. So far beyond the frame, the correlation is within 0.002 of J₀.
        self.period = next_fast_len(max(64, math.ceil(24 * fastest * length)), real=True)
        self.used_knots = math.ceil(KNOTS * fastest * (length + self.segment)) + 4

    def __call__(self, first: Tensor, pace: Tensor, stream: Stream) -> Tensor:
        """[..., time] that starts from the gains `first` [...], at `pace` cycles per sample, which broadcasts."""
        amplitudes = self._amplitudes(like=first)
        lines = stream.complex_normal(*first.shape, len(amplitudes)) * amplitudes
        lines = lines + (first - lines.sum(-1))[..., None] * amplitudes.square()  # conditioned on the first sample
        knots = self._knots(lines * self._spline_inverse(like=first))

        position = KNOTS * pace.double()[..., None] * self._node_times(like=pace.double())
        index, late = position.floor().long(), (position % 1).to(pace.dtype)
        early = 1 - late
        weights = early**3, 4 - 3 * late**2 * (1 + early), 4 - 3 * early**2 * (1 + late), late**3
        nodes = knots.new_zeros(())
        for step, weight in enumerate(weights, -1):
            nodes = nodes + knots.gather(-1, ((index + step) % knots.shape[-1]).expand(*first.shape, -1)) * (weight / 6)
        return (nodes.unflatten(-1, (-1, NODES)) @ self._polynomials(like=first)).flatten(-2)[..., : self.length]

    def _knots(self, lines: Tensor) -> Tensor:
        """From knot zero on, with knot −1 last. A slow channel needs so few that an FFT would waste the rest."""
        if self.used_knots <= FEW_KNOTS:
            return lines @ self._tones(like=lines)
        empty = lines.new_zeros(*lines.shape[:-1], KNOTS * self.period - lines.shape[-1])
        spectrum = torch.cat([lines[..., self.period :], empty, lines[..., : self.period]], -1)
        return torch.fft.ifft(spectrum, norm="forward")

    @constant
    def _tones(self) -> np.ndarray:
        """[line, knot]."""
        knots = np.roll(np.arange(-1, self.used_knots), -1)
        return np.exp(2j * np.pi * np.outer(np.arange(-self.period, self.period + 1), knots) / (KNOTS * self.period))

    @constant
    def _amplitudes(self) -> np.ndarray:
        """Each line has the power of the spectrum around it, which is finite even at the two poles."""
        edges = (np.arange(-self.period, self.period + 2) - 0.5) / self.period
        return np.sqrt(np.diff(np.arcsin(edges.clip(-1, 1))) / np.pi)

    @constant
    def _spline_inverse(self) -> np.ndarray:
        return np.sinc(np.linspace(-1, 1, 2 * self.period + 1) / KNOTS) ** -4

    @property
    def _nodes(self) -> np.ndarray:
        return (1 + np.polynomial.chebyshev.chebpts1(NODES)) / 2

    @constant
    def _node_times(self) -> np.ndarray:
        return (np.arange(0, self.length, self.segment)[:, None] + self.segment * self._nodes).ravel()

    @constant
    def _polynomials(self) -> np.ndarray:
        """Lagrange's, [node, sample of a segment]."""
        powers = np.vander(np.arange(self.segment) / self.segment, NODES)
        return np.linalg.solve(np.vander(self._nodes).T, powers.T).astype(complex)


@dataclass(frozen=True)
class Motion:
    """What a channel needs to make one block of frames fade in time. Gains are [frames, rx, tx, path]."""

    jakes: Jakes
    pace: Tensor  # the greatest Doppler shift in cycles per sample, [frames, 1, tx or 1, 1]
    stream: Stream

    def scatter(self, gains: Tensor) -> Tensor:
        """[..., time]: Rayleigh fading that starts from these gains."""
        return self.jakes(gains, self.pace, self.stream)

    def turn(self, gains: Tensor, share: float) -> Tensor:
        """[..., time]: single rays at this share of the greatest Doppler shift."""
        time = torch.arange(self.jakes.length, device=gains.device, dtype=torch.float64)
        turns = (share * self.pace.double()[..., None] * time).frac()
        return gains[..., None] * phasor((2 * math.pi * turns).to(self.pace.dtype))
