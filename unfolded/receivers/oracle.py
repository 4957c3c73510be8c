"""What the bounds share: they take a whole `Transmission`, and no other receiver does."""

import dataclasses
import warnings
from typing import Any

from torch import nn

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.layers import State
from unfolded.link import Frame, Transmission
from unfolded.link.propagation import shift_frequency
from unfolded.receivers.estimate import Estimate
from unfolded.receivers.stack import checked_samples


class Bound(nn.Module):
    """A receiver that is told the channel, the noise level and the frequency offset.

    It is also rid of the radio's impairments: `forward` gets the same frames as an ideal radio would have had them.
    """

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self.frame = frame

    def __call__(self, truth: Transmission) -> Estimate:
        if not isinstance(truth, Transmission) or truth.ideal is None or truth.radio is None:
            return super().__call__(truth)
        if keys := truth.radio.irreversible:
            message = f"the bounds are those of an ideal radio: with {', '.join(keys)}, no receiver may reach them"
            warnings.warn(message, UnfoldedWarning, stacklevel=2)
        estimate, gain = super().__call__(truth.ideal), truth.radio.gain
        assert gain is not None
        moving = None if estimate.moving_channel is None else estimate.moving_channel * gain[..., None]
        return dataclasses.replace(estimate, channel=estimate.channel * gain, moving_channel=moving)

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
