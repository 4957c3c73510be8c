"""A reference for the receivers that model the convolution: each half of their task, with the other half's truth."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor, nn

from unfolded.layers import Layer, Remodulation, State
from unfolded.layers.detection.precoded import projection_for, symbol_update_for
from unfolded.layers.network.reliability import LocalScatterFloor
from unfolded.layers.time_varying import TimeVaryingTaps
from unfolded.link import Frame, Transmission
from unfolded.quality.estimate import Estimate
from unfolded.receivers.baselines.bounds import Bound
from unfolded.receivers.baselines.genie_channel import genie_channel
from unfolded.receivers.stack import Receiver
from unfolded.receivers.turbo import Decoder, make_turbo

TOLERANCE = 1e-3  # of the noise: decisions that change what is received by less have converged


@dataclass(frozen=True)
class _TrueTaps(TimeVaryingTaps):
    noise: Tensor

    def convergence_metric(self, later: State, earlier: State) -> Tensor:
        return self.revision / self.noise


class Genie(Bound):
    """Detection with the true CSI, and channel estimation with the true symbols. It is a reference and not a bound.

    The symbols come from soft interference cancellation with the true taps, for at most `iterations` rounds. That is
    near the optimum but not proven to be it; `MatchedFilter` is a proven bound. The channel is the LMMSE estimate from
    the true symbols and the true PDP and Doppler shift. It uses neither antenna correlation, a line of sight, nor the
    powers that this frame's paths happen to have, so its NMSE can be worse than the network's.

    `decoder` and `turbo` are those of `Receiver`.
    """

    def __init__(
        self, frame: Frame, iterations: int = 24, *, decoder: Decoder | None = None, turbo: int | None = None
    ) -> None:
        super().__init__(frame)
        self.iterations, self.turbo = iterations, make_turbo(decoder, turbo)
        self.remodulation = Remodulation()
        self.cancellation = symbol_update_for(frame)(check=LocalScatterFloor(), joint=True)
        self.projection = projection_for(frame)

    def forward(self, truth: Transmission) -> Estimate:
        frame, waveform, state = self.frame, self.frame.waveform, self.informed_state(truth).undecided()
        operator = truth.multipath.scaled(state.scale.reciprocal())
        shift = (
            0 * state.noise if truth.doppler_hz is None else truth.doppler_hz * waveform.fft_size / waveform.sample_rate
        )
        model = _TrueTaps.start(state, noise=state.noise).with_operator(state, operator, shift[:, None])
        layer = Layer(self.cancellation, self.projection, self.remodulation, nn.Identity())
        detector = Receiver(frame, nn.Identity(), [layer] * self.iterations, self.cancellation, tolerance=TOLERANCE)
        detector.turbo = self.turbo
        estimate = detector.iterate(state.replace(model=model))

        fitted, times = genie_channel(frame, truth), waveform.symbol_times(frame.symbols)
        response = fitted.response_at(times, waveform)
        return dataclasses.replace(
            estimate,
            channel=response.mean(-1),
            taps=fitted.mean_taps(times),
            moving_channel=None if fitted.gains is None else response,
            doppler_hz=truth.doppler_hz,
        )
