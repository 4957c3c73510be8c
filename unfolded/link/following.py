"""Keeping up with a frame whose pilots or prototype are being learned."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from unfolded.link.frame import Frame

Class = TypeVar("Class", bound=type)


def rebuilt_before(method: str) -> Callable[[Class], Class]:
    """For a class with no parameters whose constructor, which takes a frame first, works out tables from it.

    The constructor runs again before `method` if the frame's values have changed. No gradient passes through it.
    """

    def decorate(cls: Any) -> Any:
        construct, run = cls.__init__, getattr(cls, method)

        @functools.wraps(construct)
        def constructed(self: Any, frame: Frame, *arguments: Any, **named: Any) -> None:
            if not getattr(frame, "learnable", False):
                construct(self, frame, *arguments, **named)
                return
            with torch.inference_mode(False), torch.no_grad():
                construct(self, frame, *arguments, **named)
            self._recipe = frame.fingerprint(), frame, arguments, named

        @functools.wraps(run)
        def current(self: Any, *inputs: Any, **options: Any) -> Any:
            if self._recipe is not None:
                fingerprint, frame, arguments, named = self._recipe
                if fingerprint != frame.fingerprint():
                    vars(self).pop("_tables", None)
                    constructed(self, frame, *arguments, **named)
            return run(self, *inputs, **options)

        cls.__init__, cls._recipe = constructed, None
        setattr(cls, method, current)
        return cls

    return decorate
