"""How large a config may be, and a YAML loader that stops there. Ten lines of aliases can stand for 10⁹ values."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

import yaml

from unfolded.errors import UnfoldedError

MOST_LEVELS, MOST_VALUES, MOST_REPEATED, MOST_BYTES = 32, 100_000, 20_000, 4_000_000
CHARACTERS = 100  # of text count as one more value
REFERENCE = 20  # values that an interpolation counts as, since it takes as long to follow


class TooLargeError(UnfoldedError):
    """A config is beyond a limit."""


class Size:
    """A running count of a config's values, which refuses as soon as it passes a limit."""

    def __init__(self, name: object) -> None:
        self.name, self.level, self.values, self.repeated = name, 0, 0, 0

    @contextmanager
    def deeper(self, levels: int = 1) -> Iterator[None]:
        self.check_depth(levels)
        self.level += levels
        try:
            yield
        finally:
            self.level -= levels

    def check_depth(self, levels: int) -> None:
        if self.level + levels > MOST_LEVELS:
            raise TooLargeError(
                f"{self.name} nests more than {MOST_LEVELS} levels deep: flatten it, and let no part contain itself"
            )

    def count(self, values: int, repeated: bool = False) -> None:
        self.values, self.repeated = self.values + values, self.repeated + values * repeated
        if self.repeated > MOST_REPEATED:
            raise TooLargeError(
                f"{self.name} repeats more than {MOST_REPEATED:,} values by aliases, interpolations or defaults: "
                "refer to fewer, or write them out"
            )
        if self.values > MOST_VALUES:
            raise TooLargeError(f"{self.name} has more than {MOST_VALUES:,} values: shorten its lists")

    def add(self, value: Any, repeated: bool = False) -> None:
        """Count plain data or a YAML node, with all the keys and values that it holds."""
        content = value.value if isinstance(value, yaml.Node) else value
        self.count(1, repeated)
        if isinstance(value, yaml.MappingNode | dict):
            for key, item in content.items() if isinstance(content, dict) else content:
                with self.deeper(_levels(key)):
                    self.add(key, repeated)
                    self.add(item, repeated)
        elif isinstance(content, list):
            for item in content:
                with self.deeper():
                    self.add(item, repeated)
        elif isinstance(content, str):
            self.count(len(content) // CHARACTERS, repeated)
            if references := content.count("${"):
                self.check_depth(bracket_depth(content))
                self.count(REFERENCE * references, repeated=True)


def bracket_depth(text: str) -> int:
    return max(accumulate(1 if mark in "[{(" else -1 for mark in re.findall(r"[][{}()]", text)), default=0)


def _levels(key: Any) -> int:
    """A key such as frame.symbols stands for nested groups."""
    name = getattr(key, "value", key)
    return 1 + (name.count(".") if isinstance(name, str) else 0)


class BoundedLoader(yaml.SafeLoader):
    """Counts each node as it is read, and each alias as what it stands for. `name` is that in the messages."""

    def __init__(self, stream: Any, name: object = None) -> None:
        super().__init__(stream)
        self.size = Size(name or getattr(stream, "name", "a config"))
        if isinstance(stream, str | bytes) and len(stream) > MOST_VALUES and hasattr(yaml, "CSafeLoader"):
            _count_quickly(stream, Size(self.size.name))

    def compose_node(self, parent: Any, index: Any) -> Any:
        alias = self.check_event(yaml.AliasEvent)
        with self.size.deeper(0 if parent is None else _levels(index)):
            node = super().compose_node(parent, index)
            if alias and node.end_mark is None:  # it is still being read, so it holds this alias
                self.size.check_depth(MOST_LEVELS + 1)
            if alias or isinstance(node, yaml.ScalarNode):
                self.size.add(node, alias)
            else:
                self.size.count(1)
        return node


def _count_quickly(text: str | bytes, size: Size) -> None:
    """By libyaml, since Python's parser takes seconds to reach the limit. Only that one reports faults of syntax."""
    with suppress(yaml.YAMLError):
        for event in yaml.parse(text, yaml.CSafeLoader):
            size.check_depth(0 if isinstance(event, yaml.NodeEvent) else -1)
            size.level += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            size.count(isinstance(event, yaml.NodeEvent))


def config_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise TooLargeError(f"{path} is larger than the {MOST_BYTES / 1e6:g} MB that a config may have: shorten it")
    return data


def load_yaml(text: str | bytes, name: object) -> Any:
    """`yaml.safe_load` within the limits."""
    return BoundedLoader(text, name).get_single_data()
