"""Writes out what a user's config file abbreviates or leaves out, so that Hydra can compose it."""

from __future__ import annotations

from typing import Any, Protocol

from unfolded.cli.config.files import GLOBAL, ConfigFile, find_stem, packaged_files
from unfolded.cli.config.keys import GROUPS, PARTS, PRESETS, Config, assign, leaves, lookup
from unfolded.errors import UnfoldedError


class Library(Protocol):
    """Finds config files by their group and name."""

    def option(self, group: str, name: object) -> str | None: ...
    def file(self, group: str, name: object) -> ConfigFile | None: ...


def expanded(file: ConfigFile, group: str, library: Library) -> ConfigFile:
    """A user's file in the folder `group`, or with the group "" at the top level."""
    if not group and (stem := find_stem(file.path.stem, packaged_files(""))):
        if missing := [key for key in packaged_files("")[stem] if key not in file.content]:
            raise UnfoldedError(
                f"{file.path} would replace the packaged {stem}.yaml, but lacks {missing[0]}: "
                "move it to experiment/NAME.yaml, and choose it with experiment=NAME"
            )
        return file
    if not group or group in PRESETS or file.package == GLOBAL:
        return with_choices(ConfigFile(file.path, _nested(file), file.package), group, library)
    return _completed(file, group, library) if group in PARTS and file.package in (None, group) else file


def with_choices(file: ConfigFile, own_group: str, library: Library) -> ConfigFile:
    """`channel: vehb` and `channel: {name: vehb}` choose from the group, as they do on the command line."""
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
        elif isinstance(value, dict) and library.option(group, value.get("name")):
            name = value.pop("name")
        else:
            continue
        earlier = file.choices().get(group)
        if earlier is None:
            content.setdefault("defaults", []).append({f"override /{group}": name})
        elif library.option(group, earlier) != library.option(group, name):
            raise UnfoldedError(f"{file.path} chooses both {earlier} and {name} as its {group}: keep one")
    return file


def _nested(file: ConfigFile) -> Config:
    """Keys may be written as on the command line, as `frame.symbols: 20` or `+receiver.survivors: 32`."""
    dotted = {key: value for key, value in file.content.items() if {".", "+"} & set(str(key))}
    plain = {key: value for key, value in file.content.items() if key not in dotted}
    for group in GROUPS:
        if isinstance(plain.get(group), str) and any(str(key).lstrip("+").startswith(f"{group}.") for key in dotted):
            plain.setdefault("defaults", []).append({f"override /{group}": plain.pop(group)})
    for key, value in leaves(dotted):
        key = key.lstrip("+")
        parents = (lookup(plain, key.rsplit(".", depth)[0], {}) for depth in range(1, key.count(".") + 1))
        if lookup(plain, key, ...) is not ... or not all(isinstance(parent, dict) for parent in parents):
            raise UnfoldedError(f"{file.path}: duplicate key {key}: keep one")
        assign(plain, key, value)
    return plain


def _completed(file: ConfigFile, group: str, library: Library) -> ConfigFile:
    """A waveform, channel, receiver or code, with its label as `name` and the keys that it left out.

    A file whose `name` is that of a packaged one starts from that one, and is labelled by its own file name.
    """
    content, stem, packaged = file.content, file.path.stem, packaged_files(group)
    if group in content:
        raise UnfoldedError(f"{file.path}: take its keys out from under `{group}:`, as its folder already says so")
    name = content.get("name")
    label = stem if name is None or library.option(group, name) else str(name)
    if "defaults" in content:  # Hydra fills in the rest
        if isinstance(content["defaults"], list) and "_self_" not in content["defaults"]:
            content["defaults"].append("_self_")
        parents = [entry for entry in content["defaults"] or () if library.option(group, entry) not in (None, stem)]
        parent = library.file(group, parents[-1]) if parents else None
        preset = content.get("preset") or find_stem(name, packaged) or (parent and _preset(parent.content))
        inherited = {"preset": preset} if preset and "_target_" not in content else {}
    else:
        inherited = _inherited(file, group, label)
    content = inherited | content | {"name": find_stem(label, packaged) or label}
    if "preset" in inherited:
        content["preset"] = inherited["preset"]
    if group == "code":  # results label a code by its sizes, so its name is always the packaged one
        content["name"] = content.get("preset", content["name"])
    if content.get("preset") == content["name"]:
        del content["preset"]
    return ConfigFile(file.path, content)


def _inherited(file: ConfigFile, group: str, label: str) -> Config:
    """The packaged file that a user's starts from: the one that it names, else the only one that has its keys."""
    content, files = file.content, packaged_files(group)
    target, keys = content.get("_target_"), content.keys() - {"name", "preset"}
    names = (content.get("preset"), content.get("name"), file.path.stem)
    if "preset" in content and not find_stem(content["preset"], files):
        raise UnfoldedError(f"{file.path}: unknown preset {content['preset']!r}: choose one of {', '.join(files)}")
    fitting = [stem for name in names if (stem := find_stem(name, files))][:1]
    if target is not None:
        fitting = [name for name in fitting if files[name].get("_target_") == target]
    elif group != "receiver" and not (fitting and keys <= files[fitting[0]].keys()):
        alike = [name for name, base in files.items() if keys and keys <= base.keys()]
        if not fitting or (group == "channel" and len(alike) == 1):  # as a vehb.yaml with its own paths
            fitting = alike
    if len(fitting) == 1:
        return files[fitting[0]] | {"preset": _preset(files[fitting[0]])}
    if target is None:
        choices = ", ".join(fitting or files)
        raise UnfoldedError(f"{file.path} does not say which {group} {label} is: add `preset:` with one of {choices}")
    return {}


def _preset(content: Config) -> Any:
    return content.get("preset") or content.get("name")
