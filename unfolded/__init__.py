"""Semi-blind multicarrier receivers in PyTorch: classical ALS and its unfolded networks."""

from typing import TYPE_CHECKING, Any

from unfolded.errors import UnfoldedError, UnfoldedWarning
from unfolded.io.weights import load_weights, pretrained, save_weights
from unfolded.link import LDPC, Frame, Neighbour, Radio, Simulator, User
from unfolded.receivers import ALS, Estimate, make_receiver
from unfolded.waveforms import FBMC, FMT, GFDM, OFDM, FilterBank

if TYPE_CHECKING:
    from unfolded.decoding import decode

__version__ = "0.1.0"

__all__ = [
    "ALS",
    "FBMC",
    "FMT",
    "GFDM",
    "LDPC",
    "OFDM",
    "Estimate",
    "FilterBank",
    "Frame",
    "Neighbour",
    "Radio",
    "Simulator",
    "UnfoldedError",
    "UnfoldedWarning",
    "User",
    "decode",
    "load_weights",
    "make_receiver",
    "pretrained",
    "save_weights",
]


def __getattr__(name: str) -> Any:
    if name == "decode":  # on first use, as it loads the libraries for files and pictures
        from unfolded.decoding import decode

        return decode
    raise AttributeError(f"module 'unfolded' has no attribute {name!r}")
