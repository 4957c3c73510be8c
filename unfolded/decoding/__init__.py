"""From a recording to bits and a report: all that `unfolded decode` does."""

from unfolded.decoding.pipeline import decode
from unfolded.decoding.results import Decoded

__all__ = ["Decoded", "decode"]
