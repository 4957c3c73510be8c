"""Config files, read in any encoding and so that a value means what it means on the command line."""

import codecs
import copy
import json
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import yaml

from unfolded.cli.config.keys import PATH_KEYS, Config
from unfolded.config_size import BoundedLoader, config_bytes
from unfolded.errors import UnfoldedError, UnfoldedWarning, find_name

GLOBAL = "_global_"
TAG = "tag:yaml.org,2002:"
DIGITS = "[0-9][0-9_]*"
WHOLE = r"[-+]?(0|[1-9][0-9_]*|0x[0-9a-fA-F]+)$"
REAL = rf"[-+]?(({DIGITS}\.[0-9_]*|\.{DIGITS})([eE][-+]?[0-9]+)?|{DIGITS}[eE][-+]?[0-9]+|\.(inf|Inf|INF|nan|NaN|NAN))$"
PASTED = str.maketrans({"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\x1a": None})
PATH_NAMES = {key.rpartition(".")[2] for key in PATH_KEYS} | set(PATH_KEYS)


@dataclass(frozen=True)
class ConfigFile:
    """`package` is what its `# @package` header names."""

    path: Path
    content: Config
    package: str | None = None

    @property
    def packaged(self) -> bool:
        return self.path.is_relative_to(config_folder())

    def choices(self, keyword: str = "") -> dict[str, Any]:
        """The option that its defaults list picks for each group, in the entries that begin with `keyword`."""
        entries = [entry for entry in self.content.get("defaults") or () if isinstance(entry, dict)]
        pairs = [(str(key), name) for entry in entries for key, name in entry.items()]
        return {key.split()[-1].lstrip("/"): name for key, name in pairs if key.startswith(keyword)}


@cache
def config_folder() -> Path:
    """conf/ lies inside the installed package, and beside it in a clone."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@cache
def packaged_files(group: str) -> dict[str, Config]:
    """The keys of each packaged file of a group, by name. Do not change them."""
    return {stem: read_yaml(path)[0] for stem, path in sorted(files_in(config_folder() / group).items())}


def files_in(folder: Path) -> dict[str, Path]:
    """By name. Where there are both, NAME.yaml wins over NAME.yml."""
    paths = sorted(folder.iterdir(), reverse=True) if folder.is_dir() else []
    return {path.stem: path for path in paths if path.suffix.lower() in (".yaml", ".yml") and path.is_file()}


def find_stem(name: object, stems: Collection[str]) -> str | None:
    """`find_name`, for a name that may end in its file's suffix."""
    return find_name(name.removesuffix(".yaml").removesuffix(".yml") if isinstance(name, str) else None, stems)


class _Loader(BoundedLoader):
    """Reads numbers as the command line does. In YAML 1.1, 5:5:30 is 18330, 010 is 8, and 1e4 is text."""


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.removeprefix(TAG) not in ("int", "float", "timestamp")]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(f"{TAG}int", re.compile(WHOLE), list("-+0123456789"))
_Loader.add_implicit_resolver(f"{TAG}float", re.compile(REAL), list("-+0123456789."))


def read_yaml(path: Path) -> tuple[Config, str | None]:
    """A file's keys, and what its `# @package` header names."""
    text, guessed = _decode(config_bytes(path))
    content = copy.deepcopy(_parse(text, str(path)))
    if guessed and not str(content).isascii():
        message = f"{path} is not UTF-8, and was read as Windows-1252: if a name looks wrong, save it as UTF-8"
        warnings.warn(message, UnfoldedWarning, stacklevel=1)
    opening = re.match(r"(?:[ \t]*(?:#.*|---.*)?\n)*", text + "\n")
    header = re.search(r"^[ \t]*#\s*@package[ \t]+(\S+)", opening[0] if opening else "", re.M)
    return content, header[1] if header else None


def _decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    try:
        text, guessed = data.decode(json.detect_encoding(data)), False  # YAML has the encodings of JSON
    except UnicodeDecodeError:
        text, guessed = "".join(map(_decode_line, data.removeprefix(codecs.BOM_UTF8).splitlines(True))), True
    return re.sub(r"(?<![ \t])[ \t]*(\r\n?|\n|\Z)", "\n", text.translate(PASTED)), guessed


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


@lru_cache(maxsize=256)  # Hydra reads each file several times for one job
def _parse(text: str, path: str) -> Config:
    try:
        loader = _Loader(text, path)
        root = loader.get_single_node()
        _prepare(root, path)
        content = None if root is None else loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = "" if mark is None else f", line {mark.line + 1}"
        if "'\\t'" in str(error.problem):
            raise UnfoldedError(f"{path}{line}: YAML allows no tab here: use spaces") from error
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise UnfoldedError(f"{path}{line} is not valid YAML: {cause}") from error
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, UnfoldedError):
            raise
        raise UnfoldedError(f"{path} is not YAML text: {str(error).splitlines()[0]}") from error
    if content is not None and not isinstance(content, dict):
        raise UnfoldedError(f"{path} must hold lines of `key: value`, with a space after the colon")
    return content or {}


def _prepare(node: Any, path: str, names_file: bool = False) -> None:
    """Refuse a key that is there twice, and keep file names such as 1.10 as text."""
    if isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, value in node.value:
            name, line = str(key.value), key.start_mark.line + 1
            if name in lines:
                raise UnfoldedError(f"{path}, line {line}: duplicate key {name}, as in line {lines[name]}: keep one")
            lines[name] = line
            _prepare(value, path, name in PATH_NAMES)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _prepare(item, path, names_file)
    elif names_file and node.tag in (f"{TAG}int", f"{TAG}float"):
        node.tag = f"{TAG}str"
