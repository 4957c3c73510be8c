"""Constellations, frames, channels and the simulator."""

from typing import TYPE_CHECKING

from unfolded._moved import moved_from
from unfolded.link.channels import Channel, DelayProfile, Fading, make_channel
from unfolded.link.coding import LDPC
from unfolded.link.constellation import Constellation
from unfolded.link.frame import Frame
from unfolded.link.interferers import Interferer, Tone
from unfolded.link.multipath import Multipath
from unfolded.link.paths import Paths
from unfolded.link.radio import Radio
from unfolded.link.replay import Replay
from unfolded.link.responses import Responses
from unfolded.link.simulator import Simulator
from unfolded.link.standards import standard_frame
from unfolded.link.transmission import Transmission
from unfolded.link.users import Neighbour, User

__all__ = [
    "LDPC",
    "Channel",
    "Constellation",
    "DelayProfile",
    "Fading",
    "Frame",
    "Interferer",
    "Multipath",
    "Neighbour",
    "Paths",
    "Radio",
    "Replay",
    "Responses",
    "Simulator",
    "Tone",
    "Transmission",
    "User",
    "make_channel",
    "standard_frame",
]

if not TYPE_CHECKING:  # or a checker would take any misspelt name
    __getattr__ = moved_from(__name__)
