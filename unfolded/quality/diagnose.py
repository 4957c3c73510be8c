"""Warnings for frames that a receiver cannot serve. Each names one cause, the likeliest."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.layers import State
from unfolded.layers.algebra import channel_gram, diagonal, invert, loaded
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.layers.one_tap.symbols import decision_scatter
from unfolded.layers.resolution import pilot_limits
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate, untrusted
from unfolded.quality.interference import is_interfered, power_gap_db
from unfolded.quality.linearity import is_no_convolution
from unfolded.quality.lost_track import flickers, why_lost
from unfolded.quality.measures import delay_profile, steadied_grid, unsure_share
from unfolded.sync.users import UserOffsetSearch
from unfolded.tensors import map_tensors, median, power

Value = TypeVar("Value")

FRAMES, SUBCARRIERS, ANTENNAS, POINTS = 4, 64, 4, 2**14  # the most that the test for motion looks at
SURE = 1 / 16  # a variance below this many squared half-distances makes next to no errors
LEAST_CHANGE = 0.02  # of the antennas' covariance within a frame, squared and relative
SIGNIFICANCE = 6  # standard deviations of that change on a still channel
PILOT_FRAMES = 64
STRAY_SHARE = 0.03  # of the channel's power, at delays that the pilots do not resolve
UNEVEN = 10  # times the noise on the subcarriers that were decoded well
UNSURE = 0.005  # of the points, as a tone spoils few
FAR_DB = 15.0  # two antennas on flat Rayleigh fading seldom hear users so far apart
TURNS = 0.05  # of a user's phase in a frame
COMMON = 0.05  # a fault of fewer frames than this share is not reported


class Allowance:
    """Rations the checks where a call takes no longer than they do: the first calls, then one in so many frames.

    A fault that costs bits lowers the SINR. So of the calls with the SINR of the last one checked, few need a check.
    """

    CALLS, FRAMES = 16, 1024  # a check takes as long as the C++ kernel does for 400 frames
    ALIKE_DB = 0.3

    def __init__(self) -> None:
        self.left, self.checked_db, self.alike = float(self.CALLS), math.nan, 0

    def grants(self, frames: int, sinr_db: float = math.nan) -> bool:
        self.left = min(self.left + frames / self.FRAMES, self.CALLS)
        self.alike = self.alike + 1 if abs(sinr_db - self.checked_db) < self.ALIKE_DB else 0
        if self.left < 1 or 0 < self.alike < self.CALLS:
            return False
        self.left, self.checked_db, self.alike = self.left - 1, sinr_db, 0
        return True


def mean_sinr_db(estimate: Estimate) -> float:
    """Over all frames and subcarriers, up to a constant."""
    return -10 * float(estimate.variance.log10().mean())


@torch.no_grad()
def warn_of_misfit(estimate: Estimate, signal: Tensor) -> None:
    """Say why the estimate of these samples, or of this grid, is poor. It waits on the device."""
    if has_user_offsets(estimate, signal):
        _warn(
            "the transmit antennas seem to be off in frequency, and this receiver does not follow each: "
            "use unfolded_adaptive, or track_cfo=true if they share one offset"
        )
    elif gap := has_far_user(estimate, signal):
        _warn(
            f"one transmit antenna arrives {gap:.0f} dB or more below another, and frames are lost: for it the "
            f"residual is not white noise, but what is left of the stronger. Raise its power{_or_adaptive(estimate)}"
        )
    elif has_interference(estimate, signal):
        _warn(
            "the residual is not white noise: something else seems to be on the air, such as an interferer, a tone or "
            f"a burst, and frames suffer. Filter it out{_or_adaptive(estimate) or ', or add antennas or pilots'}"
        )
    elif estimate.moving_channel is not None:
        if estimate.channel_variance is not None and (cause := why_lost(estimate, signal)):
            _warn(cause)
    elif has_moved(estimate, signal):
        _warn("the channel seems to move within the frame, and this receiver takes it as still: use unfolded_adaptive")
    elif lacks_pilots(estimate):
        _warn(
            f"the pilots seem too sparse for this channel (they resolve {_resolved(estimate.frame)} taps at best): "
            "lower frame.pilot_spacing, add a preamble, or try unfolded_adaptive"
        )
    elif estimate.frame.precoder is None and is_no_convolution(estimate, signal):
        _warn(
            "the transmitter seems to be no linear convolution (it may window its symbols, shift them cyclically or "
            "count their phase from elsewhere), and this receiver takes it for one: use unfolded_adaptive"
        )
    else:
        warn_of_long_channel(estimate)


def warn_of_long_channel(estimate: Estimate) -> None:
    if estimate.taps is not None and _is_common(estimate.exceeds_span):
        sparse = ", or use denser pilots" if _is_sparse(estimate.frame) else ""
        _warn(
            f"the channel seems to exceed the receiver's span of {estimate.taps.shape[-1]} taps: "
            f"train with a larger receiver.span, or check that the samples start no later than the frame{sparse}"
        )


def has_user_offsets(estimate: Estimate, signal: Tensor) -> bool:
    """Whether the first few frames that are not trusted turn, user by user, by more than was taken out."""
    frame = estimate.frame
    if frame.tx == 1 or frame.precoder is not None or estimate.user_cfo is not None or not _resolved(frame):
        return False
    few = _first(estimate, FRAMES)
    if len(rows := (~few.trusted).nonzero()[:, 0]) < len(few.trusted) / 2:
        return False
    offsets = _user_search(frame)(State.start(frame, steadied_grid(few.select(rows), signal[rows], False)).grid)
    return _is_common(offsets.abs().amax(1) * (frame.length / frame.waveform.fft_size) > TURNS, 0.5)


def has_far_user(estimate: Estimate, signal: Tensor) -> float:
    """The gap in dB between the users of the first few frames, if it is wide and they are not trusted. Else zero."""
    frame, few = estimate.frame, _first(estimate, FRAMES)
    if frame.tx == 1 or frame.precoder is not None or not _is_common(~few.trusted, 0.4):
        return 0.0
    gaps = power_gap_db(frame, few.channel)
    with contextlib.suppress(UnfoldedError):  # a lost user's channel takes up what the others leave; its pilots do not
        state = _pilot_estimate(frame)(State.start(frame, steadied_grid(few, signal[:FRAMES], False)))
        gaps = gaps.maximum(power_gap_db(frame, state.channel))
    gap = float(gaps.median())
    return min(gap, 99) if gap > FAR_DB else 0.0


def has_interference(estimate: Estimate, signal: Tensor) -> bool:
    """Of the first few frames, if their decisions are unsure. A receiver that estimates it must have lost them."""
    few = _first(estimate, _affordable(estimate.frame))
    if few.image is not None or not _resolved(few.frame) or not unsure_share(few, SURE).mean() > UNSURE:
        return False
    if _is_common(few.exceeds_span):  # a far echo is interference too, with a better cure
        return False
    if few.channel_variance is not None and not _is_common(untrusted(few), 0.4):
        return False
    grid = steadied_grid(few, signal[: len(few.channel)])
    if few.channel_variance is not None and flickers(few.frame, grid / grid.abs().amax()):
        return False
    return _is_common(is_interfered(few, grid), 0.4)


def has_moved(estimate: Estimate, signal: Tensor) -> bool:
    """Whether decisions are unsure, and the antennas' covariance differs between parts of the first few frames.

    That covariance owes nothing to the decisions or to a common phase, so no error of the receiver looks like motion.
    """
    frame, count = estimate.frame, _affordable(estimate.frame)
    if not unsure_share(_first(estimate, count), SURE).mean() > COMMON:
        return False
    signal = signal[:count, :ANTENNAS]
    grid = signal if signal.ndim == 4 else frame.waveform.demodulate(signal, frame.symbols)
    rows = np.flatnonzero(frame.payload_mask.sum(1) >= 8)
    rows = rows[:: len(rows) // SUBCARRIERS + 1]
    if not len(rows):
        return False
    points = grid.numpy(force=True)[:, :, rows]
    change, deviation = _covariance_change(points, frame.payload_mask[rows], _redundancy(frame))
    return change > max(LEAST_CHANGE, SIGNIFICANCE * deviation)


def lacks_pilots(estimate: Estimate) -> bool:
    """Whether the gaps between the pilots' subcarriers are to blame."""
    frame = estimate.frame
    if not _is_sparse(frame):
        return False
    if _is_common(_strays(estimate), 0.25):
        return True
    if estimate.taps is None or estimate.exceeds_span is None:  # one tap per subcarrier fits unevenly in any case
        return False
    if _is_common(estimate.exceeds_span):  # a span that the pilots cannot fill is not what is short
        return estimate.taps.shape[-1] >= _resolved(frame)
    return _is_common(_fits_unevenly(estimate))


def _first(estimate: Estimate, count: int) -> Estimate:
    return map_tensors(lambda values: values[:count], estimate)


def _affordable(frame: Frame) -> int:
    return min(FRAMES, max(1, POINTS // frame.payload_mask.size))


def _or_adaptive(estimate: Estimate) -> str:
    return ", or use unfolded_adaptive" if estimate.channel_variance is None else ""


def _covariance_change(grid: np.ndarray, payload: np.ndarray, redundancy: float) -> tuple[float, float]:
    """An analysis of variance of y·yᴴ over time: its relative change, and the deviation of that figure by chance."""
    peak = np.abs(grid).max((1, 2, 3), keepdims=True)
    if not (np.isfinite(peak).all() and peak.all()):
        return 0.0, 0.0
    symbols = grid.shape[-1]
    grid = (grid / peak).astype(np.complex128) * payload
    parts = min(max(2, symbols // 13), 32)
    starts = np.arange(parts) * symbols // parts
    sums = np.add.reduceat(grid[:, :, None] * grid.conj()[:, None], starts, -1)
    counts = np.add.reduceat(payload.astype(int), starts, -1)
    points, freedom = counts.sum(-1), (counts > 0).sum(-1) - 1
    explained = ((sums * sums.conj()).real.sum((1, 2)) / np.maximum(counts, 1)).sum(-1)
    steady = (np.abs(sums.sum(-1)) ** 2).sum((1, 2)) / points
    total = ((grid * grid.conj()).real.sum(1) ** 2).sum(-1)
    level = steady + 1e-30
    chance = redundancy * (total - explained) / np.maximum(points - freedom - 1, 1) / level
    change = (explained - steady) / level - freedom * chance
    return float(change.mean()), float(np.sqrt((2 * freedom * chance**2).sum()) / change.size)


def _strays(estimate: Estimate) -> Tensor:
    """bool [frame]: whether more of the channel than noise explains lies outside any delays that the pilots resolve."""
    frame, size = estimate.frame, estimate.frame.waveform.fft_size
    width = _resolved(frame)

    def outside(channel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        profile = delay_profile(frame, channel, 0.5 * (frame.active.sum() < size)).mean(1)
        total = profile.sum(-1)
        # With no spare antenna the noise can be much underrated. Its errors spread evenly, and echoes do not.
        white = 2 * np.median(profile, -1) * (size - width) * (channel.shape[1] == frame.tx)
        return total - width * uniform_filter1d(profile, width, mode="wrap").max(-1) - white, total

    stray, total = outside(estimate.channel[:PILOT_FRAMES].numpy(force=True).astype(np.complex128))
    smear, _ = outside(np.ones((1, 1, 1, frame.subcarriers)))
    noise = estimate.noise_variance[:PILOT_FRAMES].numpy(force=True)
    return torch.from_numpy(stray > (STRAY_SHARE + 2 * smear.clip(0)) * total + noise)


def _fits_unevenly(estimate: Estimate) -> Tensor:
    """bool [frame]: whether decisions fail on subcarriers that are strong enough for the noise that the others show."""
    frame = estimate.frame
    rows = torch.from_numpy(frame.payload_mask.sum(1) >= 8)
    if not rows.any():
        return rows
    channel = estimate.channel[:PILOT_FRAMES].to("cpu", torch.complex128)[..., rows]
    gram = channel_gram(channel / channel.abs().amax((1, 2, 3), keepdim=True))
    scatter = decision_scatter(frame, estimate.equalized[:PILOT_FRAMES]).cpu()[..., rows, 0]
    scatter = scatter.flatten(1) / frame.constellation.step**2
    # A stream's gain lies between that of zero forcing and that with the other streams cancelled.
    least, most = diagonal(invert(loaded(gram))).reciprocal().flatten(1), diagonal(gram).flatten(1)
    clean = scatter < SURE
    noise = median((scatter * most).where(clean, torch.nan), 1, keepdim=True)
    return (clean.float().mean(1) > 0.25) & ((scatter > 2 * SURE) & (scatter * least > UNEVEN * noise)).any(1)


def _once(measure: Callable[[Frame], Value]) -> Callable[[Frame], Value]:
    """A cache that keeps no frame alive."""
    known: WeakKeyDictionary[Frame, Value] = WeakKeyDictionary()

    @functools.wraps(measure)
    def cached(frame: Frame) -> Value:
        if frame not in known:
            known[frame] = measure(frame)
        return known[frame]

    return cached


@_once
def _resolved(frame: Frame) -> int:
    return pilot_limits(frame).taps


@_once
def _user_search(frame: Frame) -> Callable[[Tensor], Tensor]:
    twin = _twin(frame)
    return UserOffsetSearch(twin, DopplerPrior(twin))


@_once
def _pilot_estimate(frame: Frame) -> PilotEstimate:
    return PilotEstimate(_twin(frame))


def _twin(frame: Frame) -> Frame:
    """For what is cached to hold, as the frame itself would be kept alive."""
    return Frame(frame.waveform, None, frame.constellation.name, **frame.layout())


@_once
def _redundancy(frame: Frame) -> float:
    """How many points of the grid make one independent look: two for OQAM."""
    waveform = frame.waveform
    impulse = torch.zeros(frame.subcarriers, 9 * waveform.block, dtype=torch.float64, device="cpu")
    impulse[frame.subcarriers // 2, 4 * waveform.block] = 1
    return float(power(waveform.noise_covariance(impulse)).sum()) / waveform.noise_gain**2


def _is_sparse(frame: Frame) -> bool:
    return 0 < _resolved(frame) < frame.waveform.fft_size


def _is_common(faults: Tensor | None, share: float = COMMON) -> bool:
    return faults is not None and bool(faults.float().mean() > share)


def _warn(message: str) -> None:
    warnings.warn(message, UnfoldedWarning, stacklevel=1)
