"""Names that have moved to `unfolded.decoding.truth`."""

from unfolded.decoding.truth import Truth

__all__ = ["Truth"]
