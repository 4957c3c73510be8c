"""What the bounds share: they take a whole `Transmission`, and no other receiver does."""

import dataclasses
from typing import Any

from torch import nn

from unfolded.errors import UnfoldedError
from unfolded.layers import State
from unfolded.link import Frame, Transmission
from unfolded.link.propagation import shift_frequency
from unfolded.receivers.estimate import Estimate
from unfolded.receivers.stack import checked_samples


class Bound(nn.Module):
    """A receiver that is told the channel, the noise level and the frequency offset."""

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self.frame = frame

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
