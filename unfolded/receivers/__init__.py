"""Receivers: an initialiser, a stack of layers and a readout."""

from unfolded.layers.resolution import pilot_limits
from unfolded.quality.estimate import Estimate
from unfolded.receivers import sync as sync
from unfolded.receivers import tuned as tuned
from unfolded.receivers.als import ALS
from unfolded.receivers.bounds import Bound, Genie, MatchedFilter, Perfect
from unfolded.receivers.lmmse import LMMSE
from unfolded.receivers.presets import make_receiver
from unfolded.receivers.stack import Receiver

__all__ = [
    "ALS",
    "LMMSE",
    "Bound",
    "Estimate",
    "Genie",
    "MatchedFilter",
    "Perfect",
    "Receiver",
    "make_receiver",
    "pilot_limits",
]
