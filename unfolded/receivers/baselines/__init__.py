"""What a receiver is compared with.

lmmse           the usual pilots-only receiver. Its estimator is in `wiener`, and that one's tables in `soundings`.
bounds          `Bound`, the base of all that are told the truth, and `Perfect`: true CSI with linear detection
genie           a reference: cancellation with the true CSI, and `genie_channel`'s estimate from the true symbols
matched_filter  the matched-filter bound, the only one of these that no receiver can beat
"""

from unfolded.receivers.baselines.bounds import Bound, Perfect
from unfolded.receivers.baselines.genie import Genie
from unfolded.receivers.baselines.matched_filter import MatchedFilter

__all__ = ["Bound", "Genie", "MatchedFilter", "Perfect"]
