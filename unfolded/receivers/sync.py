"""Synchronisation as users call it: finding frames in a recording, and tracking their frequency offset."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import check_count, check_number
from unfolded.link import Frame
from unfolded.link.channels import LEAD
from unfolded.quality.estimate import in_chunks
from unfolded.receivers.als import ALS
from unfolded.receivers.tracking import track_offset
from unfolded.sync.finder import Finder, Found, Reader

__all__ = ["Found", "find_frames", "track_offset"]

TRIAL_LAYERS = 3  # of the receiver that tries doubtful candidates


def find_frames(
    frame: Frame,
    read: Reader,
    length: int,
    *,
    sequence: Any = None,
    progress: Callable[[int], object] | None = None,
    lead: int = LEAD,
    max_cfo: float | None = None,
    period: float | None = None,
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
            docs/recordings.md gives the default, and what becomes of offsets that the pilots cannot tell apart.
        period: about how many samples lie from one frame's start to the next, in a stream whose frames are too faint
            to be found singly. By default it is the frame's length. Where it is less, frames overlap.

    >>> import unfolded as uf
    >>> frame = uf.Frame(uf.OFDM())
    >>> recording = np.pad(uf.Simulator(frame)(frames=1, snr_db=20).samples[0].numpy(), ((0, 0), (500, 300)))
    >>> [found.positions for found in find_frames(frame, lambda a, b: recording[:, a:b], recording.shape[1])]
    [tensor([500])]
    """
    check_count("the recording's length", length, 0)
    check_count("lead", lead, 0)
    check_number("lead", lead, 0, frame.waveform.fft_size // 2 + LEAD)
    if max_cfo is not None:
        check_number("max_cfo", max_cfo, 0, frame.waveform.fft_size / 2)
    if period is not None:
        check_number("period", period, frame.length / 2)
    # This is not a generator itself, so that it refuses a frame at once.
    plain = cache(lambda: ALS(frame, TRIAL_LAYERS, track_cfo=True))

    def decodes(frames: Tensor) -> np.ndarray:
        verdict = in_chunks(plain().solve, frame, frames, None).verdict
        return ~(verdict.scattered | verdict.disagreeing)

    @torch.no_grad()
    def trial(frames: Tensor) -> tuple[Tensor, Tensor]:
        estimate = in_chunks(plain().solve, frame, frames, None)
        assert estimate.cfo is not None
        return estimate.channel, estimate.cfo

    return Finder(frame, sequence, lead, max_cfo, period, decodes, trial).run(read, length, progress)
