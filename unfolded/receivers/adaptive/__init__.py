"""The policy around the network: a shortcut for static channels, a depth for each frame, and a fallback receiver."""

from unfolded.receivers.adaptive.receiver import Adaptive

__all__ = ["Adaptive"]
