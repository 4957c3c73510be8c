"""Names that have moved to `unfolded.decoding.cutting`."""

from unfolded.decoding.cutting import Cut, Progress

__all__ = ["Cut", "Progress"]
