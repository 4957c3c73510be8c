"""The state of a receiver and the steps that change it. A step is any module from `State` to `State`.

Read in this order:

    state, layer    what a receiver knows, and the steps of one iteration
    one_tap/        the paper's alternating least squares, with one tap per subcarrier
    model           the interface of a channel with a convolution; `time_varying` holds any `Multipath` in it
    detection/      interference cancellation and soft decisions, on any such model
    static/         channel estimation for taps that are constant over the frame
    network/        channel and noise estimation for time-varying taps: the steps of `unfolded_net`
    tracking/       CFO, phase noise and I/Q imbalance

The other modules are tools: learnable `parameters`, small-matrix `algebra`, averages on `bins`, noise `whitening`,
and the `resolution` of a pilot pattern. A name such as `eq:Hiter` is an equation's label in arXiv 1907.10822.
"""

from typing import TYPE_CHECKING

from unfolded._moved import moved_from
from unfolded.layers.detection.cancellation import SpectralCancellation, SubcarrierCancellation
from unfolded.layers.detection.enumeration import Enumeration
from unfolded.layers.detection.projection import JointProjection, Projection
from unfolded.layers.layer import Layer
from unfolded.layers.one_tap.blind import Factorisation, Normalisation, StrongestSymbol
from unfolded.layers.one_tap.channel import ChannelFit, PriorFit, Rescale
from unfolded.layers.one_tap.equal_gain import EqualGainDetection, EqualGainFit
from unfolded.layers.one_tap.symbols import Combining, Detection, Reconstruction, Unstructured
from unfolded.layers.one_tap.weighted import NoiseColour, WeightedCombining, WeightedFit
from unfolded.layers.parameters import Bounded
from unfolded.layers.state import State
from unfolded.layers.static.fit import Remodulation, TapFit
from unfolded.layers.static.prior import ChannelPrior

__all__ = [
    "Bounded",
    "ChannelFit",
    "ChannelPrior",
    "Combining",
    "Detection",
    "Enumeration",
    "EqualGainDetection",
    "EqualGainFit",
    "Factorisation",
    "JointProjection",
    "Layer",
    "NoiseColour",
    "Normalisation",
    "PriorFit",
    "Projection",
    "Reconstruction",
    "Remodulation",
    "Rescale",
    "SpectralCancellation",
    "State",
    "StrongestSymbol",
    "SubcarrierCancellation",
    "TapFit",
    "Unstructured",
    "WeightedCombining",
    "WeightedFit",
]

if not TYPE_CHECKING:  # or a checker would take any misspelt name
    __getattr__ = moved_from(__name__)
