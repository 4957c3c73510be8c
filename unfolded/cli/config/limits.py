"""The limits of `unfolded.config_size` on what Hydra expands: typed values, sweeps, defaults lists and interpolations.

Hydra and OmegaConf have no limit and no hook for one. So their recursive functions are wrapped while a command runs,
which also covers what they expand before a job starts, or for `--cfg job --resolve`.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, partialmethod
from itertools import islice
from typing import Any

from hydra._internal import defaults_list
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import Container, Node, OmegaConf, _utils
from omegaconf.errors import InterpolationResolutionError

from unfolded.config_size import BoundedLoader, Size, TooLargeError, bracket_depth

MOST_JOBS = 10_000
INCLUSION = 100  # values that a file counts as at least, when it is included once more


def check_overrides(words: Sequence[str]) -> None:
    """Before Hydra parses them, which it does slowly and by recursion."""
    size = Size("the command line")
    for word in words:
        key, _, value = word.partition("=")
        size.check_depth(1 + key.count(".") + bracket_depth(value))
        size.count(value.count(","))
        size.add(value)


def check_sweep(words: Sequence[str]) -> None:
    """Before Hydra lists every combination. Of two words with one key, the later counts."""
    check_overrides(words)
    counts = {}
    for word in OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(list(words)):
        values: Any = word.value()
        if word.is_discrete_sweep():  # a shuffled range would be listed whole
            values = values.range() if word.is_range_sweep() else word.sweep_iterator()
        counts[word.get_key_element()] = len([*islice(values, MOST_JOBS + 1)]) if word.is_discrete_sweep() else 1
    if math.prod(counts.values()) > MOST_JOBS:
        raise TooLargeError(f"the sweep has more than {MOST_JOBS:,} jobs: take fewer values, or split it")


@contextmanager
def bounded_expansion() -> Iterator[None]:
    meter = _Meter()
    wrappers = (
        (defaults_list, "_create_defaults_tree_impl", lambda own: partial(meter.include, own)),
        (Container, "resolve_parse_tree", lambda own: partialmethod(partial(meter.follow, own))),
        # What OmegaConf reads by itself: the files on hydra.searchpath, and the text of oc.create.
        (_utils, "get_yaml_loader", lambda own: lambda: type("Loader", (own(), BoundedLoader), {})),
    )
    originals = [getattr(owner, name) for owner, name, _ in wrappers]
    try:
        for (owner, name, wrap), own in zip(wrappers, originals, strict=True):
            setattr(owner, name, wrap(own))
        yield
    finally:
        for (owner, name, _), own in zip(wrappers, originals, strict=True):
            setattr(owner, name, own)


class _Meter:
    """Counts from the start of each composition, so that each job of a sweep has the whole allowance."""

    def __init__(self) -> None:
        self.size = Size("the config")
        self.included: set[str] = set()

    def include(self, expand: Callable[..., Any], *, repo: Any, root: Any, **options: Any) -> Any:
        """One entry of a defaults list, with those of its own."""
        entry = root.node
        if entry.is_virtual() and not self.size.level:
            self.size, self.included = Size("the config"), set()
        with self.size.deeper():
            tree = expand(repo=repo, root=root, **options)
        if not entry.is_virtual() and entry.get_name() and (file := repo.load_config(path := entry.get_config_path())):
            again = path in self.included
            self.included.add(path)
            self.size.count(INCLUSION * again, again)
            placed = Size(path)  # as deep as its package puts it, and not as deep as it is included
            with placed.deeper(len(re.findall(r"[^.]+", entry.get_final_package()))):
                placed.add(OmegaConf.to_container(file.config))
            self.size.count(placed.values, again)
        return tree

    def follow(
        self, resolve: Callable[..., Any], config: Container, parse_tree: Any, node: Node, **options: Any
    ) -> Any:
        """One interpolation, with those in what it stands for."""
        try:
            with self.size.deeper():
                self.size.add(node._value())
                result = resolve(config, parse_tree, node, **options)
                self._add(result._value() if isinstance(result, Node) and not OmegaConf.is_config(result) else result)
        except TooLargeError as error:  # OmegaConf adds the key to an error of this class, and garbles any other
            raise InterpolationResolutionError(str(error)) from error
        return result

    def _add(self, value: Any) -> None:
        if not OmegaConf.is_config(value):
            self.size.add(value, repeated=True)
            return
        written: Any = OmegaConf.to_container(value)
        self.size.add(written, repeated=True)
        for key, item in written.items() if isinstance(written, dict) else enumerate(written or ()):
            if "${" in str(item):
                with self.size.deeper():
                    inner = value[key]  # an interpolation counts itself
                    if not isinstance(item, str):
                        self._add(inner)
