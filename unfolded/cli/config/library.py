"""The config files that a command can name: a saved run's first, then the user's, then the packaged ones."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded.cli.config.keys import GROUPS, PARTS, PRESETS, Config, assign, leaves, lookup
from unfolded.cli.config.record import as_config
from unfolded.cli.config.yaml_files import read_yaml
from unfolded.errors import UnfoldedError, find_name

GLOBAL = "_global_"
SUFFIXES = (".yaml", ".yml")


def config_folder() -> Path:
    """conf/ lies inside the installed package, and beside it in a clone."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@dataclass(frozen=True)
class ConfigFile:
    path: Path
    content: Config
    package: str | None = None

    @property
    def packaged(self) -> bool:
        return self.path.is_relative_to(config_folder())

    def choices(self) -> dict[str, Any]:
        """The option that its defaults list picks for each group."""
        entries = [entry for entry in self.content.get("defaults") or () if isinstance(entry, dict)]
        return {str(key).split()[-1].lstrip("/"): name for entry in entries for key, name in entry.items()}


class Library:
    """Files are named as Hydra names them, as `channel/vehb`, but in any case and with any separators.

    Args:
        folders: the user's config folders.
        record: the config.yaml of a run that is run again.
    """

    def __init__(self, folders: Sequence[str] = (), record: str | None = None) -> None:
        self.folders, self.record = [*map(Path, folders), config_folder()], record
        self.saved: dict[str, Config] = {}
        if record is not None:
            self.saved = as_config(Path(record), lambda name: getattr(Library().load(name), "content", None))

    def options(self, group: str) -> list[str]:
        return sorted({name for shelf in self._shelves(group) for name in shelf})

    def groups(self, parent: str) -> list[str]:
        found = (path for folder in self.folders if (folder / parent).is_dir() for path in (folder / parent).iterdir())
        return sorted({path.name for path in found if path.is_dir() and not path.name.startswith((".", "__"))})

    def option(self, group: str, name: object) -> str | None:
        """The file's own spelling of a name."""
        return self._find(group, name)[0]

    def replaces_packaged(self) -> bool:
        """Whether any file takes the place of one that a verb may start from."""
        shelves = (self._shelves(group) for group in ("", *Library().groups("")))
        return any(find_name(name, packaged) for *own, packaged in shelves for shelf in own for name in shelf)

    def load(self, name: str) -> ConfigFile | None:
        group, _, typed = name.rpartition("/")
        stem, path = self._find(group, typed)
        if stem is None:
            return None
        if path is None:
            saved = ConfigFile(Path(str(self.record)), copy.deepcopy(self.saved[f"{group}/{stem}".lstrip("/")]))
            return saved if group else self._with_choices(saved, group)
        file = ConfigFile(path, *read_yaml(path))
        if file.packaged:
            return file
        if not group and (own := Library().load(stem)):
            return _in_place_of(own, file)
        if not group or group in PRESETS or file.package == GLOBAL:
            return self._with_choices(ConfigFile(path, _nested(file), file.package), group)
        return self._completed(file, group) if group in PARTS and file.package in (None, group) else file

    def _shelves(self, group: str) -> list[dict[str, Path | None]]:
        saved = [name.rpartition("/") for name in self.saved]
        shelves: list[dict[str, Path | None]] = [{stem: None for own, _, stem in saved if own == group}]
        for folder in self.folders:
            paths = sorted((folder / group).iterdir(), reverse=True) if (folder / group).is_dir() else []
            shelves.append({path.stem: path for path in paths if path.suffix.lower() in SUFFIXES and path.is_file()})
        return shelves

    def _find(self, group: str, name: object) -> tuple[str | None, Path | None]:
        if isinstance(name, str):
            for shelf in self._shelves(group):
                if stem := find_name(name.removesuffix(".yaml").removesuffix(".yml"), shelf):
                    return stem, shelf[stem]
        return None, None

    def _with_choices(self, file: ConfigFile, own_group: str) -> ConfigFile:
        """`channel: vehb` and `channel: {name: vehb}` choose from the group, as they do when typed."""
        content = file.content
        if not isinstance(content.get("defaults", []), list):
            raise UnfoldedError(f"{file.path}: defaults must be a list, with lines such as `- override /channel: vehb`")
        for group in (group for group in GROUPS if group != own_group):
            value = content.get(group)
            if isinstance(value, list):
                plural = f": for several, set {group}s" * (group in ("waveform", "receiver"))
                raise UnfoldedError(f"{file.path}: {group} takes one name{plural}")
            if isinstance(value, str):
                name = content.pop(group)
            elif isinstance(value, dict) and self.option(group, value.get("name")):
                name = value.pop("name")
            else:
                continue
            earlier = file.choices().get(group)
            if earlier is None:
                content.setdefault("defaults", []).append({f"override /{group}": name})
            elif self.option(group, earlier) != self.option(group, name):
                raise UnfoldedError(f"{file.path} chooses both {earlier} and {name} as its {group}: keep one")
        return file

    def _completed(self, file: ConfigFile, group: str) -> ConfigFile:
        """A user's waveform, channel, receiver or code, with a label of its own and the keys that it left out.

        A file that bears the `name` of a packaged one starts from that one, and is labelled by its file name.
        """
        content, stem, packaged = file.content, file.path.stem, Library()
        if group in content:
            raise UnfoldedError(f"{file.path}: take its keys out from under `{group}:`, as its folder already says so")
        name = content.get("name")
        label = stem if name is None or self.option(group, name) else str(name)
        if "defaults" in content:  # Hydra fills in the rest
            if isinstance(content["defaults"], list) and "_self_" not in content["defaults"]:
                content["defaults"].append("_self_")
            parents = [entry for entry in content["defaults"] or () if self.option(group, entry) not in (None, stem)]
            parent = self.load(f"{group}/{parents[-1]}") if parents else None
            kind = content.get("preset") or packaged.option(group, name) or (parent and _kind(parent.content))
            inherited = {"preset": kind} if kind and "_target_" not in content else {}
        else:
            inherited = _inherited(file, group, label)
        content = inherited | content | {"name": packaged.option(group, label) or label}
        if "preset" in inherited:
            content["preset"] = inherited["preset"]
        if group == "code":  # its label is its sizes
            content["name"] = content.get("preset", content["name"])
        if content.get("preset") == content["name"]:
            del content["preset"]
        return ConfigFile(file.path, content)


def _kind(content: Config) -> Any:
    return content.get("preset") or content.get("name")


def _inherited(file: ConfigFile, group: str, label: str) -> Config:
    """The packaged file that a user's starts from: the one that it names, else the only one that has its keys."""
    content, packaged = file.content, Library()
    files = {name: base.content for name in packaged.options(group) if (base := packaged.load(f"{group}/{name}"))}
    target, keys = content.get("_target_"), content.keys() - {"name", "preset"}
    names = (content.get("preset"), content.get("name"), file.path.stem)
    if "preset" in content and not packaged.option(group, content["preset"]):
        raise UnfoldedError(f"{file.path}: unknown preset {content['preset']!r}: choose one of {', '.join(files)}")
    fitting = [name for name in (packaged.option(group, name) for name in names) if name][:1]
    if target is not None:
        fitting = [name for name in fitting if files[name].get("_target_") == target]
    elif group != "receiver" and not (fitting and keys <= files[fitting[0]].keys()):
        alike = [name for name, base in files.items() if keys and keys <= base.keys()]
        if not fitting or (group == "channel" and len(alike) == 1):  # as a vehb.yaml with its own paths
            fitting = alike
    if len(fitting) == 1:
        return files[fitting[0]] | {"preset": _kind(files[fitting[0]])}
    if target is None:
        choices = ", ".join(fitting or files)
        raise UnfoldedError(f"{file.path} does not say which {group} {label} is: add `preset:` with one of {choices}")
    return {}


def _nested(file: ConfigFile) -> Config:
    """Keys may be written as they are typed, as `frame.symbols: 20` or `+receiver.survivors: 32`."""
    plain = {key: value for key, value in file.content.items() if not {".", "+"} & set(str(key))}
    for group in GROUPS:
        if isinstance(plain.get(group), str) and any(
            str(key).lstrip("+").startswith(f"{group}.") for key in file.content
        ):
            plain.setdefault("defaults", []).append({f"override /{group}": plain.pop(group)})
    for key, value in leaves({key: value for key, value in file.content.items() if {".", "+"} & set(str(key))}):
        key = key.lstrip("+")
        parents = (lookup(plain, key.rsplit(".", depth)[0], {}) for depth in range(1, key.count(".") + 1))
        if lookup(plain, key, ...) is not ... or not all(isinstance(parent, dict) for parent in parents):
            raise UnfoldedError(f"{file.path}: duplicate key {key}: keep one")
        assign(plain, key, value)
    return plain


def _in_place_of(packaged: ConfigFile, file: ConfigFile) -> ConfigFile:
    """An edited copy of a file such as evaluate.yaml takes its place, but only whole."""
    missing = [key for key in packaged.content if key not in file.content]
    if missing:
        raise UnfoldedError(
            f"{file.path} would replace the packaged {packaged.path.name}, but lacks {missing[0]}: "
            "move it to experiment/NAME.yaml, and choose it with experiment=NAME"
        )
    return file
