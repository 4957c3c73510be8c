"""Semi-blind multicarrier receivers in PyTorch: classical ALS and its unfolded networks."""

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.io.weights import load_weights, pretrained, save_weights
from unfolded.link import Frame, Radio, Simulator
from unfolded.receivers import ALS, Estimate, make_receiver
from unfolded.waveforms import FBMC, FMT, GFDM, OFDM, FilterBank

__version__ = "0.1.0"

__all__ = [
    "ALS",
    "FBMC",
    "FMT",
    "GFDM",
    "OFDM",
    "Estimate",
    "FilterBank",
    "Frame",
    "Radio",
    "Simulator",
    "UnfoldedError",
    "UnfoldedWarning",
    "load_weights",
    "make_receiver",
    "pretrained",
    "save_weights",
]
