"""The steps of `unfolded_net` and `unfolded_adaptive`, which find each frame's delays, Doppler and noise."""

from unfolded.layers.adaptive.admission import Admission
from unfolded.layers.adaptive.correction import Correction
from unfolded.layers.adaptive.estimator import TapEstimator
from unfolded.layers.adaptive.fit import DecisionFit, PilotFit
from unfolded.layers.adaptive.reliability import Reliability
from unfolded.layers.adaptive.taps import AdaptiveTaps

__all__ = ["AdaptiveTaps", "Admission", "Correction", "DecisionFit", "PilotFit", "Reliability", "TapEstimator"]
