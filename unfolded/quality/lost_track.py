"""Why the adaptive receiver does not trust its frames, where the link itself is beyond it."""

import functools

import torch
from torch import Tensor

from unfolded.layers import State
from unfolded.layers.network.doppler import DopplerPrior
from unfolded.layers.resolution import pilot_limits
from unfolded.link import Frame
from unfolded.quality.estimate import Estimate, untrusted
from unfolded.quality.measures import delay_profile, snr_db
from unfolded.tensors import power

COMMON = 0.05  # fewer untrusted frames than this share are put down to fades
FRAMES = 8  # of them are looked at
STRONG_DB = 6.0
LASTING = 0.6  # J₀² over a symbol, at an eighth of the spacing
MOVING_CYCLES = 0.2  # of the Doppler shift in a frame

_prior_of = functools.lru_cache(maxsize=4)(DopplerPrior)  # building one takes as long as a layer


@torch.no_grad()
def why_lost(estimate: Estimate, signal: Tensor) -> str | None:
    """A warning's text, from the samples or the grid that the estimate was made of. It waits on the device."""
    frame, waveform, rows = estimate.frame, estimate.frame.waveform, untrusted(estimate).nonzero()[:, 0]
    if len(rows) <= COMMON * len(signal):
        return None
    signal = signal[rows[:FRAMES]]
    grid = State.start(frame, signal if signal.ndim == 4 else waveform.demodulate(signal, frame.symbols)).grid
    # What a lost frame's decisions say of the Doppler shift is worthless, but the grid's power still tells it.
    prior, limits = _prior_of(frame), pilot_limits(frame)
    place = int(prior.blind_log_prior(grid)[:, 0].argmax(-1).median())
    shifts = prior.shifts * waveform.sample_rate / waveform.fft_size
    if place == len(shifts) - 1 or flickers(frame, grid):
        return (
            f"the channel seems to move faster than the {shifts[-1]:.0f} Hz of Doppler that the receiver can follow on "
            "this frame, and frames are lost: widen waveform.spacing, or shorten a frame of over 170 symbols"
        )
    if shifts[place] > limits.doppler_hz and shifts[place] * frame.length / waveform.sample_rate > MOVING_CYCLES:
        reach = f"the {limits.doppler_hz:.0f} Hz that these pilots" if limits.doppler_hz else "what a preamble"
        return (
            f"the channel's Doppler shift seems to be beyond {reach} can follow, and decisions alone lose frames here: "
            f"use {'pilots on more symbols' if limits.doppler_hz else 'frame.pilots=scattered'}"
        )
    if limits.taps < waveform.fft_size / 2 and _aliased(estimate.select(rows[:FRAMES]), limits.taps):
        return (
            f"the pilots seem too sparse for this channel (they resolve {limits.taps} taps at best), and frames are "
            "lost: lower frame.pilot_spacing, or add a preamble"
        )
    return None


def flickers(frame: Frame, grid: Tensor) -> bool:
    """Whether fades that neighbouring subcarriers share are gone a symbol later. The blind prior misses that."""
    payload, lag, grid = frame.payload_weight(like=grid), 2 if frame.waveform.real else 1, grid[:, :4]
    products = grid[:, :, None] * grid.conj()[:, None] * payload
    change = (products - products.sum(-1, keepdim=True) / payload.sum(-1, keepdim=True).clamp_min(1)) * payload
    beside = change.roll(2, -2).conj()  # two apart, as OQAM's next subcarrier shares symbols
    own, shared = power(change).mean(), (change * beside).real.mean()
    lasting = (change[..., lag:] * beside[..., :-lag]).real.mean()
    return bool(shared > own * (0.02 + 5 / (len(grid) * payload.sum()).sqrt()) and lasting < LASTING * shared)


def _aliased(estimate: Estimate, taps: int) -> bool:
    """Whether the frames are strong, and their channel fills most of the delays that the pilots resolve."""
    profile = delay_profile(estimate.frame, estimate.channel_over_time[..., 0].numpy(force=True)).mean(1)
    used = (profile > 0.01 * profile.sum(-1, keepdims=True)).sum(-1)
    return bool(((snr_db(estimate).numpy(force=True) > STRONG_DB) & (used > taps / 4)).mean() > 0.5)
