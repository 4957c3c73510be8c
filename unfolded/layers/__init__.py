"""The state of a receiver and the steps that change it. A step is any module from `State` to `State`."""

from unfolded.layers.cancellation import SpectralCancellation, SubcarrierCancellation
from unfolded.layers.channel import ChannelFit, PriorFit, Rescale
from unfolded.layers.enumeration import Enumeration
from unfolded.layers.equal_gain import EqualGainDetection, EqualGainFit
from unfolded.layers.exact import Remodulation, TapFit
from unfolded.layers.factorisation import Factorisation, Normalisation, StrongestSymbol
from unfolded.layers.layer import Layer
from unfolded.layers.parameters import Bounded
from unfolded.layers.prior import ChannelPrior
from unfolded.layers.projection import JointProjection, Projection
from unfolded.layers.reconstruction import Reconstruction, Unstructured
from unfolded.layers.state import State
from unfolded.layers.symbols import Combining, Detection
from unfolded.layers.weighting import NoiseColour, WeightedCombining, WeightedFit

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
