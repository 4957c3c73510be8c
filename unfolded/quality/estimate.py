"""What a receiver returns."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from unfolded.layers import State
from unfolded.layers.detection.joint import detector_of
from unfolded.layers.time_varying import TimeVaryingTaps
from unfolded.link import Frame
from unfolded.quality.measures import unsure_share
from unfolded.quality.verdict import Verdict, judge
from unfolded.tensors import chunk_frames, indices, keep_freed_memory, map_tensors

CONVERGED_BY = 16  # layers, by which joint decisions have converged if they will
# Their variance is then inflated by 1 + min(INFLATION·(last change/σ² − TOLERATED), MOST_INFLATION).
TOLERATED, INFLATION, MOST_INFLATION = 0.02, 25.0, 2.5
UNSURE, UNSURE_SHARE = 0.6, 0.5  # squared half-distances of variance, and the share of the points that may have it

Value = TypeVar("Value")


class _traceable_property(cached_property[Value]):
    """Up to Python 3.11 `cached_property` takes a lock, which torch.compile cannot trace."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is not None and torch.compiler.is_compiling():
            return self.func(instance)
        return super().__get__(instance, owner)


@dataclass(frozen=True)
class Estimate:
    """A batch of decoded frames. `symbols`, `bits`, `llr` and `trusted` are worked out when they are first read."""

    frame: Frame
    channel: Tensor  # complex [batch, rx, tx, subcarrier]; meaningful on the active subcarriers
    equalized: Tensor  # the symbols before the decision, [batch, tx, subcarrier, symbol], real for OQAM
    variance: Tensor  # of their error on one real axis; broadcasts against them
    noise_variance: Tensor  # [batch], per sample, in the units of the input
    iterations: Tensor  # int64 [batch], the layers that each frame went through
    taps: Tensor | None = None  # complex [batch, rx, tx, span], from receivers with a channel prior
    cfo: Tensor | None = None  # [batch], in subcarrier spacings, where it is tracked
    phase: Tensor | None = None  # [batch, symbol], the common phase besides the offset, in radians
    exceeds_span: Tensor | None = None  # bool [batch], on the exact model: the channel seems longer than `taps`
    moving_channel: Tensor | None = None  # `channel_over_time`, from receivers that track a time-varying channel
    doppler_hz: Tensor | None = None  # [batch], the greatest Doppler shift that those found
    channel_variance: Tensor | None = None  # of the error of `moving_channel`, [batch, tx, subcarrier, symbol]
    prior: Tensor | None = None  # [batch, bits], the extrinsic LLRs that a decoder in the loop last gave
    joint_llr: Tensor | None = None  # `llr`, where streams are detected together; `bits` and `symbols` then follow it
    clock_ppm: Tensor | None = None  # [batch], how fast the sample clock ran, from `track_cfo` on long frames
    image: Tensor | None = None  # complex [batch, rx], ν/μ* of the I/Q imbalance, where it is tracked
    one_tap: Tensor | None = None  # bool [batch], from `Adaptive`: the fallback receiver decoded the frame
    user_cfo: Tensor | None = None  # [batch, tx], each user's offset besides `cfo`; it is part of the channel

    @classmethod
    def from_state(cls, state: State, iterations: Tensor | int, exceeds_span: Tensor | None = None) -> Self:
        """Undo the scaling of a state that has been read out."""
        scale = state.scale[:, None, None, None]
        if isinstance(iterations, int):
            iterations = torch.full_like(state.scale, iterations, dtype=torch.int64)
        waveform, shift = state.frame.waveform, None if state.model is None else state.model.fastest()
        over_time = None if shift is None else state.link.response(state.frame) * scale[..., None]
        joint = _joint_llr(state, iterations)
        error = None if state.model is None else state.model.error_variance()
        return cls(
            frame=state.frame,
            channel=state.channel * scale if over_time is None else over_time.mean(-1),
            equalized=state.equalized,
            variance=state.equalized_variance,
            noise_variance=state.reported_noise() * state.scale * state.scale,
            iterations=iterations,
            taps=None if state.taps is None else state.taps * scale,
            cfo=state.cfo,
            user_cfo=state.user_cfo,
            clock_ppm=state.clock_ppm,
            image=state.image,
            phase=state.phase if state.phase is None or state.jumps is None else state.phase + state.jumps,
            exceeds_span=exceeds_span,
            moving_channel=over_time,
            channel_variance=None if error is None else (error * scale.square()).expand(state.symbols.shape),
            doppler_hz=None if shift is None else shift * (waveform.sample_rate / waveform.fft_size),
            prior=None if state.prior is None else state.frame.gather(state.prior).flatten(1),
            joint_llr=None if joint is None else state.frame.gather(joint).flatten(1),
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One estimate from those of consecutive batches."""
        if len(parts) == 1:
            return parts[0]
        names = [field.name for field in dataclasses.fields(cls) if isinstance(getattr(parts[0], field.name), Tensor)]
        return cls(parts[0].frame, **{name: torch.cat([getattr(part, name) for part in parts]) for name in names})

    def select(self, rows: Tensor) -> Self:
        """The frames with these indices."""
        return map_tensors(lambda values: values.index_select(0, rows), self)

    @property
    def channel_over_time(self) -> Tensor:
        """Complex [batch, rx, tx, subcarrier, symbol]: the channel at each symbol's centre. Its mean is `channel`."""
        channel = self.channel[..., None] if self.moving_channel is None else self.moving_channel
        return channel.expand(-1, -1, -1, -1, self.frame.symbols)

    @_traceable_property
    def symbols(self) -> Tensor:
        """Hard decisions with the pilots in place, [batch, tx, subcarrier, symbol]."""
        frame = self.frame
        if self.joint_llr is not None:
            return frame.with_pilots(frame.without_pilots(frame.map(self.bits, self.joint_llr.dtype)), self.equalized)
        return frame.decide(self.equalized)

    @_traceable_property
    def bits(self) -> Tensor:
        """The payload, uint8 [batch, bits]."""
        if self.joint_llr is not None:
            return (self.joint_llr > 0).view(torch.uint8)
        return self.frame.constellation.unmap(self.frame.payload(self.equalized))

    @_traceable_property
    def llr(self) -> Tensor:
        """log P(1)/P(0) of each payload bit, [batch, bits]. It leaves out the bit's own `prior`, as a decoder needs."""
        if self.joint_llr is not None:
            return self.joint_llr
        frame = self.frame
        prior = None if self.prior is None else self.prior.unflatten(1, (-1, frame.constellation.bits))
        return frame.constellation.llr(frame.payload(self.equalized), frame.payload(self.variance), prior)

    @cached_property
    def verdict(self) -> Verdict:
        """What speaks against each frame, in NumPy arrays."""
        bands = [judge(band) for band in split_bands(self)]
        return Verdict.of_all(bands) if bands else judge(dataclasses.replace(self, frame=self.frame.bare))

    @cached_property
    def trusted(self) -> Tensor:
        """bool [batch]: whether the decisions, the pilots and the channel look as they do in a frame that is right."""
        return torch.from_numpy(self.verdict.trusted).to(self.equalized.device)


def split_bands(estimate: Estimate) -> list[Estimate]:
    """For users on subcarriers of their own, each band's estimate with its linear decisions. Otherwise none."""
    parts, stream_axes = [], {"channel": 2, "moving_channel": 2, "equalized": 1, "variance": 1, "channel_variance": 1}
    for band in estimate.frame.bands:
        own: dict[str, Any] = {
            name: values[(*[slice(None)] * axis, band.streams)]
            for name, axis in stream_axes.items()
            if (values := getattr(estimate, name)) is not None and values.shape[axis] > 1
        }
        parts.append(dataclasses.replace(estimate, frame=band.frame, joint_llr=None, prior=None, **own))
    return parts


def untrusted(estimate: Estimate) -> Tensor:
    """bool [batch]. A static frame with sure decisions passes unjudged, as judging costs as much as decoding it."""
    suspect = ~(unsure_share(estimate, UNSURE) <= UNSURE_SHARE)
    rows = indices(suspect if estimate.doppler_hz is None else suspect | (estimate.doppler_hz != 0))
    return suspect.index_copy(0, rows, ~estimate.select(rows).trusted) if len(rows) else suspect


def _joint_llr(state: State, iterations: Tensor) -> Tensor | None:
    """OQAM's streams can hold each other wrong in clusters, with high confidence. Such decisions never converge."""
    if state.detected is not None:
        return state.detector_llr()
    joint, model = state.joint_likelihood(), state.model
    if joint is None:
        return None
    if state.frame.waveform.real and isinstance(model, TimeVaryingTaps):
        inflation = (INFLATION * (model.revision / state.noise.detach() - TOLERATED)).clamp(0, MOST_INFLATION)
        joint = joint.widened((1 + inflation * (iterations >= CONVERGED_BY))[:, None, None, None])
    return detector_of(state.frame.constellation).llr(joint, state.prior)


Solver = Callable[[Tensor, Tensor | None], Estimate]
"""From samples or a grid, and the noise variance [batch] if it is given, to an estimate."""


def in_order(parts: Iterable[tuple[Tensor, Estimate]]) -> Estimate:
    """One estimate from those of some rows each."""
    rows, estimates = zip(*parts, strict=True)

    def placed(*pieces: Tensor) -> Tensor:
        whole = pieces[0].new_empty(sum(map(len, rows)), *pieces[0].shape[1:])
        for index, piece in zip(rows, pieces, strict=True):
            whole.index_copy_(0, index, piece)
        return whole

    return map_tensors(placed, *estimates)


def in_chunks(
    solve: Solver, frame: Frame, signal: Tensor, noise: Tensor | None, shrinking: bool = False, footprint: float = 1
) -> Estimate:
    """Solve a batch in pieces of the size that suits its device, and on a CPU twice that if they are `shrinking`."""
    keep_freed_memory()
    values = signal.shape[1] * frame.subcarriers * frame.symbols * (footprint if signal.is_cpu else 1)
    fitting = chunk_frames(math.ceil(values), signal.device)
    fitting *= 2 if shrinking and signal.is_cpu else 1
    size = math.ceil(len(signal) / math.ceil(len(signal) / fitting))
    chunks = [slice(start, start + size) for start in range(0, len(signal), size)]
    return Estimate.join([solve(signal[rows], None if noise is None else noise[rows]) for rows in chunks])
