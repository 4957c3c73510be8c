"""Finding every frame in a long recording, a stretch at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.layers import State
from unfolded.layers.prior import default_span
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.link.propagation import shift_frequency
from unfolded.receivers.estimate import in_chunks
from unfolded.receivers.pilot_estimate import PilotEstimate
from unfolded.receivers.stack import Receiver
from unfolded.receivers.sync.band import Band
from unfolded.receivers.sync.choice import Candidates, Choice
from unfolded.receivers.sync.delays import Delays
from unfolded.receivers.sync.detector import GAPS, SPREAD, Detector
from unfolded.receivers.sync.jumps import PhaseJumps, can_follow_jumps
from unfolded.receivers.sync.markers import windows_at
from unfolded.receivers.sync.prefix import has_useful_prefix, prefix_correlation
from unfolded.receivers.verdict import Verdict

STRETCH = 2**18  # samples of all antennas that are scanned at once
DC_BLOCK = 128
WHOLE_OFFSETS = 8  # searched by default on either side, but at most an eighth of the spectrum
TRIAL_LAYERS = 3

Reader = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Found:
    """Frames of a recording, in the order in which they come."""

    positions: Tensor  # int64 [n], the sample of the recording at which each is cut
    cfo: Tensor  # [n], the coarse offset that was removed, in subcarrier spacings
    samples: Tensor  # complex [n, rx, time], free of DC, spurs and that offset, with the channel's tail


def find_frames(
    frame: Frame,
    read: Reader,
    length: int,
    *,
    sequence: Any = None,
    progress: Callable[[int], object] | None = None,
    lead: int = LEAD,
    max_cfo: float | None = None,
) -> Iterator[Found]:
    """Yield the frames of a recording in batches. Decode them with a receiver that has `track_cfo=True`.

    A frame that the recording holds only in part is left out.

    Args:
        read: `read(start, stop)` returns those samples as [rx, time].
        length: the samples that each antenna has.
        sequence: the samples that are sent just before each frame, at any amplitude.
        progress: is told how many more samples have been scanned.
        lead: how many samples before its first path a frame is cut, but at most half a prefix. The default suits the
            channel priors. One tap per subcarrier does best with 0 where there is no prefix.
        max_cfo: the largest offset that is looked for, in subcarrier spacings. The search's time grows with it.
            By default it is 8.5, and less for FFTs of under 64 points.

    >>> import unfolded as uf
    >>> frame = uf.Frame(uf.OFDM())
    >>> recording = np.pad(uf.Simulator(frame)(frames=1, snr_db=20).samples[0].numpy(), ((0, 0), (500, 300)))
    >>> [found.positions for found in find_frames(frame, lambda a, b: recording[:, a:b], recording.shape[1])]
    [tensor([500])]
    """
    check_count("the recording's length", length, 0)
    check_count("lead", lead, 0)
    check_number("lead", lead, 0, frame.waveform.fft_size // 2 + LEAD)
    if max_cfo is None:
        max_cfo = min(WHOLE_OFFSETS, frame.waveform.fft_size // 8) + 0.5
    check_number("max_cfo", max_cfo, 0, frame.waveform.fft_size / 2)
    # This is not a generator itself, so that it refuses a frame at once.
    return _Finder(frame, sequence, lead, max_cfo).run(read, length, progress)


class _Finder:
    def __init__(self, frame: Frame, sequence: Any, lead: int, max_cfo: float) -> None:
        waveform = frame.waveform
        self.frame, self.detector = frame, Detector(frame, sequence, max_cfo)
        self.delays = Delays(frame)
        self.pilot_estimate = None if self.detector.preamble is None else PilotEstimate(frame)
        self.jumps = PhaseJumps(frame) if can_follow_jumps(frame) else None
        known = max(marker.length for marker in self.detector.markers)
        paths = min(max(SPREAD, waveform.fft_size // 2), waveform.fft_size - 1) if waveform.prefix else SPREAD
        self.choice = Choice(max(paths, waveform.fft_size // 4), known, self.detector.spacing)
        self.lead = min(lead, waveform.prefix // 2) if waveform.prefix else lead
        span = default_span(frame)
        self.size = frame.length + span - 1
        self.earliest_path = max(0, min(span - 2 * LEAD, 3 * waveform.fft_size // 8))  # before the strongest
        self.overhang = max(2 * LEAD, waveform.prefix)  # what a frame may lack at either end of the recording

    def run(self, read: Reader, length: int, progress: Callable[[int], object] | None) -> Iterator[Found]:
        if not length:
            return
        antennas = len(_read(read, 0, 1))
        self.frame.check_antennas(antennas)
        reach = self.size + self.detector.before
        stretch, margin = max(STRETCH // antennas, 4 * reach), GAPS[-1] + self.detector.before + self.overhang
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
            found = self.choice.without_aliases(found, partial(self._likelier, scaled))
            found = self.choice.best(found, partial(self._decode, scaled) if self.frame.pilots.any() else None)
            peaks = found.start
            kept = int((peaks < stop - origin).sum())
            if kept:
                cfo, cuts = self._align(scaled, found[:kept])
                cut = windows_at(samples, cuts, self.size) * self._own(cuts, peaks, last - origin)[:, None]
                last = int(peaks[kept - 1]) + origin
                positions = torch.from_numpy(cuts + origin)
                whole = positions + self.frame.length <= length + self.overhang
                if whole.any():
                    cut = shift_frequency(cut[whole], -cfo[whole], self.frame.waveform) * level
                    yield Found(positions[whole].clamp_min(0), cfo[whole].to(cut.real.dtype), cut)
            if progress is not None:
                progress(stop - scanned)
            scanned = stop

    @cached_property
    def _plain(self) -> Receiver:
        from unfolded.receivers.als import ALS  # which is built on this folder

        return ALS(self.frame, TRIAL_LAYERS, track_cfo=True)

    @torch.no_grad()
    def _decode(self, samples: Tensor, found: Candidates) -> Verdict:
        """What a plain receiver makes of candidates, a bounded number at a time."""
        waveform, step, verdicts = self.frame.waveform, max(1, 4 * STRETCH // (len(samples) * self.size)), []
        for first in range(0, len(found), step):
            group = found[first : first + step]
            cfo, cuts = self._align(samples, group)
            frames = windows_at(samples, cuts if waveform.prefix else group.start, self.size)
            estimate = in_chunks(self._plain.solve, self.frame, shift_frequency(frames, -cfo, waveform), None)
            verdicts.append(vars(estimate.verdict).values())
        return Verdict(*map(np.concatenate, zip(*verdicts, strict=True)))

    def _likelier(self, samples: Tensor, found: Candidates) -> np.ndarray:
        return self.detector.band.likelier_offsets(samples[:, found.start[0] :][:, : self.frame.length], found.offset)

    def _align(self, samples: Tensor, found: Candidates) -> tuple[Tensor, np.ndarray]:
        """The coarse offset of each frame, and where to cut it."""
        frame, waveform, marker, peaks = self.frame, self.frame.waveform, self.detector.markers[0], found.start
        frames = windows_at(samples, peaks - self.lead, frame.length)
        frames = frames / frames.abs().amax((1, 2), keepdim=True)
        if has_useful_prefix(frame) and waveform.block == 1:
            cfo, rough = prefix_correlation(frame, frames).angle() / (2 * math.pi), torch.from_numpy(found.offset)
            cfo += (rough - cfo).round() * (rough.abs() > 0.4)  # the prefix knows only the fraction
        else:
            windows = windows_at(samples, peaks + marker.start, marker.length)
            cfo = marker.offsets(windows, 16, torch.from_numpy(found.whole))
        if self.pilot_estimate is None:
            return cfo, peaks - self.lead
        frames = shift_frequency(frames, -cfo, waveform)
        grid = waveform.demodulate(frames if self.jumps is None else self.jumps(frames)[0], frame.symbols)
        channel = self.pilot_estimate(State.start(frame, grid)).channel
        return cfo, peaks - self.lead - self.delays.earlier_path(channel, self.lead, self.earliest_path).numpy()

    def _own(self, cuts: np.ndarray, peaks: np.ndarray, last: int) -> Tensor:
        """bool [n, time]: false where a neighbouring frame or the sequence reaches into the lead or the tail."""
        frame, before, time = self.frame, self.detector.before, np.arange(self.size)
        ends = np.append(last, peaks)[: len(cuts)] + frame.length - cuts
        heads = np.full_like(ends, self.lead) if before else np.minimum(ends, self.lead)
        arrivals = np.concatenate([cuts[1:] + self.lead, peaks[len(cuts) :], [cuts[-1] + self.size + before]])
        tails = np.maximum(arrivals[: len(cuts)] - before - cuts, frame.length)
        return torch.from_numpy((time >= heads[:, None]) & (time < tails[:, None]))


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
    """[rx, 1]: the mean, with quiet blocks counting most, and shrunk to zero where chance explains it.

    Blocks of exact zeros are padding and not the radio's output, so they do not count.
    """
    blocks = samples[:, : samples.shape[1] // DC_BLOCK * DC_BLOCK].reshape(len(samples), -1, DC_BLOCK)
    means, variances = blocks.mean(-1).astype(complex), blocks.var(-1).astype(float)
    weights = ((means != 0) | (variances > 0)) * DC_BLOCK / (variances + 1e-14)
    precision = weights.sum(1, keepdims=True) + 1e-30
    mean = (weights * means).sum(1, keepdims=True) / precision
    return (mean * (1 - 3 / np.maximum(np.abs(mean) ** 2 * precision, 3))).astype(samples.dtype)
