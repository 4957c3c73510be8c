"""The tuned path: fused kernels for the paper's receiver, and a CUDA graph or torch.compile for other stacks."""

from unfolded.compiled.path import TunedPath, repays_compiling
from unfolded.compiled.tunable import Tunable

__all__ = ["Tunable", "TunedPath", "repays_compiling"]
