"""Why frames are not found or not trusted. A guess counts only if a plain receiver then trusts what it decodes."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.ndimage import median_filter

from unfolded.decoding.cutting import Cutter, holds_one_frame, levelled
from unfolded.errors import UnfoldedError
from unfolded.io.recordings import open_recording
from unfolded.io.recordings.conversion import Stream
from unfolded.link import Frame
from unfolded.link.constellation import BITS_PER_AXIS
from unfolded.quality.estimate import in_chunks
from unfolded.quality.verdict import Verdict
from unfolded.receivers import ALS
from unfolded.sync.detector import FRAME_EVIDENCE, Detector
from unfolded.waveforms import FBMC, FMT, GFDM, OFDM

LAYERS = 6
FRAMES = 4  # that each guess is tried on
EXCERPT = 2**18  # samples of all antennas that are searched for each guess, or three frames if that is more
BLOCKS = 256  # excerpts among which the loudest is taken
DATATYPES = ("cf32", "cs16", "cs8", "cu8", "cf64", "cs32", "cu16", "cf32_be", "cs16_be")
WHOLE_OFFSETS = 16
PREFIX_HEIGHT = 0.04  # of the power: a prefix of a sixteenth repeats 0.06 of it
EXPLANATIONS = {
    "lopsided": "the payload leaves much of the constellation unused: check constellation",
    "locked": "the decisions fit but are turned the wrong way in places, so the preamble seems damaged, "
    "or the pilots are too sparse for this channel or not those that were sent: check frame.file",
    "fading": "the payload fits near the pilots and is lost further on: the frame may be shorter than frame.symbols, "
    "or the phase or the channel moves (track_cfo=true, receiver=unfolded_adaptive)",
    "scattered": "the payload does not fit the constellation: the signal may be too weak or disturbed, "
    "or the waveform's and the frame's keys wrong",
}


@dataclass(frozen=True)
class Doubted:
    """A few frames that were not trusted."""

    samples: np.ndarray  # [batch, rx, time], as the receiver had them
    position: int  # of the first, in the recording
    row: int
    verdict: Verdict
    one_tap: bool  # the receiver's model is the plain one


def likely_cause(
    frame: Frame, streams: Sequence[Stream], cutter: Cutter, doubted: Doubted | None, tracked: bool, rare: bool
) -> str | None:
    """One line with the cause and the fix. With nothing `doubted`, no frame was found.

    A `rare` fault, among frames that are mostly trusted, cannot come from a wrong key.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"), torch.no_grad():
        warnings.simplefilter("ignore")  # of the wrong guesses
        if not frame.pilots.any():
            return "without pilots nothing confirms the rotation of a subcarrier: add some to the frame"
        cause = None if doubted is None else next(_in_frames(frame, streams[0], doubted, tracked, cutter.sync), None)
        if cause is None and not rare:
            excerpt = _Excerpt.of(frame, streams, cutter, doubted)
            cause = next(excerpt.causes(), None) or (excerpt.nearest() if doubted is None and cutter.sync else None)
    return cause or (None if doubted is None else _explain(doubted.verdict))


def _trusted(frame: Frame, samples: np.ndarray, track_cfo: bool = True) -> np.ndarray:
    """bool [batch], by a plain receiver."""
    if samples.shape[-1] < frame.length:
        return np.zeros(len(samples), dtype=bool)
    signal = torch.from_numpy(levelled(samples)[0]).to(torch.complex64)
    return in_chunks(ALS(frame, LAYERS, track_cfo=track_cfo).solve, frame, signal, None).verdict.trusted


def _share_trusted(frame: Frame, samples: np.ndarray) -> float:
    return float(_trusted(frame, samples[:FRAMES]).mean())


def _in_frames(frame: Frame, stream: Stream, doubted: Doubted, tracked: bool, searched: bool) -> Iterator[str]:
    """The guesses that need only the frames as they were cut."""
    samples, period = doubted.samples, frame.waveform.fft_size

    def mends(guess: Frame, signal: np.ndarray) -> bool:
        return _share_trusted(guess, signal) >= 0.5

    if mends(frame, samples):  # then no guess can be told from a stroke of luck
        if not tracked and not _trusted(frame, samples, track_cfo=False).any():
            yield "the carrier seems to be offset or to drift: set track_cfo=true"
        if not doubted.one_tap:
            yield "this receiver's model seems not to hold, as a plain one decodes them: try receiver=informed"
        return
    for name in BITS_PER_AXIS:
        if name != frame.constellation.name and mends(Frame(frame.waveform, None, name, **frame.layout()), samples):
            name = "qpsk" if name == "bpsk" and frame.waveform.real else name
            yield f"the constellation seems to be {name}: set constellation={name}"
    if mends(frame, 1j * samples.conj()):
        yield _swapped(stream)
    if searched:
        return
    most = min(WHOLE_OFFSETS, period // 2)
    wholes = np.array([sign * size for size in range(1, most + 1) for sign in (1, -1)])
    for group in np.array_split(wholes, min(len(wholes), 1 + len(wholes) * samples[0].size // EXCERPT)):
        turns = np.exp(-2j * np.pi * group[:, None, None] * np.arange(samples.shape[-1]) / period)
        for whole in group[_trusted(frame, samples[0] * turns)]:
            hertz = stream.offset_hz + whole * frame.waveform.sample_rate / period
            yield f"the signal seems offset by {whole:+d} whole subcarrier(s): set offset_hz={hertz:.10g}, or sync=true"


def _swapped(stream: Stream) -> str:
    return f"I and Q seem to be swapped: set swap_iq={str(not stream.conversion.swap_iq).lower()}"


def _explain(verdict: Verdict) -> str:
    fit = verdict.fit[:, ~np.isnan(verdict.fit[0])]
    fades = (verdict.scattered | verdict.slipped) & ((fit > 0.5).mean(1) > 0.05) & ((fit < 0.1).mean(1) > 0.1)
    weak = verdict.scattered | (fit.mean(1) < 0.5)
    kinds = np.select([fades, weak, verdict.lopsided], ["fading", "scattered", "lopsided"], "locked")
    return EXPLANATIONS[max(EXPLANATIONS, key=kinds.tolist().count)]


@dataclass(frozen=True)
class _Excerpt:
    """A part of the recording that is cut anew for each guess."""

    frame: Frame
    stream: Stream
    cutter: Cutter
    row: int
    start: int
    size: int

    @classmethod
    def of(cls, frame: Frame, streams: Sequence[Stream], cutter: Cutter, doubted: Doubted | None) -> "_Excerpt":
        """Around the frames that were doubted, or else where the recording is loudest."""
        size = max(EXCERPT // streams[0].recording.rx, 3 * frame.length)
        if doubted is not None:
            stream = [one for one in streams if one.capture.start <= doubted.position][-1]
            start = int((doubted.position - stream.capture.start) * stream.conversion.ratio)
            return cls(frame, stream, cutter, doubted.row, max(0, start - frame.length), size)
        stream = max(streams, key=lambda one: one.length)
        starts = range(0, max(1, stream.length - size // 2), size // 2)[:BLOCKS]
        start = max(starts, key=lambda start: np.abs(stream.read(start, start + size, slice(1))).mean())
        return cls(frame, stream, cutter, 0, start, size)

    def causes(self) -> Iterator[str]:
        frame, stream, period = self.frame, self.stream, self.frame.waveform.fft_size
        samples = self._read(stream)
        if not self.cutter.sync:
            if self._found(frame, samples) is not None:
                yield "the frames seem to lie elsewhere than they were cut: set sync=true, or check period and start"
        elif self._found(frame, 1j * samples.conj()) is not None:
            yield _swapped(stream)
        yield from self._other_types()
        yield from self._other_waveforms(samples)
        if self.cutter.sync and (cfo := self._found(frame, samples, min(period / 2, 4 * WHOLE_OFFSETS))) is not None:
            hertz = stream.offset_hz + round(cfo) * frame.waveform.sample_rate / period
            if abs(cfo) > 0.5:
                fix = f"set offset_hz={hertz:.10g}, or max_cfo={abs(round(cfo)) + 1}"
                yield f"the signal seems offset by {round(cfo):+d} whole subcarrier(s): {fix}"
        lag = _prefix_lag(samples)
        if lag is not None and not (frame.waveform.prefix and abs(lag - frame.waveform.block * period) <= 1):
            yield (
                f"the waveform seems to be another, as the signal repeats after {lag} samples like OFDM with that FFT "
                "size: check waveform, waveform.subcarriers and the sample rate"
            )

    def nearest(self) -> str:
        """What came closest to a frame."""
        samples = torch.from_numpy(levelled(self._read(self.stream)[None])[0][0]).to(torch.complex64)
        start, evidence = Detector(self.frame, self.cutter.sequence).strongest(samples)
        place = int(self.stream.in_file(np.array([self.start + start]))[0])
        return (
            f"the nearest to one is at sample {place}, with {evidence:.0f} of the {FRAME_EVIDENCE:.0f} nats "
            f"that it takes: {'give a sequence' if self.cutter.period else 'if frames recur, give their period'}, "
            "or check waveform, the frame's keys, rx and datatype"
        )

    def _read(self, stream: Stream, scale: float = 1) -> np.ndarray:
        start = int(self.start * scale)
        return stream.read(start, start + self.size, slice(self.row, self.row + 1))[0]

    def _found(self, frame: Frame, samples: np.ndarray, max_cfo: float | None = None) -> float | None:
        """The offset of the frames that a search finds in samples [rx, time], if they are trusted."""
        with suppress(UnfoldedError):  # a frame with nothing to search for
            search = partial(self.cutter.search, frame, self.stream, max_cfo=max_cfo)
            found = next(search(lambda start, stop: samples[:, start:stop], samples.shape[1]), None)
            if found is not None and _share_trusted(frame, found.samples.numpy()) >= 0.5:
                return float(found.cfo[0])
        return None

    def _decodes(self, frame: Frame, samples: np.ndarray) -> bool:
        if holds_one_frame(frame, samples.shape[1]) and _share_trusted(frame, samples[None]):
            return True
        return self._found(frame, samples) is not None

    def _other_types(self) -> Iterator[str]:
        recording = self.stream.recording
        if recording.hints is None or recording.metadata is None:  # arrays state their type beyond doubt
            return
        for datatype in DATATYPES:
            keys: dict[str, Any] = dataclasses.asdict(recording.hints) | {"datatype": datatype, "min_samples": 1}
            with suppress(UnfoldedError), open_recording(recording.paths, **keys) as other:
                if other.metadata == recording.metadata:
                    continue
                stream = replace(self.stream, recording=other, capture=replace(other.captures[0], stop=other.length))
                start = self.start + int(self.stream.capture.start * stream.conversion.ratio)
                # Loudness means nothing in the wrong type, so the start of the file gets a chance too.
                for at in {0, start}:
                    if self._decodes(
                        self.frame, replace(self, start=at)._read(stream, other.length / recording.length)
                    ):
                        yield f"the samples seem to be {datatype}: set datatype={datatype}"

    def _other_waveforms(self, samples: np.ndarray) -> Iterator[str]:
        """Short frames of the package's own formats, at the same size."""
        frame, own = self.frame, self.frame.waveform
        for kind in (OFDM, FBMC, FMT, GFDM):
            with suppress(UnfoldedError):
                waveform = kind(own.subcarriers, fft_size=own.fft_size)
                symbols = 20 if waveform.real else 10 * waveform.block
                guess = Frame(waveform, symbols, frame.constellation.name, tx=frame.tx, active=frame.active)
                if not isinstance(own, kind) and (
                    (self.cutter.aligned and _share_trusted(guess, samples[None])) or self._decodes(guess, samples)
                ):
                    yield f"the waveform seems to be {kind.__name__}: set waveform={kind.__name__.lower()}"


def _prefix_lag(samples: np.ndarray) -> int | None:
    """The lag at which samples [rx, time] correlate as a cyclic prefix makes them, if there is one."""
    samples = levelled(samples[None])[0][0]
    spectrum = (np.abs(np.fft.fft(samples - samples.mean(1, keepdims=True), 2 * samples.shape[1])) ** 2).sum(0)
    correlation = np.abs(np.fft.ifft(spectrum))[: min(samples.shape[1] // 4, 2**13 + 1)]
    height = (correlation - 5 * median_filter(correlation, 65)) / correlation[0]
    height[:16] = 0  # the channel's own echoes
    lags = np.flatnonzero(height > max(PREFIX_HEIGHT, 0.5 * height.max()))
    return int(lags[0] + height[lags[0] : lags[0] + 8].argmax()) if len(lags) else None
