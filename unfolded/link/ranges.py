"""Values that are fixed, or drawn anew for each frame."""

import dataclasses
from collections.abc import Sequence
from numbers import Real
from typing import Any

from torch import Tensor

from unfolded.errors import UnfoldedError, check_number

Range = float | Sequence[float]
"""A fixed value, or [low, high] to draw from uniformly for each frame."""


def limits(key: str, value: Range, largest: float, least: float | None = None) -> tuple[float, float]:
    """The checked ends of a range."""
    ends = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    if len(ends) not in (1, 2):
        raise UnfoldedError(f"{key} must be one number or a range [low,high], not {value!r}")
    for end in ends:
        check_number(key, end, -largest if least is None else least, largest)
    numbers = sorted(float(end) for end in ends)
    return numbers[0], numbers[-1]


def whole_limits(key: str, value: Range, largest: float, least: float | None = None) -> tuple[float, float]:
    ends = limits(key, value, largest, least)
    if any(end % 1 for end in ends):
        raise UnfoldedError(f"{key} must be a whole number or a range of them, not {value!r}")
    return ends


def between(ends: tuple[float, float], fraction: Tensor) -> Tensor:
    return ends[0] + (ends[1] - ends[0]) * fraction


def whole_between(ends: tuple[float, float], fraction: Tensor) -> Tensor:
    """Each whole number from one end to the other is equally likely."""
    return between((ends[0], ends[1] + 1), fraction).floor().clamp_max(ends[1])


def changed_fields(settings: Any) -> dict[str, str]:
    """The fields of a dataclass that differ from their defaults, as text."""
    values = ((field, getattr(settings, field.name)) for field in dataclasses.fields(settings))
    return {field.name: as_text(value) for field, value in values if value != field.default}


def as_text(value: object) -> str:
    """As it is typed in a key."""
    if isinstance(value, Sequence) and not isinstance(value, str):
        return f"[{','.join(map(as_text, value))}]"
    if isinstance(value, Real):
        return f"{float(value):g}"
    return str(getattr(value, "label", value))
