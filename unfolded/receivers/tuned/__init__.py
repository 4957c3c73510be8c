"""The tuned path: a fused kernel for the paper's receiver, and torch.compile for every other stack."""

from unfolded.receivers.tuned.path import TunedPath, repays_compiling
from unfolded.receivers.tuned.tunable import Tunable

__all__ = ["Tunable", "TunedPath", "repays_compiling"]
