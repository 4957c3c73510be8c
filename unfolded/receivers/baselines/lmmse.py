"""The usual baseline: the channel from the pilots alone, by Wiener interpolation."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count, check_number, check_switch
from unfolded.layers.detection.precoded import FixedChannelDetection
from unfolded.layers.one_tap.symbols import combine, detect
from unfolded.layers.state import floored
from unfolded.link import Frame
from unfolded.link.frame import check_frame
from unfolded.link.propagation import mix
from unfolded.quality.estimate import Estimate
from unfolded.receivers.baselines.wiener import Wiener
from unfolded.receivers.detecting import Given, detection_step
from unfolded.receivers.stack import Receiver
from unfolded.receivers.tracking import track_image, track_offset
from unfolded.tensors import power


class LMMSE(Receiver):
    """LMMSE estimation of the channel in frequency and time, then LMMSE equalisation with one tap per point.

    Each frame's pilots give its PDP, its Doppler shift and its noise level, unless they are stated.

    Args:
        profile: the relative power of each tap from delay zero on, or a number of equally strong taps.
        doppler_hz: the greatest shift of a Jakes spectrum.
        track_cfo: first estimate and remove the frequency offset and each symbol's common phase.
        track_iq: before that, remove I/Q imbalance.
        detector: a module or a name. Its `variance` is the noise plus the Wiener filter's error at each point.

    >>> import unfolded as uf
    >>> frame = uf.Frame(uf.OFDM(), pilots="scattered")
    >>> sent = uf.Simulator(frame, "veha", speed_kmh=120)(frames=4, snr_db=20)
    >>> LMMSE(frame)(sent.samples).channel_over_time.shape
    torch.Size([4, 2, 1, 32, 53])
    """

    footprint = 0.25  # much of its time is the same for any batch, so larger chunks pay

    def __init__(
        self,
        frame: Frame,
        profile: int | Sequence[float] | None = None,
        doppler_hz: float | None = None,
        *,
        track_cfo: bool = False,
        track_iq: bool = False,
        detector: Given | None = None,
    ) -> None:
        check_frame("a receiver", frame)
        check_switch("track_cfo", track_cfo)
        check_switch("track_iq", track_iq)
        waveform = frame.waveform
        if doppler_hz is not None:
            check_number("receiver.doppler_hz", doppler_hz, 0, waveform.sample_rate / waveform.fft_size)
        super().__init__(frame, nn.Identity(), [], nn.Identity())
        self.wiener = Wiener(frame, _checked_profile(profile, waveform.fft_size), doppler_hz)
        self.detection = detection_step(frame, detector)
        if track_cfo:
            track_offset(self)
        if track_iq:
            track_image(self)

    def trace(
        self,
        samples: Tensor,
        noise_variance: Tensor | float | None = None,
        depth: int | None = None,
        detach: bool = False,
        last: int | None = None,
    ) -> list[Estimate]:
        return [self(samples, noise_variance)]

    def solve(self, signal: Tensor, noise: Tensor | None, run: Callable[..., Any] = operator.call) -> Estimate:
        frame, state = self.frame, self._start(signal, noise)
        found = self.wiener(state)
        state = state.with_noise(found.noise).replace(channel=found.channel.mean(-1))
        gain, spare = frame.waveform.noise_gain, state.grid.shape[1] - frame.tx
        sent = frame.tx * frame.constellation.energy * (1 + frame.waveform.leakage)
        error = found.error[:, None, None] * sent
        if spare > 0:  # the spare antennas show the noise and the channel's error better than the pilots do
            leftover = power(state.grid - mix(found.channel, combine(state, found.channel).combined)).sum(1)
            total = (leftover * frame.payload_weight(like=leftover)).sum((1, 2)) / int(frame.payload_mask.sum())
            error = error.minimum(error * (total / (2 * spare) / floored(error.mean((1, 2, 3)))).view(-1, 1, 1, 1))
            state = state.with_noise((total / spare - error.mean((1, 2, 3))) / gain)
        if frame.precoder is None:
            noise = (state.noise * gain + error.mean((1, 2, 3))) * frame.tx / sent
            state = detect(combine(state, found.channel, noise), error)
        else:
            state = FixedChannelDetection()(state, found.channel, error)
        estimate = Estimate.from_state(state if self.detection is None else self.detection(state, found.channel), 0)
        channel = found.channel * state.scale[:, None, None, None, None]
        return dataclasses.replace(estimate, moving_channel=channel, doppler_hz=found.doppler_hz)


def _checked_profile(profile: Any, size: int) -> np.ndarray | None:
    if profile is None:
        return None
    if not np.ndim(profile):
        check_count("receiver.profile", profile, 1, size)
        return np.ones(profile)
    powers = np.asarray(profile)
    numbers = powers.ndim == 1 and powers.dtype.kind in "iuf" and len(powers) <= size
    if not (numbers and np.isfinite(powers).all() and (powers >= 0).all() and powers.any()):
        raise UnfoldedError(f"receiver.profile must be a number of taps, or up to {size} powers that are not negative")
    return powers.astype(float)
