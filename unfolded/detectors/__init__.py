"""MIMO detectors: modules from y = h·x + n at each point to the LLRs of x. Receivers take them as `detector=`."""

import inspect
from typing import Any

from unfolded.detectors.base import Detector
from unfolded.detectors.classical import EP, ML, KBest, Linear
from unfolded.detectors.oamp_net import OAMPNet
from unfolded.errors import UnfoldedError, known_name
from unfolded.link import Constellation

__all__ = ["EP", "ML", "Detector", "KBest", "Linear", "OAMPNet", "make_detector"]

DETECTORS: dict[str, type[Detector]] = {kind.name: kind for kind in (Linear, EP, KBest, ML, OAMPNet)}


def make_detector(name: str, constellation: str | Constellation, **options: Any) -> Detector:
    """A detector by name, ready to use: linear, ep, kbest, ml or oamp_net. The `options` are those of its class.

    >>> import torch
    >>> h = torch.randn(1, 100, 4, 2, dtype=torch.complex64)
    >>> make_detector("kbest", "16qam", k=16)(h.sum(-1), h, torch.full((1, 100), 0.1)).shape
    torch.Size([1, 100, 2, 4])
    """
    kind = DETECTORS[known_name("detector", name, DETECTORS)]
    known = list(inspect.signature(kind).parameters)[1:]
    for key in sorted(options.keys() - known):
        raise UnfoldedError(f"the detector {kind.name} has no option {key}: it takes {' and '.join(known) or 'none'}")
    return kind(constellation, **options)
