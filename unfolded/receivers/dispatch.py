"""`ALS(model="net")` and `ALS(model="adaptive")`, which hand over to the network's own classes."""

from functools import cache
from typing import Any

NETWORKS: dict[str, Any] = {}  # by model. They derive from `ALS`, so they enter themselves


def build_network(receiver: Any, model: str, *arguments: Any, **options: Any) -> None:
    """Make an `ALS` that is being constructed a network. A user's subclass of `ALS` keeps its own methods on top."""
    receiver.__class__ = _class_of(receiver.__class__, model)
    NETWORKS[model].__init__(receiver, *arguments, **options)


@cache
def _class_of(own: type, model: str) -> type:
    if issubclass(NETWORKS[model], own):  # `ALS` itself
        return NETWORKS[model]

    def reduce(receiver: Any, _: int) -> tuple[Any, ...]:  # pickle cannot find this class by its name
        return _blank, (own, model), receiver.__getstate__()

    return type(own.__name__, (own, NETWORKS[model]), {"__module__": own.__module__, "__reduce_ex__": reduce})


def _blank(own: type, model: str) -> Any:
    return object.__new__(_class_of(own, model))
