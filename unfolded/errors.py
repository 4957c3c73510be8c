"""The error and the warning that the package raises on purpose, and the checks that most constructors share."""

import math
import re
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class UnfoldedError(ValueError):
    """Bad input. The message is one line that names the cause and the fix."""


class UnfoldedWarning(UserWarning):
    """The result is valid but may not be what the user expects."""


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch raises a plain RuntimeError on the CPU. Its class for a GPU goes by name, so that it is not imported."""
    plain = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    return plain or isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"


def check_name(kind: str, name: object, known: Collection[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise UnfoldedError(f"unknown {kind} {name!r}: choose one of {', '.join(known)}")


def find_name(name: object, known: Collection[str]) -> str | None:
    """The known name that `name` spells in any case and with any separators, as TDL-C does tdl_c."""
    if not isinstance(name, str):
        return None
    found = [name] if name in known else [other for other in known if _folded(other) == _folded(name)]
    return found[0] if len(found) == 1 else None


def known_name(kind: str, name: object, known: Collection[str]) -> str:
    """`find_name`, for a name that must be known."""
    found = find_name(name, known)
    check_name(kind, found or name, known)
    return str(found)


def spelt(value: Any, known: Collection[str]) -> Any:
    """`find_name`, for a value that may also be something else, such as a matrix. That is left as it is."""
    return find_name(value, known) or value


def _folded(name: str) -> str:
    return re.sub(r"(?<!\d)_|_(?!\d)", "", re.sub(r"[-_. ]+", "_", name.casefold()))  # 1_4 is not 14


def check_switch(key: str, value: object) -> None:
    if value not in (True, False):
        raise UnfoldedError(f"{key} must be true or false, not {value!r}")


def check_count(key: str, value: object, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UnfoldedError(f"{key} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise UnfoldedError(f"{key} must be at most {most}, not {value!r}")


def check_number(key: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise UnfoldedError(f"{key} must be a finite number, not {value!r}")
    if not low <= float(value) <= high:
        raise UnfoldedError(f"{key} must be from {low:g} to {high:g}, not {value!r}")
