"""Acquisition: removing the CFO, the sample clock offset and the phase drift before any symbol decision."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers import State
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.link import Frame
from unfolded.link.propagation import shift_frequency
from unfolded.sync.clock import ClockSearch, can_find_clock, without_clock_error
from unfolded.sync.jumps import PhaseJumps, can_follow_jumps
from unfolded.sync.offset_search import Offset, OffsetSearch
from unfolded.sync.precoded import precoded_offset
from unfolded.sync.prefix import has_useful_prefix, is_narrow, repair_late_timing
from unfolded.tensors import phasor, power, tiny
from unfolded.waveforms.learnable import rebuilt_before

HEAD_PERIODS = 12  # FFT lengths after the preamble
TIME_VARYING_CYCLES = 0.2  # Doppler cycles per frame, above which only the start of the frame is searched
SCORING_STEPS = 3
DC_SIGNIFICANCE = 8  # times the variance of its estimate
DRIFT_PENALTY = 8.0  # nats by which a drifting phase must be likelier than a constant one
WINDOW_POINTS = 200  # a drifting phase is estimated from about this many points of the grid at a time


@rebuilt_before("forward")
class Acquisition(nn.Module):
    """Estimate and remove a CFO of up to half a subcarrier spacing, and the phase drift, with no decisions.

    Where each OFDM symbol has pilots, a phase that jumps between the symbols of the samples is removed too. A
    long frame is resampled if it shows an error of the sample clock.
    Given only a grid, its range is about a tenth of a spacing, and the ICI that the CFO caused remains.
    No gradient passes through the estimate.

    Args:
        doppler: the prior of a time-varying channel. Phase drift cannot be told from its variation, and is left in.
            If the only pilots are a preamble, a time-varying frame is searched only near it.
    """

    def __init__(self, frame: Frame, doppler: DopplerPrior | None = None) -> None:
        super().__init__()
        self.search, self.doppler = OffsetSearch(frame), doppler
        self.head = _head_search(frame) if doppler and not self.search.spread and frame.precoder is None else None
        self.jumps = PhaseJumps(frame) if can_follow_jumps(frame) else None
        self.clock = ClockSearch(frame) if can_find_clock(frame) else None

    def forward(self, state: State) -> State:
        frame, samples = state.frame, state.samples
        mean = None
        if samples is not None:
            if not frame.active[0]:  # DC is empty, so the mean is mostly the radio's DC offset
                mean = samples[..., : frame.length].mean(-1, keepdim=True)
                samples = samples - mean
            if has_useful_prefix(frame) and not is_narrow(frame):
                samples = repair_late_timing(frame, samples)
            if self.jumps is not None:
                samples, jumps = self.jumps(samples)
                state = state.replace(jumps=jumps)
        cfo, phase = self.estimate(state.replace(samples=samples))
        if samples is not None and self.clock is not None:
            waveform = frame.waveform
            ppm = self.clock(waveform.demodulate(shift_frequency(samples, -cfo, waveform), frame.symbols))
            state = state.replace(clock_ppm=ppm)
            if ppm.device.type != "cpu" or ppm.any():  # on a GPU, `any` would synchronise with the host
                samples = without_clock_error(samples, ppm)
                cfo, phase = self.estimate(
                    state.replace(samples=samples, grid=waveform.demodulate(samples, frame.symbols))
                )
        state = state.replace(cfo=torch.zeros_like(cfo), phase=torch.zeros_like(phase))
        if samples is None:
            return self.search.carrier.remove(state, cfo, phase)

        samples = shift_frequency(samples, -cfo, frame.waveform)
        if mean is not None:
            corrected = _correct_dc(frame, samples, mean, cfo)
            # Removing phase jumps spreads the residual DC, so those frames keep the first estimate.
            steady = None if state.jumps is None else ~state.jumps.any(1)[:, None, None]
            samples = corrected if steady is None else torch.where(steady, corrected, samples)
        state = state.replace(samples=samples, grid=frame.waveform.demodulate(samples, frame.symbols), cfo=cfo)
        return self.search.carrier.remove(state, torch.zeros_like(cfo), phase)

    def estimate(self, state: State) -> tuple[Tensor, Tensor]:
        """The offset [batch] and the phase [batch, symbol]."""
        if state.frame.precoder is not None:
            return precoded_offset(self.search, state), torch.zeros_like(state.grid.real[:, 0, 0])
        cfo, phase = self.refine(self.search(state))
        if self.doppler is None:
            return cfo, phase
        if self.head is not None:
            shift = self.doppler.blind_log_prior(state.grid.detach()).softmax(-1)[:, 0] @ self.doppler.table(like=cfo)
            near = self.head(State.start(self.head.frame, state.grid[..., : self.head.frame.symbols], state.samples))
            cfo = torch.where(
                shift * state.frame.length / state.frame.waveform.fft_size > TIME_VARYING_CYCLES, near.cfo, cfo
            )
        return cfo, torch.zeros_like(phase)

    def refine(self, found: Offset) -> tuple[Tensor, Tensor]:
        """Newton steps on the likelihood from the search's peak, to the CFO [batch] and the phase [batch, symbol]."""
        carrier, orders = self.search.carrier, self.search.orders(like=found.series)
        path = self._first_path(found.series)
        for _ in range(SCORING_STEPS):
            terms = found.series * phasor(-orders * path[:, None])
            start, cfo, phase = carrier.fit(path, (orders * terms.imag).sum(1), (orders.square() * terms.real).sum(1))
            path = start[:, None] + cfo[:, None] * carrier.ramp(like=path) + phase
        return found.cfo + cfo, phase

    def _first_path(self, series: Tensor) -> Tensor:
        """The initial phase: zero or, if that is likelier, the unwrapped phase of the payload's first harmonic."""
        frame, symmetry = self.search.frame, self.search.likelihood.symmetry
        points = frame.tx * int(frame.active.sum()) / (2 if frame.waveform.real else 1)
        width = max(3, math.ceil(WINDOW_POINTS / points) // 2 * 2 + 1)
        harmonic = series[:, 2]
        slope = (harmonic[:, 1:] * harmonic[:, :-1].conj()).sum(-1, keepdim=True).angle()
        line = slope * torch.arange(frame.symbols, device=slope.device)
        level = harmonic * phasor(-line)
        # Each symbol's phase comes from its neighbours alone (leave-one-out), so fitting noise gains nothing.
        fast = line + _unwrapped_angle(_moving_sum(level, 3) - level)
        slow = _unwrapped_angle(_moving_sum(_moving_sum(harmonic, width), width) - width * harmonic)
        turns = 2 * math.pi * torch.arange(symmetry, device=slope.device)[:, None]
        paths = pad(torch.cat([fast[:, None] + turns, slow[:, None] + turns], dim=1) / symmetry, (0, 0, 1, 0))
        scores = (series[:, None] * phasor(-self.search.orders(like=series) * paths[:, :, None])).real.sum((2, 3))
        choice = torch.cat([scores[:, :1] + DRIFT_PENALTY, scores[:, 1:]], dim=-1).argmax(-1)
        return paths.gather(1, choice[:, None, None].expand(-1, 1, frame.symbols))[:, 0]


def _head_search(frame: Frame) -> OffsetSearch | None:
    """A search on the preamble and the symbols just after it, if they are under half of the frame."""
    waveform = frame.waveform
    periods = HEAD_PERIODS * waveform.fft_size * frame.symbols / waveform.length(frame.symbols)
    symbols = int(np.flatnonzero(frame.pilot_mask.any(0))[-1] + periods) // waveform.block * waveform.block
    short = 2 * symbols < frame.symbols and frame.payload_mask[:, :symbols].any()
    return OffsetSearch(frame.head(symbols)) if short else None


def _moving_sum(values: Tensor, width: int) -> Tensor:
    return pad(values, (width // 2, width // 2)).unfold(-1, width, 1).sum(-1)


def _unwrapped_angle(values: Tensor) -> Tensor:
    angles = values.angle()
    steps = (angles.diff() + math.pi) % (2 * math.pi) - math.pi
    return torch.cat([angles[:, :1], steps], dim=-1).cumsum(-1)


def _correct_dc(frame: Frame, samples: Tensor, mean: Tensor, cfo: Tensor) -> Tensor:
    """Restore the part of the mean that was signal. With the CFO removed, the empty subcarrier shows the true DC."""
    tone = shift_frequency(torch.ones_like(samples[:, :1]), -cfo, frame.waveform)
    seen, shape = (frame.waveform.demodulate(values, frame.symbols)[:, :, 0] for values in (samples, tone))
    energy = power(shape).sum(-1, keepdim=True) + tiny(shape)
    left = (seen * shape.conj()).sum(-1, keepdim=True) / energy
    variance = power(seen - left * shape).mean(-1, keepdim=True) / energy
    dc = torch.where(power(mean + left) > DC_SIGNIFICANCE * variance, mean + left, 0)
    return samples + (mean - dc) * tone
