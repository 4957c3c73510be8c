"""What a receiver is compared with: `lmmse`, and the receivers that are told the truth."""

from unfolded.receivers.baselines.bounds import Bound, Perfect
from unfolded.receivers.baselines.genie import Genie
from unfolded.receivers.baselines.matched_filter import MatchedFilter

__all__ = ["Bound", "Genie", "MatchedFilter", "Perfect"]
