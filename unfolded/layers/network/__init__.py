"""The steps of `unfolded_net` and `unfolded_adaptive`: Bayesian estimation of a time-varying channel and its noise.

Read in this order:

    taps            the model h(t, l) = Σₖ c(l, k)·bₖ(t), and all that the layers carry along with it
    fit             the initialiser on the pilots, and each layer's decision-directed channel update
    update          one refit within those: the `posterior` of c, and from it the next `prior` (PDP and Doppler)
    noise           the noise's level and covariance, from the residual
    reliability     variance inflation, where the symbols scatter more than the model predicts
    weights         how much each decision counts in the refit

`basis`, `delays`, `doppler` and `blocks` hold the tables of the model, `chains` finds dead or copied antennas, `slope`
measures how far soft decisions follow their input, and `phase` tracks phase noise. Only the names in `__all__` are
offered to programs, with the members that docs/api.md lists.
"""

from unfolded.layers.network.basis import TapEstimator
from unfolded.layers.network.fit import DecisionFit, PilotFit
from unfolded.layers.network.reliability import Correction, Reliability
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.network.weights import Admission, ReliabilityWeights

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
