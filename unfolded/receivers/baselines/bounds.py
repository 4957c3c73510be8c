"""The receivers that are told the truth take a whole `Transmission`. This is their base, and the simplest one."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

from torch import nn

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.layers import Combining, Detection, State
from unfolded.layers.detection.precoded import FixedChannelDetection
from unfolded.layers.one_tap.symbols import combine, detect
from unfolded.link import Frame, Transmission
from unfolded.link.channels import LEAD
from unfolded.link.propagation import shift_frequency
from unfolded.quality.estimate import Estimate
from unfolded.receivers.detecting import Given, detection_step
from unfolded.receivers.stack import checked_samples


class Bound(nn.Module):
    """A receiver that is told the channel, the noise level and the CFO. Of these only `MatchedFilter` is a true bound.

    It is also rid of the radio's impairments: `forward` gets the same frames as an ideal radio would have had them.
    Adjacent-band and co-channel interference is taken out too, unless `hears_neighbour` is set.
    """

    hears_neighbour = False
    needs_prefix = True  # whether it detects on the grid, whose windows suit users who are on time

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self.frame = frame

    def __call__(self, truth: Transmission) -> Estimate:
        if not isinstance(truth, Transmission):
            return super().__call__(truth)
        seen, spared = truth.ideal or truth, truth.radio.irreversible if truth.radio else []
        if seen.interference is not None and not self.hears_neighbour:
            seen = dataclasses.replace(seen, samples=seen.samples - seen.interference, interference=None)
            spared.append("the interference")
        if spared:
            message = f"a bound is spared {', '.join(spared)}, which no receiver is: it may be out of their reach"
            warnings.warn(message, UnfoldedWarning, stacklevel=2)
        if self.needs_prefix and _has_late_user(self.frame, truth):
            message = "a user is later than the prefix covers, which perfect and genie suffer from: use matched_filter"
            warnings.warn(message, UnfoldedWarning, stacklevel=2)
        estimate, gain = super().__call__(seen), truth.radio.gain if truth.radio else None
        if gain is None:
            return estimate
        varying = None if estimate.moving_channel is None else estimate.moving_channel * gain[..., None]
        return dataclasses.replace(estimate, channel=estimate.channel * gain, moving_channel=varying)

    def with_true_channel(self, state: State, truth: Transmission) -> Estimate:
        """The estimate of a state that has been read out, for a bound that estimates no channel."""
        known: dict[str, Any] = {"channel": truth.channel, "taps": truth.taps, "moving_channel": truth.moving_channel}
        return dataclasses.replace(Estimate.from_state(state, 0), doppler_hz=truth.doppler_hz, **known)

    def informed_state(self, truth: Transmission) -> State:
        if not isinstance(truth, Transmission):
            raise UnfoldedError("a bound needs the truth: pass it all that the simulator returned, not the samples")
        frame = self.frame
        samples = shift_frequency(checked_samples(frame, truth.samples), -truth.cfo, frame.waveform)
        state = State.start(frame, frame.waveform.demodulate(samples, frame.symbols), samples, truth.noise_variance)
        scale = state.scale[:, None, None, None]
        return state.replace(channel=truth.channel / scale, taps=truth.taps / scale)


def _has_late_user(frame: Frame, truth: Transmission) -> bool:
    prefix = frame.waveform.prefix
    if truth.users is None or truth.samples.is_meta or not prefix:
        return False
    return bool(truth.users.delay.max() > max(prefix - LEAD, 0))


class Perfect(Bound):
    """True CSI with linear detection, the paper's PCI: d̂ = (HᴴH)⁻¹Hᴴy, with the true H at each symbol's centre.

    It has one tap per point and cancels neither the channel's ICI and ISI nor other streams' decisions, so receivers
    that do can beat it. A `detector`, a module or a name, takes the place of the linear one.
    """

    hears_neighbour = True
    layers: Sequence[nn.Module] = ()  # none that training could unroll

    def __init__(self, frame: Frame, detector: Given | None = None) -> None:
        super().__init__(frame)
        self.readout = nn.Sequential(Combining(), Detection())
        self.detection = detection_step(frame, detector)

    def forward(self, truth: Transmission) -> Estimate:
        state = self.informed_state(truth)
        if self.frame.precoder is not None:
            channel = truth.channel_over_time / state.scale[:, None, None, None, None]
            return self.with_true_channel(FixedChannelDetection()(state, channel), truth)
        if truth.moving_channel is None:
            state, channel = self.readout(state), state.channel[..., None]
        else:
            channel = truth.moving_channel / state.scale[:, None, None, None, None]
            state = detect(combine(state, channel))
        return self.with_true_channel(state if self.detection is None else self.detection(state, channel), truth)
