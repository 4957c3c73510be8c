"""The user's own channels, which the frames take in turn, and their simplest form: taps at the sample rate."""

import itertools
import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, UnfoldedWarning, check_name, check_number, check_switch
from unfolded.link.frame import Frame
from unfolded.link.model import LEAD, Channel
from unfolded.link.multipath import Multipath
from unfolded.link.streams import SPLITS, Stream
from unfolded.link.taps import as_multipath, check_finite, check_shape, times_within, unit_power, warn_of_misfits
from unfolded.tensors import as_complex

Split = bool | Sequence[float] | None

PARTS = ("train", "validation", "test")  # in their order in a file
USUAL_SHARES = (0.8, 0.1, 0.1)
WRAPPED = (
    "if all paths share a delay, or an inverse FFT wrapped early ones around to the far end, give the frequency "
    "response itself, as values and tones of Responses"
)


class Stored(Channel):
    """Channels that become taps once the link is known. Frame i gets entry i of its split's part, cyclically."""

    fades = False
    _normalize = False

    def __init__(self, source: str, rate_hz: float | None, normalize: bool, split: Split) -> None:
        check_switch("channel.normalize", normalize)
        if rate_hz is not None:
            check_number("channel.rate_hz", rate_hz, 1e-6, 1e15)
        self.source, self.rate_hz, self.split = source, rate_hz, checked_split(split)
        if normalize:  # results name a channel by the numbers that it holds, and plain taps keep their name
            self._normalize = True

    @abstractmethod
    def _taps(self, frame: Frame, rx: int, times: int | None) -> Tensor:
        """[entry, rx, tx, tap] or [entry, rx, tx, time, tap] at the frame's sample rate, for the first `times`."""

    def on_link(self, frame: Frame, rx: int) -> "Replay":
        with torch.device("cpu"):  # whatever the default device is
            taps = self._taps(frame, rx, self._times_needed(frame))
        check_shape(taps, len(taps), rx, frame, self.source, self.rate_hz)
        if self._normalize:
            during = taps if taps.ndim == 4 else taps[..., : times_within(frame.length, frame, self.rate_hz), :]
            taps = unit_power(taps, self._measured(during, frame))
        warn_of_misfits(taps, frame, self.source, self._delay_advice(), self.rate_hz, self._normalize)
        return Replay(taps, self.source, rate_hz=self.rate_hz, split=self.split)

    def _times_needed(self, frame: Frame) -> int | None:
        """Those of the frame, of the channel's tail, and a few more for the spline."""
        times = times_within(frame.length + frame.waveform.fft_size, frame, self.rate_hz)
        return times and times + 3

    def _measured(self, taps: Tensor, frame: Frame) -> Tensor:
        """What `normalize` brings to unit energy along its last axis."""
        return taps

    def _delay_advice(self) -> str:
        if self._normalize:
            return f"counted with the {LEAD} taps before the first path, that part causes ISI"
        return "that part causes ISI, and channel.normalize=true takes out a delay that all paths share"

    def length(self, sample_rate: float) -> int:
        raise UnfoldedError(f"the taps of {self.source} depend on the frame: take them from on_link(frame, rx)")

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        return torch.eye(self.length(sample_rate), device=stream.like.device).to(stream.like).expand(frames, -1, -1)


class Replay(Stored):
    """Taps at the link's sample rate, applied as they are. The other arguments are those of `Paths`.

    Args:
        taps: [entry, rx, tx, tap] or, if time-varying, [entry, rx, tx, time, tap].
            One response, [tap], serves every frame of a link with one antenna at each end.
        normalize: bring each frame to unit power. Its delays stay.
    """

    def __init__(
        self,
        taps: Any,
        source: str = "taps",
        *,
        rate_hz: float | None = None,
        normalize: bool = False,
        split: Split = None,
    ) -> None:
        super().__init__(source, rate_hz, normalize, split)
        taps = as_complex(taps)
        vector = taps.ndim == 1 or (taps.ndim == 2 and 1 in taps.shape)  # MATLAB's have two axes
        self.taps = taps.reshape(1, 1, 1, -1) if vector else taps
        if self.taps.ndim not in (4, 5) or not taps.numel():
            raise UnfoldedError(
                f"{source} must be [frame, rx, tx, tap] or [frame, rx, tx, time, tap], not {list(taps.shape)}"
            )
        check_finite(taps, source)
        if not self.taps.flatten(1).any(1).all():
            raise UnfoldedError(f"{source} has a frame whose taps are all zero: remove it")
        if self.taps.ndim == 5 and self.taps.shape[3] == 1:
            self.taps = self.taps[:, :, :, 0]
        self.moves = self.taps.ndim == 5
        self._parts, self._served = _parts(len(self.taps), self.split, source), set[str]()

    def _taps(self, frame: Frame, rx: int, times: int | None) -> Tensor:
        return self.taps[..., :times, :] if self.moves else self.taps

    def _delay_advice(self) -> str:
        return WRAPPED

    def check_link(self, frame: Frame, rx: int) -> None:
        check_shape(self.taps, len(self.taps), rx, frame, self.source, self.rate_hz)

    def on_link(self, frame: Frame, rx: int) -> "Replay":
        self.check_link(frame, rx)
        if self._normalize or self.rate_hz:
            return super().on_link(frame, rx)
        warn_of_misfits(self.taps, frame, self.source, WRAPPED)
        return self

    def frames(self, start: int, count: int) -> Tensor:
        return self.taps[torch.arange(start, start + count, device=self.taps.device) % len(self.taps)]

    def multipath(self, split: str, start: int, count: int, frame: Frame, like: Tensor) -> Multipath:
        """The channels of frames `start` to `start + count` of a split."""
        check_name("split", split, SPLITS)
        if self.split is None:
            self._warn_if_unfair(split)
            return as_multipath(self.frames(start, count), frame, self.rate_hz, like)
        part = self._parts["train" if split == "prior" else split]
        entries = part.start + torch.arange(start, start + count, device=self.taps.device) % len(part)
        return as_multipath(self.taps[entries], frame, self.rate_hz, like)

    def length(self, sample_rate: float) -> int:
        return self.taps.shape[-1]

    # A prior is fitted to draws of these two: one path at each tap, with the gains of a training entry at some instant.

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        return super().paths(frames, sample_rate, stream) * self.taps.shape[2] ** 0.5

    def gains(self, shape: tuple[int, ...], stream: Stream) -> Tensor:
        like, taps = stream.like, (self.taps if self.moves else self.taps[..., None, :])[: self._parts["train"].stop]
        if like.is_meta:
            return stream.complex_normal(*shape)
        entry, time = ((stream.uniform(shape[0]).double() * taps.shape[axis]).long().to(taps.device) for axis in (0, 3))
        return taps[entry, :, :, time].to(like.device, like.dtype.to_complex())

    def _warn_if_unfair(self, split: str) -> None:
        if split in ("train", "test") and split not in self._served and "train" in {split, *self._served}:
            message = (
                f"training, validation and test all take the same entries of {self.source}, so a test on them is "
                "unfair: set channel.split=true, in Python split=True, or test on other channels"
            )
            warnings.warn(message, UnfoldedWarning, stacklevel=2)
            self._served.add(split)


def given_multipath(taps: Any, frames: int, rx: int, frame: Frame, like: Tensor) -> Multipath:
    """The taps that a call of the simulator was given, checked."""
    taps = as_complex(taps)
    check_shape(taps, frames, rx, frame, "taps", None)
    check_finite(taps, "taps")
    warn_of_misfits(taps, frame, "the taps", WRAPPED)
    return as_multipath(taps, frame, None, like)


def checked_split(split: Any) -> tuple[float, ...] | None:
    if split is None or isinstance(split, bool):
        return USUAL_SHARES if split else None
    numbers = isinstance(split, Sequence) and all(isinstance(share, Real) for share in split)
    if not numbers or len(split) != len(PARTS) or not min(split) > 0 or not math.isclose(sum(split), 1, abs_tol=1e-6):
        raise UnfoldedError(
            "channel.split must be true, or the shares of training, validation and test, which are above zero and "
            f"sum to one, as [0.8,0.1,0.1]: not {split!r}"
        )
    return tuple(map(float, split))


def _parts(entries: int, shares: Sequence[float] | None, source: str) -> dict[str, range]:
    """Each part is one run of entries, since neighbours in a file are often nearly the same channel."""
    if shares is None:
        return dict.fromkeys(PARTS, range(entries))
    if entries < len(PARTS):
        raise UnfoldedError(f"channel.split needs three entries at least, and {source} has {entries}: leave it out")
    test = min(max(round(entries * (1 - shares[2])), 2), entries - 1)
    validation = min(max(round(entries * shares[0]), 1), test - 1)
    return dict(zip(PARTS, itertools.starmap(range, itertools.pairwise((0, validation, test, entries))), strict=True))
