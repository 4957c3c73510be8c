"""Taps that a user gives: their checks, their axis of times, and the operator that applies them."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.link.frame import Frame
from unfolded.link.multipath import Multipath
from unfolded.link.propagation import spline

LATE_SHARE = 0.01  # of the power, which as ISI limits the SINR to about 20 dB


def as_multipath(taps: Tensor, frame: Frame, rate_hz: float | None, like: Tensor) -> Multipath:
    """Checked taps as an operator. Rows that the channel's tail lacks repeat the last, and spare ones are dropped."""
    taps = taps.to(like.device, like.dtype.to_complex())
    if taps.ndim == 4 or taps.shape[3] == 1:
        return Multipath.static(taps.flatten(3))
    (time, span), length = taps.shape[-2:], frame.length + taps.shape[-1] - 1
    instants = _instants(taps, frame, rate_hz)
    if instants is None:
        gains = taps.mT.index_select(-1, torch.arange(length, device=like.device).clamp_max(time - 1))
    elif time <= span or like.is_meta:  # h(t) = Σₖ wₖ(t)·h(tₖ) has fewer terms than there are taps
        weights = torch.from_numpy(spline(np.eye(time), instants, length)).to(taps)
        return Multipath(taps, weights.expand(len(taps), 1, 1, -1, -1))
    else:
        gains = torch.from_numpy(spline(taps.mT.numpy(force=True), instants, length)).to(taps).contiguous()
    delays = torch.eye(span, device=like.device, dtype=like.dtype).expand(len(taps), 1, 1, -1, -1)
    return Multipath(delays, gains)


def gains_held(taps: Tensor, frame: Frame, rate_hz: float | None) -> int:
    """The signals of a frame's length that each pair of antennas takes in memory, with these time-varying taps."""
    instants = _instants(taps, frame, rate_hz)
    return 2 if instants is not None and len(instants) <= taps.shape[-1] else taps.shape[-1]


def _instants(taps: Tensor, frame: Frame, rate_hz: float | None) -> np.ndarray | None:
    """The sample at which each row holds. None if each sample has a row."""
    times = taps.shape[-2]
    if rate_hz is not None:
        return np.arange(times) * (frame.waveform.sample_rate / rate_hz)
    return frame.waveform.symbol_times(times) if times == frame.symbols < frame.length else None


def times_within(samples: int, frame: Frame, rate_hz: float | None) -> int | None:
    """How many times at this rate it takes to reach past so many samples. Without a rate, all times count."""
    return None if rate_hz is None else math.ceil(samples / frame.waveform.sample_rate * rate_hz - 1e-6) + 1


def check_shape(taps: Tensor, frames: int, rx: int, frame: Frame, source: str, rate_hz: float | None) -> None:
    if taps.ndim not in (4, 5) or taps.shape[:3] != (frames, rx, frame.tx) or not taps.numel():
        link = f"{frames}, {rx}, {frame.tx}"
        raise UnfoldedError(
            f"{source} must be [{link}, tap] for rx={rx} and tx={frame.tx}, or [{link}, time, tap], "
            f"not {list(taps.shape)}"
        )
    times = 1 if taps.ndim == 4 else taps.shape[3]
    if rate_hz is None:
        if times not in (1, frame.symbols) and times < frame.length:
            raise UnfoldedError(
                f"{source} must have a time for each of the frame's {frame.symbols} symbols or a row for each of its "
                f"{frame.length} samples, not {times}: or give their rate in channel.rate_hz"
            )
        return
    if times == 1:
        raise UnfoldedError(f"channel.rate_hz is for an axis of several times, and {source} have one: leave it out")
    if times < (needed := (times_within(frame.length, frame, rate_hz) or 0) - 1):
        raise UnfoldedError(f"at channel.rate_hz={rate_hz:g} a frame takes {needed} times, and {source} have {times}")


def check_antennas(antennas: tuple[int, ...], rx: int, frame: Frame, source: str) -> None:
    if antennas != (rx, frame.tx):
        raise UnfoldedError(
            f"{source} are for rx={antennas[0]} and tx={antennas[1]}, but the link has rx={rx} and tx={frame.tx}: "
            "set those, or put the axes in the order [frame, rx, tx, ...]"
        )


def check_finite(values: Tensor, source: str) -> None:
    if not values.is_meta and not values.isfinite().all():
        raise UnfoldedError(f"there is NaN or infinity in {source}: every value must be finite")


def unit_power(values: Tensor, measured: Tensor) -> Tensor:
    """Each entry of `values` over the root of what one receive antenna gets through that entry of `measured`."""
    return (values.movedim(0, -1) / _profile(measured).sum(1).sqrt()).movedim(-1, 0).to(values.dtype)


def _profile(taps: Tensor) -> Tensor:
    """[entry, tap]: the PDP, in double precision, as the square of a ray tracer's gain can underflow."""
    rows = taps.detach().flatten(1, -2)
    norms = (torch.linalg.vector_norm(part, dim=1, dtype=torch.complex128) for part in rows.split(64))
    return torch.cat(list(norms)).square() * (taps.shape[2] / rows.shape[1])


def warn_of_misfits(
    taps: Tensor, frame: Frame, source: str, delay_advice: str, rate_hz: float | None = None, normalised: bool = False
) -> None:
    """Explain a power, a delay or a change over time that would spoil a curve, though the taps are valid."""
    if taps.is_meta or not (profile := _profile(taps)).any():
        return
    level, links = float(profile.sum(1).mean()), math.prod(taps.shape[:3])
    allowed = 1.5 + 4 / links**0.5  # a few fading links scatter about their mean
    if not normalised and not 1 / allowed < level < allowed:
        _warn(
            f"{source} have a mean power of {10 * math.log10(level):+.0f} dB, by which the true SNR differs from "
            "snr_db: set channel.normalize=true, in Python normalize=True, or scale Σ|h|² over tx and taps to one"
        )
    prefix = frame.waveform.prefix
    late = profile[:, (prefix or frame.waveform.fft_size // 2) + 1 :].sum(1) / profile.sum(1).clamp_min(1e-300)
    if late.mean() > LATE_SHARE or late.max() > 0.5:
        limit = f"the prefix of {prefix} samples" if prefix else "half a symbol"
        _warn(
            f"{source} have {float(late.mean()):.1%} of their power, and in one frame {float(late.max()):.0%}, "
            f"at a delay beyond {limit}: {delay_advice}"
        )
    joined = taps.ndim == 5 and taps.shape[3] > 1 and _instants(taps, frame, rate_hz) is not None
    if joined and _profile(taps.diff(dim=3)).sum(1).mean() > level:
        _warn(f"{source} change too much from one time to the next to be interpolated: sample them at a higher rate")


def _warn(message: str) -> None:
    warnings.warn(message, UnfoldedWarning, stacklevel=3)
