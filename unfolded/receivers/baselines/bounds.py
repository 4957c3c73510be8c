"""The only receivers that see the truth. They take a whole `Transmission`."""

from torch import nn

from unfolded.layers import Combining, Detection
from unfolded.layers.detection.precoded import FixedChannelDetection
from unfolded.link import Frame, Transmission
from unfolded.quality.estimate import Estimate
from unfolded.receivers.baselines.genie import Genie
from unfolded.receivers.baselines.matched_filter import MatchedFilter
from unfolded.receivers.baselines.one_tap import combine, detect
from unfolded.receivers.baselines.oracle import Bound

__all__ = ["Bound", "Genie", "MatchedFilter", "Perfect"]


class Perfect(Bound):
    """One-tap detection with the true channel at each symbol's centre: the paper's PCI."""

    hears_neighbour = True

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.readout = nn.Sequential(Combining(), Detection())

    def forward(self, truth: Transmission) -> Estimate:
        state = self.informed_state(truth)
        if self.frame.precoder is not None:
            channel = truth.channel_over_time / state.scale[:, None, None, None, None]
            return self.with_true_channel(FixedChannelDetection()(state, channel), truth)
        if truth.moving_channel is None:
            return self.with_true_channel(self.readout(state), truth)
        channel = truth.moving_channel / state.scale[:, None, None, None, None]
        return self.with_true_channel(detect(combine(state, channel)), truth)
