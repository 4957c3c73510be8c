"""The option `detector=`: which receivers take it, and the module that it stands for."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from unfolded.detectors import DETECTORS, Detector, make_detector
from unfolded.errors import UnfoldedError
from unfolded.layers.detection.plugin import OneTapDetector, check_detector
from unfolded.link import Frame

ESTIMATORS = ("training", "lmmse", "perfect")  # they detect once, with a channel that no decision has changed
WITH_DETECTOR = (*ESTIMATORS, "unfolded_net", "unfolded_adaptive")

Given = nn.Module | str | Mapping[str, Any]
"""A module, a name of `make_detector`, or that name with its options, as {"name": "kbest", "k": 16}."""


def detector_for(frame: Frame, given: Any) -> nn.Module:
    """The module that was `Given`, if it can serve the frame."""
    if isinstance(given, str | Mapping):
        options = {"name": given} if isinstance(given, str) else dict(given)
        if "constellation" in options or "name" not in options:
            raise UnfoldedError(
                "give the detector as its name and options, as {name:kbest,k:16}, with no constellation"
            )
        given = make_detector(constellation=frame.constellation, **options)
    if not isinstance(given, nn.Module):
        raise UnfoldedError(f"detector must be a torch module or one of {', '.join(DETECTORS)}, not {given!r}")
    check_detector(frame)
    if isinstance(given, Detector):
        ours, theirs = frame.constellation, given.constellation
        if (ours.name, ours.real) != (theirs.name, theirs.real):
            raise UnfoldedError(f"the detector is for {theirs.name}, not {ours.name}: pass detector={given.name!r}")
        given.check_streams(frame.tx)
    return given


def detection_step(frame: Frame, given: Given | None) -> OneTapDetector | None:
    return None if given is None else OneTapDetector(detector_for(frame, given))


def detectors_in(receiver: nn.Module) -> list[nn.Module]:
    """Those that `detector=` put into one of our receivers."""
    if isinstance(getattr(receiver, "module", None), nn.Module):  # a user's own, whose parts may have any name
        return []
    return [part for path, part in receiver.named_modules() if path.endswith(".detector")]


def refusal(name: str) -> UnfoldedError:
    return UnfoldedError(f"{name} takes no detector: leave it out, or use one of {', '.join(WITH_DETECTOR)}")
