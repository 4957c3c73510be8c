"""Finding every frame in a long recording, a stretch at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.layers import State
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.layers.static.prior import default_span
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.link.propagation import shift_frequency
from unfolded.sync.aliases import Aliases, Trial, default_reach
from unfolded.sync.band import Band
from unfolded.sync.choice import Candidates, Choice, Hypotheses
from unfolded.sync.delays import Delays
from unfolded.sync.detector import AMBIGUOUS, FOLDED_FRAMES, GAPS, SPREAD, Detector
from unfolded.sync.jumps import PhaseJumps, can_follow_jumps
from unfolded.sync.known import PilotLikelihood
from unfolded.sync.markers import ambiguity, windows_at
from unfolded.sync.prefix import has_useful_prefix, is_narrow, prefix_correlation

STRETCH = 2**18  # samples of all antennas that are scanned at once
DC_BLOCK = 128

Reader = Callable[[int, int], np.ndarray]


class _Flagged:
    """Holds `ambiguous` in a slot, so that `vars` of a `Found` gives only its three fields."""

    __slots__ = ("ambiguous",)
    ambiguous: Tensor  # bool [n]: another timing or integer CFO is as likely


@dataclass(frozen=True)
class Found(_Flagged):
    """Frames of a recording, in the order in which they come."""

    positions: Tensor  # int64 [n], the sample of the recording at which each is cut
    cfo: Tensor  # [n], the coarse CFO that was removed, in subcarrier spacings
    samples: Tensor  # complex [n, rx, time], free of DC, spurs and that offset, with the channel's tail


class Finder:
    """Detects candidates, chooses among them, and cuts the frames with their coarse CFO removed.

    `decodes` maps frames [n, rx, time] to whether each holds a payload. It gets only weak candidates.
    `trial` gets only frames whose integer CFO shows in nothing but their channel.
    """

    def __init__(
        self,
        frame: Frame,
        sequence: Any,
        lead: int,
        max_cfo: float | None,
        period: float | None,
        decodes: Callable[[Tensor], np.ndarray],
        trial: Trial,
    ) -> None:
        waveform, reach = frame.waveform, default_reach(frame) if max_cfo is None else max_cfo
        self.frame, self.detector = frame, Detector(frame, sequence, reach, period)
        repeat = _repeat(frame, self.detector.repeats)
        self.aliases = None if repeat is None else Aliases(frame, repeat, max_cfo, trial)
        self.least_stretch = int(FOLDED_FRAMES * (period or 0))
        self.delays, self.decodes = Delays(frame), decodes
        self.pilot_estimate = None if self.detector.preamble is None else PilotEstimate(frame)
        self.known = PilotLikelihood(frame) if frame.pilots.any() else None
        self.jumps = PhaseJumps(frame) if can_follow_jumps(frame) else None
        known = max(marker.length for marker in self.detector.markers)
        paths = min(max(SPREAD, waveform.fft_size // 2), waveform.fft_size - 1) if waveform.prefix else SPREAD
        self.choice = Choice(max(paths, waveform.fft_size // 4), known, self.detector.spacing)
        self.lead = min(lead, waveform.prefix // 2) if waveform.prefix else lead
        span = default_span(frame)
        self.size = frame.length + span - 1
        self.earliest_path = max(0, min(span - 2 * LEAD, 3 * waveform.fft_size // 8))  # the first path's lead
        self.overhang = max(2 * LEAD, waveform.prefix)  # what a frame may lack at either end of the recording

    def run(self, read: Reader, length: int, progress: Callable[[int], object] | None) -> Iterator[Found]:
        if not length:
            return
        antennas = len(_read(read, 0, 1))
        self.frame.check_antennas(antennas)
        reach = self.size + self.detector.before
        stretch, margin = (
            max(STRETCH // antennas, 4 * reach, self.least_stretch),
            GAPS[-1] + self.detector.before + self.overhang,
        )
        margin += self.earliest_path + self.lead
        scanned, last = 0, -2 * reach
        while scanned < length:
            stop = length if length - scanned < 1.5 * stretch else scanned + stretch
            # One frame more is searched than is kept, since it may outrank the last candidates of this stretch.
            origin = scanned - margin
            samples, level = _centred(read, origin, stop + 2 * reach, length, self.detector.band)
            searched = scaled = samples.to(torch.complex64)
            if self.detector.filters:
                searched = self.detector.band.filtered(scaled)
                if self.detector.band.has_neighbour(scaled):
                    samples, scaled = searched.to(samples.dtype), searched
            first = max(scanned if scanned else -self.overhang, last + self.detector.spacing)
            found = self.choice.distinct(self.detector(searched, first - origin, stop + reach - origin))
            found = found.with_neighbours() if self.detector.ridge else found
            found, ambiguous = self.choice.best(found, partial(self._read, scaled), partial(self._decodes, scaled))
            peaks = found.start
            kept = int((peaks < stop - origin).sum())
            if kept:
                cfo, cuts = self._align(scaled, found[:kept])
                if self.aliases is not None:
                    ambiguous[:kept] |= self.aliases(self._steadied(scaled, found[:kept], cfo, cuts), cfo)
                cut = windows_at(samples, cuts, self.size) * self._own_samples(cuts, peaks, last - origin)[:, None]
                last = int(peaks[kept - 1]) + origin
                positions = torch.from_numpy(cuts + origin)
                whole = positions + self.frame.length <= length + self.overhang
                if whole.any():
                    cut = shift_frequency(cut[whole], -cfo[whole], self.frame.waveform) * level
                    frames = Found(positions[whole].clamp_min(0), cfo[whole].to(cut.real.dtype), cut)
                    object.__setattr__(frames, "ambiguous", torch.from_numpy(ambiguous[:kept])[whole])
                    yield frames
            if progress is not None:
                progress(stop - scanned)
            scanned = stop

    def _frames(self, samples: Tensor, found: Candidates) -> Iterator[tuple[Tensor, Tensor]]:
        """The candidates' samples with the coarse CFO removed, and that CFO, a bounded number at a time."""
        step = max(1, 4 * STRETCH // (len(samples) * self.size))
        for first in range(0, len(found), step):
            group = found[first : first + step]
            cfo, cuts = self._align(samples, group)
            yield self._steadied(samples, group, cfo, cuts), cfo

    def _steadied(self, samples: Tensor, found: Candidates, cfo: Tensor, cuts: np.ndarray) -> Tensor:
        """The frames without their coarse CFO, cut as suits one tap per subcarrier."""
        waveform = self.frame.waveform
        return shift_frequency(windows_at(samples, cuts if waveform.prefix else found.start, self.size), -cfo, waveform)

    @torch.no_grad()
    def _decodes(self, samples: Tensor, found: Candidates) -> np.ndarray:
        if self.known is None:
            return np.zeros(len(found), dtype=bool)
        return np.concatenate([self.decodes(frames) for frames, _ in self._frames(samples, found)])

    @torch.no_grad()
    def _read(self, samples: Tensor, found: Candidates) -> Hypotheses:
        """The likelihood of each candidate's pilots, plus the evidence of its sync sequence if there is one."""
        if self.known is None:
            return Hypotheses(found.score, found.offset, 1.0)
        demodulate = partial(self.frame.waveform.demodulate, symbols=self.frame.symbols)
        parts = [(self.known(demodulate(frames)), cfo.numpy()) for frames, cfo in self._frames(samples, found)]
        likelihood, cfo = map(np.concatenate, zip(*parts, strict=True))
        return Hypotheses(likelihood + found.score * bool(self.detector.before), cfo, self.known.deviation)

    def _align(self, samples: Tensor, found: Candidates) -> tuple[Tensor, np.ndarray]:
        """The coarse CFO of each frame, and the sample at which to cut it."""
        frame, waveform, marker, peaks = self.frame, self.frame.waveform, self.detector.markers[0], found.start
        frames = windows_at(samples, peaks - self.lead, frame.length)
        frames = frames / frames.abs().amax((1, 2), keepdim=True)
        if has_useful_prefix(frame) and waveform.block == 1 and (self.detector.ridge or not is_narrow(frame)):
            cfo, rough = prefix_correlation(frame, frames).angle() / (2 * math.pi), torch.from_numpy(found.offset)
            cfo += (rough - cfo).round() * ((rough.abs() > 0.4) | self.detector.ridge)  # the integer part
        else:
            windows = windows_at(samples, peaks + marker.start, marker.length)
            cfo = marker.offsets(windows, 16, torch.from_numpy(found.whole))
        if self.pilot_estimate is None:
            return cfo, peaks - self.lead
        frames = shift_frequency(frames, -cfo, waveform)
        grid = waveform.demodulate(frames if self.jumps is None else self.jumps(frames)[0], frame.symbols)
        channel = self.pilot_estimate(State.start(frame, grid)).channel
        return cfo, peaks - self.lead - self.delays.earlier_path(channel, self.lead, self.earliest_path).numpy()

    def _own_samples(self, cuts: np.ndarray, peaks: np.ndarray, last: int) -> Tensor:
        """bool [n, time]: false where a neighbouring frame or the sequence reaches into the lead or the tail."""
        frame, before, time = self.frame, self.detector.before, np.arange(self.size)
        ends = np.append(last, peaks)[: len(cuts)] + frame.length - cuts
        heads = np.full_like(ends, self.lead) if before else np.minimum(ends, self.lead)
        arrivals = np.concatenate([cuts[1:] + self.lead, peaks[len(cuts) :], [cuts[-1] + self.size + before]])
        tails = np.maximum(arrivals[: len(cuts)] - before - cuts, frame.length)
        return torch.from_numpy((time >= heads[:, None]) & (time < tails[:, None]))


def _repeat(frame: Frame, repeats: list[int]) -> int | None:
    """The least of the markers' ambiguous integer CFOs that the frame's pilots cannot tell from zero either."""
    if not repeats or not frame.pilots.any():
        return None
    pilots = frame.waveform.modulate(torch.from_numpy(frame.pilots)).detach()
    return next((size for size in repeats if ambiguity(pilots, size / frame.waveform.fft_size) > AMBIGUOUS), None)


def _read(read: Reader, start: int, stop: int) -> np.ndarray:
    samples = np.asarray(read(start, stop))
    if samples.ndim != 2 or samples.shape[1] != stop - start:
        raise UnfoldedError(f"read({start}, {stop}) must return [rx, {stop - start}], not {list(samples.shape)}")
    return samples


def _centred(read: Reader, start: int, stop: int, length: int, band: Band) -> tuple[Tensor, float]:
    """Samples free of DC and spurs, with zeros outside the recording and a peak near one, and their divisor."""
    inside = _read(read, max(start, 0), min(stop, length))
    samples = np.zeros((len(inside), stop - start), dtype=np.result_type(inside.dtype, np.complex64))
    view = samples[:, max(-start, 0) :][:, : inside.shape[1]]
    view[:] = inside
    parts = samples.view(samples.real.dtype)
    level = float(np.maximum(parts.max(), -parts.min()))
    if not math.isfinite(level):
        bad = max(start, 0) + int((~np.isfinite(inside)).any(0).argmax())
        raise UnfoldedError(f"sample {bad} of the recording is NaN or infinite: cut it out, or check the data type")
    if level:
        parts /= level
        view -= _dc_offset(view)
        if band.remove_spurs(view):
            view -= _dc_offset(view)
    return torch.from_numpy(samples), level


def _dc_offset(samples: np.ndarray) -> np.ndarray:
    """[rx, 1]: the blocks' means weighted by inverse variance, and shrunk to zero where noise explains them.

    Blocks of exact zeros are padding and not the radio's output, so they do not count.
    """
    blocks = samples[:, : samples.shape[1] // DC_BLOCK * DC_BLOCK].reshape(len(samples), -1, DC_BLOCK)
    means, variances = blocks.mean(-1).astype(complex), blocks.var(-1).astype(float)
    weights = ((means != 0) | (variances > 0)) * DC_BLOCK / (variances + 1e-14)
    precision = weights.sum(1, keepdims=True) + 1e-30
    mean = (weights * means).sum(1, keepdims=True) / precision
    return (mean * (1 - 3 / np.maximum(np.abs(mean) ** 2 * precision, 3))).astype(samples.dtype)
