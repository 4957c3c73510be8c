"""The only receivers that see the truth. They take a whole `Transmission`."""

import dataclasses

from torch import nn

from unfolded.layers import Combining, Detection
from unfolded.link import Frame, Transmission
from unfolded.receivers.estimate import Estimate
from unfolded.receivers.genie import Genie
from unfolded.receivers.oracle import Bound

__all__ = ["Bound", "Genie", "Perfect"]


class Perfect(Bound):
    """One-tap detection with the true channel: the paper's PCI."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.readout = nn.Sequential(Combining(), Detection())

    def forward(self, truth: Transmission) -> Estimate:
        estimate = Estimate.from_state(self.readout(self.informed_state(truth)), 0)
        return dataclasses.replace(estimate, channel=truth.channel, taps=truth.taps)
