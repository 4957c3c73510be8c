"""The steps of `unfolded_net` and `unfolded_adaptive`, which find each frame's delays, Doppler and noise."""

from unfolded.layers.network.basis import TapEstimator
from unfolded.layers.network.fit import DecisionFit, PilotFit
from unfolded.layers.network.reliability import Correction, Reliability
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.network.weights import ReliabilityWeights

Admission = ReliabilityWeights  # its released name

__all__ = [
    "AdaptiveTaps",
    "Admission",
    "Correction",
    "DecisionFit",
    "PilotFit",
    "Reliability",
    "ReliabilityWeights",
    "TapEstimator",
]
