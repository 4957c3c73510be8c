"""The user's own channel taps, static or time-varying."""

from typing import Any

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channels import Channel
from unfolded.link.frame import Frame
from unfolded.link.multipath import Multipath
from unfolded.link.streams import Stream
from unfolded.tensors import as_complex


class Replay(Channel):
    """Measured or ray-traced taps at the link's sample rate, applied as they are. Frame i gets entry i, cyclically.

    Args:
        taps: [entry, rx, tx, tap] or, if time-varying, [entry, rx, tx, time, tap] with a row for each received sample.
            One response, [tap], serves every frame of a link with one antenna at each end.
        source: what messages call them.
    """

    fades = False

    def __init__(self, taps: Any, source: str = "taps") -> None:
        taps = as_complex(taps)
        vector = taps.ndim == 1 or (taps.ndim == 2 and 1 in taps.shape)  # MATLAB's have two axes
        self.taps, self.source = taps.reshape(1, 1, 1, -1) if vector else taps, source
        if self.taps.ndim not in (4, 5) or not taps.numel():
            raise UnfoldedError(
                f"{source} must be [frame, rx, tx, tap] or [frame, rx, tx, time, tap], not {list(taps.shape)}"
            )
        _check_finite(taps, source)
        if not self.taps.flatten(1).any(1).all():
            raise UnfoldedError(f"{source} has a frame whose taps are all zero: remove it")
        self.moves = self.taps.ndim == 5

    def check_link(self, frame: Frame, rx: int) -> None:
        _check_shape(self.taps, len(self.taps), rx, frame, self.source)

    def frames(self, start: int, count: int) -> Tensor:
        return self.taps[torch.arange(start, start + count, device=self.taps.device) % len(self.taps)]

    def length(self, sample_rate: float) -> int:
        return self.taps.shape[-1]

    # A prior is fitted to draws of these two: one path at each tap, with the gains of a random entry and instant.

    def paths(self, frames: int, sample_rate: float, stream: Stream) -> Tensor:
        like = stream.like
        identity = torch.eye(self.taps.shape[-1], device=like.device, dtype=like.dtype)
        return (identity * self.taps.shape[2] ** 0.5).expand(frames, -1, -1)

    def gains(self, shape: tuple[int, ...], stream: Stream) -> Tensor:
        like, taps = stream.like, self.taps if self.moves else self.taps[..., None, :]
        if like.is_meta:
            return stream.complex_normal(*shape)
        entry, time = ((stream.uniform(shape[0]).double() * taps.shape[axis]).long().to(taps.device) for axis in (0, 3))
        return taps[entry, :, :, time].to(like.device, like.dtype.to_complex())


def own_multipath(taps: Any, frames: int, rx: int, frame: Frame, like: Tensor) -> Multipath:
    """Checked taps as an operator. Rows that the channel's tail lacks repeat the last, and spare ones are dropped."""
    taps = as_complex(taps)
    _check_shape(taps, frames, rx, frame, "taps")
    _check_finite(taps, "taps")
    taps = taps.to(like.device, like.dtype.to_complex())
    if taps.ndim == 4:
        return Multipath.static(taps)
    time, span = taps.shape[-2:]
    rows = torch.arange(frame.length + span - 1, device=like.device).clamp_max(time - 1)
    delays = torch.eye(span, device=like.device, dtype=like.dtype).expand(frames, 1, 1, -1, -1)
    return Multipath(delays, taps.mT.index_select(-1, rows))


def _check_shape(taps: Tensor, frames: int, rx: int, frame: Frame, source: str) -> None:
    fits = taps.ndim == 4 or (taps.ndim == 5 and taps.shape[3] >= frame.length)
    if not fits or taps.shape[:3] != (frames, rx, frame.tx) or not taps.numel():
        link = f"{frames}, {rx}, {frame.tx}"
        raise UnfoldedError(
            f"{source} must be [{link}, tap] for rx={rx} and tx={frame.tx}, or [{link}, time, tap] with a row for each "
            f"of the frame's {frame.length} samples, not {list(taps.shape)}"
        )


def _check_finite(taps: Tensor, source: str) -> None:
    if not taps.is_meta and not taps.isfinite().all():
        raise UnfoldedError(f"there is NaN or infinity in {source}: every tap must be finite")
