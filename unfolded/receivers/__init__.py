"""Receivers: an initialiser, a stack of layers and a readout.

Read `stack` first: it has the loop. `als` builds the paper's receivers, `network` the unfolded network, and `adaptive`
wraps the network in a policy for each frame. `presets` names them all, and `baselines` has what they are compared with.
"""

from typing import TYPE_CHECKING

from unfolded._moved import moved_from
from unfolded.layers.resolution import pilot_limits
from unfolded.quality.estimate import Estimate
from unfolded.receivers import sync as sync
from unfolded.receivers.adaptive import Adaptive
from unfolded.receivers.als import ALS
from unfolded.receivers.baselines import Bound, Genie, MatchedFilter, Perfect
from unfolded.receivers.baselines.lmmse import LMMSE
from unfolded.receivers.network import Network
from unfolded.receivers.presets import make_receiver
from unfolded.receivers.stack import Receiver

__all__ = [
    "ALS",
    "LMMSE",
    "Adaptive",
    "Bound",
    "Estimate",
    "Genie",
    "MatchedFilter",
    "Network",
    "Perfect",
    "Receiver",
    "make_receiver",
    "pilot_limits",
]

if not TYPE_CHECKING:  # or a checker would take any misspelt name
    __getattr__ = moved_from(__name__)
