"""Receivers: an initialiser, a stack of layers and a readout."""

from typing import TYPE_CHECKING

from unfolded._moved import moved_from
from unfolded.layers.resolution import pilot_limits
from unfolded.quality.estimate import Estimate
from unfolded.receivers import sync as sync
from unfolded.receivers.als import ALS
from unfolded.receivers.baselines import Bound, Genie, MatchedFilter, Perfect
from unfolded.receivers.baselines.lmmse import LMMSE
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

if not TYPE_CHECKING:  # or a checker would take any misspelt name
    __getattr__ = moved_from(__name__)
