"""Where the names of `unfolded.compiled` were released."""

from unfolded.compiled import Tunable, TunedPath, repays_compiling

__all__ = ["Tunable", "TunedPath", "repays_compiling"]
