"""A maximum-likelihood search for the CFO, from the pilots, the payload and the cyclic prefix jointly.

The frame is demodulated at a few coarse CFOs: the one that the prefix indicates, or else a grid over ±0.5 spacings. At
each, the pilots give a channel estimate that is denoised over delay. The likelihood of a symbol's phase is then a short
Fourier series, so one FFT for each term evaluates all fine CFOs. The prior gives each octave of the CFO above 0.01 the
same weight.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError
from unfolded.layers import State
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.layers.tracking.phase import Carrier
from unfolded.link import Frame
from unfolded.link.propagation import shift_frequency
from unfolded.sync.delays import Delays, advanced
from unfolded.sync.phase_likelihood import PhaseLikelihood
from unfolded.sync.prefix import has_useful_prefix, is_narrow, prefix_correlation
from unfolded.tensors import constant, phasor, power, table_of, tiny

REACH = 0.5  # subcarrier spacings; a larger offset looks like a smaller one on the next subcarrier
WIDEST_CELL = 0.2  # the spacing of coarse CFOs; at half of it the ICI is about −15 dB
SMALL_OFFSET = 0.01  # the prior is flat below this, and gives each octave above it the same weight
OVERSAMPLING = 12
ANGLES = 48


class Offset(NamedTuple):
    """The likeliest constant CFO of each frame."""

    score: Tensor  # [batch], the log-posterior up to a constant
    cfo: Tensor  # [batch]
    series: Tensor  # [batch, order, symbol], the `PhaseLikelihood` of the residual phase


class OffsetSearch:
    """Demodulate at a few coarse offsets, and around each search the fine offset and the phase together."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.carrier = frame, Carrier(frame)
        self.likelihood, self.delays = PhaseLikelihood(frame), Delays(frame)
        self.pilot_estimate = None
        with suppress(UnfoldedError):  # with no estimate on single subcarriers, the search needs no channel
            self.pilot_estimate = PilotEstimate(frame)
        # Symbols lie on a lattice in time, so one FFT tries all fine offsets.
        elapsed = np.round(self.carrier.times - self.carrier.times[0]).astype(np.int64)
        unit = elapsed[-1] / max(len(elapsed) - 1, 1)  # a few longer prefixes need no finer lattice
        if np.abs(elapsed - unit * np.arange(len(elapsed))).max() > frame.waveform.fft_size / 64 or not unit:
            unit = int(np.gcd.reduce(elapsed)) or frame.waveform.fft_size
        self.slots = np.round(elapsed / unit).astype(np.int64)
        self.size = next_fast_len(OVERSAMPLING * max(int(self.slots[-1]) + 1, 16), real=True)
        self.resolution = float(frame.waveform.fft_size / (unit * self.size))

        pilots = self.likelihood.virtual_pilots
        has_pilot = (pilots != 0).any(0)
        self.rows = np.flatnonzero(has_pilot.sum(-1) > frame.tx * frame.waveform.block)  # pilots that repeat in time
        self.spread = (
            self.pilot_estimate is None or np.ptp(self.likelihood.columns) > 4 * frame.tx * frame.waveform.block
        )
        self.cell = self._cell_width(frame.waveform.fft_size / np.diff(elapsed).max(initial=1))
        self.steps = math.ceil(0.55 * self.cell / self.resolution)

    @torch.no_grad()
    def __call__(self, state: State) -> Offset:
        frame, waveform, samples = self.frame, self.frame.waveform, state.samples
        prefix = torch.zeros_like(state.scale).to(state.grid.dtype)
        if samples is None:
            centres, grids = [prefix.real], [state.grid]
        else:
            if waveform.prefix:
                independent = frame.active.sum() / waveform.fft_size if is_narrow(frame) else 1
                prefix = prefix_correlation(frame, samples) * independent
            if has_useful_prefix(frame):
                turns = prefix.angle() / (2 * math.pi)
                centres = [((turns + alias) / waveform.block + REACH) % 1 - REACH for alias in range(waveform.block)]
                centres += [torch.zeros_like(turns)] * is_narrow(frame)
            else:
                half = math.ceil(REACH / self.cell - 0.5 - 1e-9)
                centres = [torch.full_like(state.scale, index * self.cell) for index in range(-half, half + 1)]
            grids = [self._demodulate(state, shift_frequency(samples, -cfo, waveform)) for cfo in centres]

        if self.spread:  # the channel cannot be estimated until such pilots have been brought into phase
            found = [self._without_channel(grid, cfo, prefix) for grid, cfo in zip(grids, centres, strict=True)]
            if self.pilot_estimate is None:
                return _likeliest(found)
            turns_left = [(one.cfo - cfo)[:, None] for one, cfo in zip(found, centres, strict=True)]
            ramp = self.carrier.ramp(like=state.grid)
            grids = [grid * phasor(-left * ramp)[:, None, None] for grid, left in zip(grids, turns_left, strict=True)]
            centres = [one.cfo for one in found]

        assert self.pilot_estimate is not None
        channels = [self.delays.denoise(self.pilot_estimate(state.replace(grid=grid)).channel) for grid in grids]
        noise = torch.stack([self.likelihood.noise(*pair) for pair in zip(grids, channels, strict=True)]).amin(0)
        level = power(grids[0]).mean(-1).sum((1, 2)) / int(frame.active.sum())
        series = [self.likelihood(*pair, noise, level) for pair in zip(grids, channels, strict=True)]
        return _likeliest([self._best(*pair, prefix) for pair in zip(series, centres, strict=True)])

    def _demodulate(self, state: State, samples: Tensor) -> Tensor:
        """Without a prefix the channel's delay causes ISI, so the mean delay seen in the preamble is removed."""
        frame, waveform = self.frame, self.frame.waveform
        if self.pilot_estimate is not None and not self.spread and not waveform.prefix:
            symbols = -(-(int(self.likelihood.columns[-1]) + 1) // waveform.block) * waveform.block
            head = pad(waveform.demodulate(samples, symbols), (0, frame.symbols - symbols))
            delay = self.delays.mean(self.delays.denoise(self.pilot_estimate(state.replace(grid=head)).channel))
            samples = advanced(frame, samples, delay)
        return waveform.demodulate(samples, frame.symbols)

    def _best(self, series: Tensor, centre: Tensor, prefix: Tensor) -> Offset:
        """The peak of Σₙ Re Σₖ Fₖₙ·exp(−jk(θ + ν·rampₙ)) over θ and ν."""
        spectra = torch.fft.fft(self._on_lattice(series[:, 1:]), self.size).flatten(1)
        sums = spectra.index_select(1, self._bins(like=series).flatten()).unflatten(1, (2 * self.steps + 1, -1))
        surface = torch.view_as_real(sums * self._centring(like=series)).flatten(-2) @ self._angles(like=series)
        fine = self._fine(like=series)
        score, step = (surface.amax(-1) + self._log_prior(centre[:, None] + fine, prefix)).max(-1)
        angle = surface.gather(1, step[:, None, None].expand(-1, 1, ANGLES)).argmax(-1) * (2 * math.pi / ANGLES)
        ramp, cfo = self.carrier.ramp(like=series), fine.index_select(0, step)
        path = angle + cfo[:, None] * (ramp - (ramp[0] + ramp[-1]) / 2)
        left = series * phasor(-self.orders(like=series) * path[:, None])
        return Offset(score + series[:, 0].real.sum(-1), centre + cfo, left)

    def _without_channel(self, grid: Tensor, centre: Tensor, prefix: Tensor) -> Offset:
        """The peak of periodograms over time, summed over antennas and subcarriers whatever their phases."""
        if len(self.rows):
            order, rows = 1, grid.index_select(2, self._rows(like=grid))
            tones = (rows[:, :, None] * self._pilot_bases(like=grid)).flatten(1, 3)
            level = power(rows).mean((1, 2, 3))
        else:  # raise the payload to the power that removes its modulation
            order = 4 if self.frame.waveform.real else self.likelihood.symmetry
            tones = (grid * self.frame.payload_weight(like=grid)).flatten(1, 2).square()
            tones = tones.square() / (tones.abs() + tiny(grid)) if order == 4 else tones
            level = power(tones).mean((1, 2)) * self.frame.symbols
        lags = int(self.slots[-1]) + 1
        spectrum = power(torch.fft.fft(self._on_lattice(tones), next_fast_len(2 * lags))).sum(1)
        correlation = torch.fft.ifft(spectrum)[:, :lags]
        periodogram = 2 * torch.fft.fft(correlation, self.size).real - correlation.real[:, :1]
        steps = torch.arange(-self.steps, self.steps + 1, device=grid.device)
        scores = periodogram.index_select(1, steps * order % self.size) / (level[:, None] + tiny(grid))
        offsets = centre[:, None] + self._fine(like=grid)
        score, step = (scores + self._log_prior(offsets, prefix)).max(-1)
        silent = grid.new_zeros(len(grid), len(self.likelihood.orders), self.frame.symbols)
        return Offset(score, offsets.gather(1, step[:, None])[:, 0], silent)

    def _log_prior(self, cfo: Tensor, prefix: Tensor) -> Tensor:
        """The log-prior of CFOs [batch, n], plus their log-likelihood from the prefix's correlation."""
        turn = 2 * math.pi * self.frame.waveform.block * cfo - prefix.angle()[:, None]
        return prefix.abs()[:, None] * (turn.cos() - 1) - (cfo.abs() / SMALL_OFFSET).clamp_min(1).log()

    def _cell_width(self, symbol_rate: float) -> float:
        """The spacing of the coarse CFOs: no cell may hold two CFOs that the payload or the pilots would confuse."""
        payload_alias = symbol_rate / self.likelihood.symmetry
        width = min(WIDEST_CELL, payload_alias if has_useful_prefix(self.frame) else payload_alias / 2)
        if not self.spread and not has_useful_prefix(self.frame):  # a longer preamble tolerates less CFO
            return width / self.frame.tx
        if len(self.rows):
            energy = np.zeros((len(self.rows), self.size))
            energy[:, self.slots] = (np.abs(self.likelihood.virtual_pilots[:, self.rows]) ** 2).sum(0)
            ambiguity = (np.abs(np.fft.fft(energy)) ** 2).sum(0)
            aliases = np.flatnonzero(
                (ambiguity > 0.7 * ambiguity[0]) & np.maximum.accumulate(ambiguity < 0.4 * ambiguity[0])
            )
            width = min(width, 0.8 * self.resolution * aliases.min(initial=self.size))
        return width

    def _on_lattice(self, values: Tensor) -> Tensor:
        lags = int(self.slots[-1]) + 1
        if lags == len(self.slots):
            return values
        return values.new_zeros(*values.shape[:-1], lags).index_copy(-1, self._slots(like=values), values)

    @constant
    def orders(self) -> np.ndarray:
        """[order, 1]: the k of the likelihood's series."""
        return np.array(self.likelihood.orders, dtype=float)[:, None]

    @constant
    def _fine(self) -> np.ndarray:
        return np.arange(-self.steps, self.steps + 1) * self.resolution

    def _cycles(self) -> np.ndarray:
        """[fine offset, order]: the FFT bin in which each harmonic of each offset lies, before it wraps."""
        return np.outer(np.arange(-self.steps, self.steps + 1), self.likelihood.orders[1:])

    @constant
    def _bins(self) -> np.ndarray:
        return self._cycles() % self.size + self.size * np.arange(len(self.likelihood.orders) - 1)

    @constant
    def _centring(self) -> np.ndarray:
        """Refers θ to the middle of the frame, where an error in the offset does not move it."""
        return np.exp(1j * np.pi * self._cycles() * self.slots[-1] / self.size)

    @constant
    def _angles(self) -> np.ndarray:
        angle = np.outer(self.likelihood.orders[1:], np.arange(ANGLES)) * 2 * np.pi / ANGLES
        return np.stack([np.cos(angle), np.sin(angle)], axis=1).reshape(-1, ANGLES)

    @constant
    def _pilot_bases(self) -> np.ndarray:
        """[tx, row, symbol]: orthonormal bases of what the antennas send on each row, conjugated."""
        pilots = self.likelihood.virtual_pilots[:, self.rows].transpose(1, 0, 2)
        _, strengths, bases = np.linalg.svd(pilots, full_matrices=False)
        return (bases * (strengths > 1e-4 * strengths[:, :1])[..., None]).transpose(1, 0, 2).conj()

    _rows = table_of("rows")
    _slots = table_of("slots")


def _likeliest(trials: list[Offset]) -> Offset:
    best = trials[0]
    for trial in trials[1:]:
        better = trial.score > best.score
        fields = zip(trial, best, strict=True)
        best = Offset(*(torch.where(better.view(-1, *[1] * (new.ndim - 1)), new, old) for new, old in fields))
    return best
