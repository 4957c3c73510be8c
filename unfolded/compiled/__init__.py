"""The tuned path: a fused kernel for the paper's receiver, and torch.compile for every other stack."""

from unfolded.compiled.path import TunedPath, repays_compiling
from unfolded.compiled.tunable import Tunable

__all__ = ["Tunable", "TunedPath", "repays_compiling"]
