"""Warnings for a link that a receiver does not suit. `diagnose` names one cause, the likeliest."""

import contextlib
import dataclasses
import warnings
from typing import Any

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
from unfolded.layers.resolution import PilotLimits, comb_spacing, pilot_limits
from unfolded.link import Frame
from unfolded.quality.doppler import blind_doppler_hz, fades_within_a_symbol, varies_in_time
from unfolded.quality.estimate import Estimate, split_bands, untrusted
from unfolded.quality.interference import is_contaminated, is_interfered, power_gap_db
from unfolded.quality.measures import delay_profile, snr_db, steadied_grid, unsure_share
from unfolded.sync.users import UserOffsetSearch, has_user_offsets
from unfolded.tensors import as_complex, indices, map_tensors, median

FRAMES, POINTS = 4, 2**14  # the most that a test of the grid looks at
LOST_FRAMES, PILOT_FRAMES = 8, 64  # the same, for the network's lost frames and for the PDP
COMMON = 0.05  # a fault of fewer frames, or of fewer points, than this share is put down to fades
SURE = 1 / 16  # a variance below this many squared half-distances makes next to no errors
UNSURE = 0.005  # of the points, as a tone spoils few
STRAY_SHARE = 0.03  # of the channel's power, at delays that the pilots do not resolve
FAR_DB = 15.0  # two antennas on flat Rayleigh fading seldom hear users so far apart
TURNS = 0.05  # of a user's phase in a frame
CYCLES = 0.2  # of the Doppler shift in a frame
STRONG_DB = 6.0  # for QPSK; below it, noise alone loses frames
CONTRADICTED = 0.15  # a sound detector flips next to none of the surest bits, and one with swapped axes a quarter
UNEVEN = 10  # times the noise on the subcarriers that were decoded well


@torch.no_grad()
def diagnose(estimate: Estimate, signal: Any, name: str = "") -> str | None:
    """Warn if the receiver does not suit the link, and return the warning's text, or else None.

    It names one cause, the likeliest, from the first few frames of the batch. It waits on the device. A receiver runs
    it on its first call on a CPU, `evaluate` on the first batch of each point, and `decode` on every batch. Call it
    yourself when you use one receiver on several links.

    Args:
        signal: the samples or the grid that the estimate was made from.
        name: of the receiver, for the warning to begin with.

    >>> import unfolded as uf
    >>> frame = uf.Frame(uf.OFDM())
    >>> samples = uf.Simulator(frame, "veha")(frames=4, snr_db=20).samples
    >>> print(diagnose(uf.ALS(frame)(samples), samples))
    None
    """
    frame, signal = estimate.frame, as_complex(signal)
    points = (frame.subcarriers, frame.symbols)
    fits = signal.shape[2:] == points or (signal.ndim == 3 and signal.shape[2] >= frame.length)
    if not fits or signal.shape[:2] != estimate.channel.shape[:2]:
        raise UnfoldedError(f"diagnose needs the samples or the grid of this estimate, not {list(signal.shape)}")
    cause = _likeliest_cause(estimate, signal.to(estimate.channel))
    return _warn(f"{name}: {cause}" if name and cause else cause)


class FirstCall:
    """Diagnoses a receiver's first estimate. Later calls pay nothing for it, so their timings are the algorithm's."""

    def __init__(self, due: bool = True) -> None:
        self.due = due

    def __reduce__(self) -> tuple[Any, ...]:  # a copy of the receiver may meet another link
        return FirstCall, ()

    def diagnose(self, estimate: Estimate, signal: Tensor) -> None:
        if self.due and signal.is_cpu and not torch.compiler.is_compiling():  # on a GPU it would wait for the result
            self.due = False
            diagnose(estimate, signal)


def warn_of_long_channel(estimate: Estimate) -> None:
    """The one check of `diagnose` that needs no signal."""
    _warn(_beyond_span(estimate, pilot_limits(estimate.frame), _fits_unevenly(estimate)))


def _likeliest_cause(estimate: Estimate, signal: Tensor) -> str | None:
    """The order matters: a user's CFO looks like interference, and interference like Doppler."""
    if bands := split_bands(estimate):
        return next(filter(None, (_likeliest_cause(band, signal) for band in bands)), None)
    count = min(FRAMES, max(1, POINTS // estimate.frame.payload_mask.size))
    few, limits = _first(estimate, count), pilot_limits(estimate.frame)
    cause = _detector_fault(few) or _user_fault(_first(estimate, FRAMES), signal[:FRAMES])
    if cause := cause or _contamination(few, signal[:count]) or _interference(few, signal[:count], limits):
        return cause
    if estimate.moving_channel is not None:
        return None if estimate.channel_variance is None else _lost_track(estimate, signal, limits)
    if cause := _time_variation(few, signal[:count]):
        return cause
    uneven = _fits_unevenly(estimate)
    return _sparse_pilots(_first(estimate, PILOT_FRAMES), limits, uneven) or _beyond_span(estimate, limits, uneven)


def _detector_fault(estimate: Estimate) -> str | None:
    """Any detector must agree with the linear estimate on the quarter of the bits that this is surest of."""
    if estimate.joint_llr is None:
        return None
    linear = dataclasses.replace(estimate, joint_llr=None).llr
    surest = linear.abs().topk(linear.shape[1] // 4, 1).indices
    if not _is_common((estimate.joint_llr * linear < 0).gather(1, surest), CONTRADICTED):
        return None
    return (
        "the detector contradicts the surest bits of the linear estimate: check that it returns "
        "log P(1)/P(0) as [batch, point, tx, bit], and train it if it has weights"
    )


def _user_fault(estimate: Estimate, signal: Tensor) -> str | None:
    """Several streams are lost to frequency offsets of their own, or to the near-far problem."""
    frame = estimate.frame
    if frame.tx == 1 or frame.precoder is not None or not _is_common(lost := ~estimate.trusted, 0.4):
        return None
    state = State.start(frame, steadied_grid(estimate, signal, phase=False))
    if estimate.user_cfo is None and has_user_offsets(frame):
        offsets = UserOffsetSearch(frame, DopplerPrior(frame))(state.grid[lost])
        if _is_common(offsets.abs().amax(1) * (frame.length / frame.waveform.fft_size) > TURNS, 0.5):
            return (
                "the transmit antennas seem to be off in frequency, and this receiver does not follow each: "
                "use unfolded_adaptive, or track_cfo=true if they share one offset"
            )
    gaps = power_gap_db(frame, estimate.channel)
    if comb_spacing(frame):  # a lost user's channel takes up what the others leave; its pilots do not
        with contextlib.suppress(UnfoldedError):
            gaps = gaps.maximum(power_gap_db(frame, PilotEstimate(frame)(state).channel))
    if not (gap := float(gaps.median())) > FAR_DB:
        return None
    return (
        f"one transmit antenna arrives {min(gap, 99):.0f} dB or more below another, and frames are lost: for it the "
        f"residual is not white noise, but what is left of the stronger. Raise its power{_or_adaptive(estimate)}"
    )


def _contamination(estimate: Estimate, signal: Tensor) -> str | None:
    """The network nulls one of two transmitters with the same pilots, and nothing tells it which is ours."""
    if estimate.channel_variance is None or estimate.image is not None:
        return None
    suspect = is_contaminated(estimate, steadied_grid(estimate, signal))
    if not suspect.any() or not _is_common(suspect & estimate.trusted, 0.4):
        return None
    return (
        "another transmitter seems to reuse the pilots, and where it is the stronger its bits are decoded and trusted "
        "in place of yours: give it other pilots, or check each frame's CRC"
    )


def _interference(estimate: Estimate, signal: Tensor, limits: PilotLimits) -> str | None:
    """Only if the decisions are unsure. The network estimates interference, so it must have lost frames too."""
    frame, network = estimate.frame, estimate.channel_variance is not None
    if estimate.image is not None or not unsure_share(estimate, SURE).mean() > UNSURE or not limits.taps:
        return None
    if _is_common(estimate.exceeds_span):  # a far echo is interference too, with a better cure
        return None
    if network and not _is_common(untrusted(estimate), 0.4):
        return None
    grid = steadied_grid(estimate, signal)
    if network and fades_within_a_symbol(frame, grid / grid.abs().amax()):
        return None
    if not _is_common(is_interfered(estimate, grid), 0.4):
        return None
    return (
        "the residual is not white noise: something else seems to be on the air, such as an interferer, a tone or "
        f"a burst, and frames suffer. Filter it out{_or_adaptive(estimate) or ', or add antennas or pilots'}"
    )


def _time_variation(estimate: Estimate, signal: Tensor) -> str | None:
    if unsure_share(estimate, SURE).mean() > COMMON and varies_in_time(estimate.frame, _grid(estimate, signal)):
        return "the channel seems to move within the frame, and this receiver takes it as static: use unfolded_adaptive"
    return None


def _sparse_pilots(estimate: Estimate, limits: PilotLimits, uneven: bool) -> str | None:
    """The channel estimate has more power than noise explains outside any window of delays that the pilots resolve."""
    frame, size, width = estimate.frame, estimate.frame.waveform.fft_size, limits.taps
    if not 0 < width < size:
        return None

    def outside(channel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        profile = delay_profile(frame, channel, 0.5 * (frame.active.sum() < size)).mean(1)
        total = profile.sum(-1)
        # With no spare antenna the noise can be much underrated. Its errors spread evenly, and echoes do not.
        white = 2 * np.median(profile, -1) * (size - width) * (channel.shape[1] == frame.tx)
        return total - width * uniform_filter1d(profile, width, mode="wrap").max(-1) - white, total

    stray, total = outside(estimate.channel.numpy(force=True).astype(np.complex128))
    smear, _ = outside(np.ones((1, 1, 1, frame.subcarriers)))
    strays = stray > (STRAY_SHARE + 2 * smear.clip(0)) * total + estimate.noise_variance.numpy(force=True)
    span = 0 if estimate.taps is None else estimate.taps.shape[-1]
    # A longer span than the pilots resolve would not help.
    unfitted = span >= width if _is_common(estimate.exceeds_span) else uneven
    return _too_sparse(frame, width) if strays.mean() > 0.25 or unfitted else None


def _beyond_span(estimate: Estimate, limits: PilotLimits, uneven: bool) -> str | None:
    if estimate.taps is None or not (_is_common(estimate.exceeds_span) or uneven):
        return None
    sparse = 0 < limits.taps < estimate.frame.waveform.fft_size
    return (
        f"the channel seems to exceed the receiver's span of {estimate.taps.shape[-1]} taps, or the transmitter is no "
        "linear convolution (it may window its symbols or shift them cyclically): use unfolded_adaptive, train with a "
        f"larger receiver.span, or check that the samples start no later than the frame{', or add pilots' * sparse}"
    )


def _fits_unevenly(estimate: Estimate) -> bool:
    """On the exact model: decisions fail on subcarriers that are strong enough for the noise that the others show."""
    frame, estimate = estimate.frame, _first(estimate, PILOT_FRAMES)
    rows = torch.from_numpy(frame.payload_mask.sum(1) >= 8)
    if estimate.exceeds_span is None or not rows.any():  # one tap per subcarrier fits unevenly in any case
        return False
    channel = estimate.channel.to("cpu", torch.complex128)[..., rows]
    gram = channel_gram(channel / channel.abs().amax((1, 2, 3), keepdim=True))
    scatter = decision_scatter(frame, estimate.equalized).cpu()[..., rows, 0].flatten(1) / frame.constellation.step**2
    # A stream's gain lies between that of zero forcing and that with the other streams cancelled.
    least, most = diagonal(invert(loaded(gram))).reciprocal().flatten(1), diagonal(gram).flatten(1)
    clean = scatter < SURE
    noise = median((scatter * most).where(clean, torch.nan), 1, keepdim=True)
    failing = (scatter > 2 * SURE) & (scatter * least > UNEVEN * noise)
    return _is_common((clean.float().mean(1) > 0.25) & failing.any(1))


def _lost_track(estimate: Estimate, signal: Tensor, limits: PilotLimits) -> str | None:
    """Why the network does not trust its frames, where the link itself is beyond it."""
    frame, rows = estimate.frame, indices(untrusted(estimate))
    if len(rows) <= COMMON * len(signal):
        return None
    lost = estimate.select(rows[:LOST_FRAMES])
    doppler_hz, greatest_hz = blind_doppler_hz(frame, _grid(lost, signal[rows[:LOST_FRAMES]]))
    if doppler_hz > greatest_hz:
        return (
            f"the channel seems to move faster than the {greatest_hz:.0f} Hz of Doppler that the receiver can follow "
            "on this frame, and frames are lost: widen waveform.spacing, or shorten a frame of over 170 symbols"
        )
    if doppler_hz > limits.doppler_hz and doppler_hz * frame.length / frame.waveform.sample_rate > CYCLES:
        limit = f"the {limits.doppler_hz:.0f} Hz that these pilots" if limits.doppler_hz else "what a preamble"
        return (
            f"the channel's Doppler shift seems to be beyond {limit} can follow, and decisions alone lose frames here: "
            f"use {'pilots on more symbols' if limits.doppler_hz else 'frame.pilots=scattered'}"
        )
    profile = delay_profile(frame, lost.channel_over_time[..., 0].numpy(force=True)).mean(1)
    paths = (profile > 0.01 * profile.sum(-1, keepdims=True)).sum(-1)
    strong_db = STRONG_DB - 10 * np.log10(2 * frame.constellation.step**2)
    aliased = (snr_db(lost).numpy(force=True) > strong_db) & (paths > limits.taps / 4)
    return (
        _too_sparse(frame, limits.taps) if limits.taps < frame.waveform.fft_size / 2 and aliased.mean() > 0.5 else None
    )


def _too_sparse(frame: Frame, taps: int) -> str:
    fix = "lower frame.pilot_spacing, or add a preamble" if comb_spacing(frame) else "raise frame.pilot_share"
    return f"the pilots seem too sparse for this channel (they resolve {taps} taps at best): {fix}"


def _or_adaptive(estimate: Estimate) -> str:
    return ", or use unfolded_adaptive" if estimate.channel_variance is None else ""


def _first(estimate: Estimate, count: int) -> Estimate:
    return map_tensors(lambda values: values[:count], estimate)


def _grid(estimate: Estimate, signal: Tensor) -> Tensor:
    return signal if signal.ndim == 4 else estimate.frame.waveform.demodulate(signal, estimate.frame.symbols)


def _is_common(faults: Tensor | None, share: float = COMMON) -> bool:
    return faults is not None and bool(faults.float().mean() > share)


def _warn(cause: str | None) -> str | None:
    if cause is not None:
        warnings.warn(cause, UnfoldedWarning, stacklevel=1)
    return cause
