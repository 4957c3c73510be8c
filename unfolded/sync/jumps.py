"""Phase jumps from symbol to symbol, as when a transmitter restarts its carrier with each symbol."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded.link import Frame
from unfolded.link.propagation import shift_frequency
from unfolded.sync.delays import Delays
from unfolded.sync.prefix import prefix_correlation
from unfolded.tensors import constant, phasor, power, table_of, tiny
from unfolded.waveforms import OFDM

ROUNDS = 4
OVERSAMPLING = 4
NEIGHBOURS = 0.3  # the weight of the next subcarrier's pilots against a subcarrier's own
SIGNIFICANCE = 5  # standard deviations
LEAST_JUMP, LEAST_STEP = 0.5, 0.1  # radians, of one jump and of the mean step; phase tracking follows smaller ones
MISFIT = 0.5  # of the pilots' power; a larger residual means a time-varying channel, or other pilots


def can_follow_jumps(frame: Frame) -> bool:
    """Whether symbols do not overlap, and each that carries payload has pilots, one antenna to a point."""
    has_pilot = frame.pilots != 0
    counts = has_pilot.sum((0, 1))
    enough = (counts[frame.payload_mask.any(0)] >= 2).all() and (counts > 0).sum() > 1
    return isinstance(frame.waveform, OFDM) and bool(enough) and has_pilot.sum(0).max() == 1


class PhaseJumps:
    """Estimate each symbol's phase from its pilots, after removing the CFO that the cyclic prefix shows.

    To the pilots a constant phase step looks like a CFO, but correcting it as one would cause ICI. Frames whose
    phases the CFO explains are left as they are.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame, self.size = frame, frame.waveform.fft_size
        self.columns = np.flatnonzero(frame.pilots.any((0, 1)))
        self.delays = Delays(frame)

    def __call__(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """The samples [batch, rx, time] without the jumps, and the phases [batch, symbol] that were taken out."""
        with torch.no_grad():
            phase, delay = self._measure(samples)
        time = torch.arange(samples.shape[-1], device=samples.device) - delay[:, None]
        symbol = (torch.searchsorted(self._starts(like=samples), time, right=True) - 1).clamp_min(0)
        return samples * phasor(-phase).gather(1, symbol)[:, None], phase

    def _measure(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        frame, waveform = self.frame, self.frame.waveform
        if waveform.prefix:
            prefix = prefix_correlation(frame, samples)
            samples = shift_frequency(samples, -prefix.angle() / (2 * math.pi), waveform)
            drift = (1 + waveform.prefix / self.size) * (prefix.abs() + tiny(samples)).rsqrt()[:, None]
        else:  # without a prefix, a constant phase step cannot be told from a CFO
            drift = samples.real.new_full((len(samples), 1), math.pi)
        grid = waveform.demodulate(samples, frame.symbols).index_select(-1, self._columns(like=samples))
        pilots = self._pilots(like=grid)
        seen, energy = grid[:, :, None] * pilots.conj(), power(pilots)
        delay = self._delay(seen)
        seen = seen * self.delays.advance(delay, OVERSAMPLING, like=grid)[:, None, None, :, None]

        richest = int(np.count_nonzero(frame.pilots[..., self.columns], (0, 1)).argmax())
        channel = self._smoothed(seen[..., richest], energy[..., richest])
        for _ in range(ROUNDS):
            overlap = (seen * channel.conj()[..., None]).sum((1, 2, 3))
            turn = phasor(-overlap.angle())[:, None, None, None]
            channel = self._smoothed((seen * turn).sum(-1), energy.sum(-1))
        expected = (power(channel)[..., None] * energy).sum((1, 2, 3))
        left = (power(seen * turn - channel[..., None] * energy) / (energy + tiny(energy))).sum((1, 2, 3, 4))
        noise = left / (grid.shape[1] * (np.count_nonzero(frame.pilots) - frame.pilots.any(-1).sum() / 2))
        variance = noise[:, None] * expected / (2 * power(overlap) + tiny(overlap))

        steps = (overlap[:, 1:] * overlap[:, :-1].conj()).angle()
        steady = phasor(steps).sum(-1, keepdim=True).angle()
        uneven, deviation = phasor(steps - steady).angle().abs(), (variance[:, 1:] + variance[:, :-1]).sqrt()
        has_jumps = (uneven > (SIGNIFICANCE * deviation).clamp_min(LEAST_JUMP)).any(1)
        deviation = (drift.square() + deviation.square().mean(1, keepdim=True) / steps.shape[1]).sqrt()
        has_jumps |= (steady.abs() > (SIGNIFICANCE * deviation).clamp_min(LEAST_STEP))[:, 0]
        has_jumps &= left < MISFIT * expected.sum(1)
        phase = (overlap * overlap[:, :1].conj()).angle().index_select(1, self._nearest(like=samples))
        return torch.where(has_jumps[:, None], phase, 0), (delay // OVERSAMPLING).clamp(0, waveform.prefix)

    def _delay(self, seen: Tensor) -> Tensor:
        """int64 [batch]: the strongest path, in fractions of a sample. Of a comb's aliases the earliest wins."""
        profile = self.delays.profile(seen.flatten(1, 2).mT, OVERSAMPLING) * self._delay_prior(like=seen)
        half = OVERSAMPLING * self.size // 2
        return (profile.argmax(-1) + half) % (2 * half) - half

    def _smoothed(self, seen: Tensor, energy: Tensor) -> Tensor:
        """The channel [..., subcarrier] as a weighted mean of the pilots around each subcarrier."""
        kernel = self._kernel(like=seen)
        sums, weights = (torch.fft.ifft(torch.fft.fft(part, self.size) * kernel) for part in (seen, energy))
        return (sums / weights.real.clamp_min(1e-4))[..., : self.frame.subcarriers]

    @constant
    def _kernel(self) -> np.ndarray:
        distance = np.abs(np.fft.fftfreq(self.size, 1 / self.size))
        return np.fft.fft(np.where(distance, NEIGHBOURS / distance.clip(1) ** 2, 1)).real

    @constant
    def _delay_prior(self) -> np.ndarray:
        delays, prefix = np.fft.fftfreq(OVERSAMPLING * self.size, 1 / self.size), self.frame.waveform.prefix
        return 1 / (1 + ((delays - min(4, prefix / 2)) / (prefix + 2)) ** 2)

    @constant
    def _pilots(self) -> np.ndarray:
        return self.frame.pilots[..., self.columns]

    _columns = table_of("columns")

    @constant
    def _nearest(self) -> np.ndarray:
        """[symbol]: the last of the `columns` up to each symbol."""
        return (np.searchsorted(self.columns, np.arange(self.frame.symbols), "right") - 1).clip(0)

    @constant
    def _starts(self) -> np.ndarray:
        return self.frame.waveform.block_starts(self.frame.symbols)
