"""The running job's config, checked: where each key was set, and the values chosen for keys left null or auto."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.cli.config.files import GLOBAL, ConfigFile, packaged_files
from unfolded.cli.config.keys import GROUPS, PARTS, PRESETS, Config, as_list, leaves
from unfolded.cli.config.library import Library
from unfolded.cli.config.names import DETECTORS, canonical, known
from unfolded.cli.config.record import as_record
from unfolded.cli.config.values import tidied
from unfolded.errors import UnfoldedError, UnfoldedWarning, check_name, spelt

OPEN_GROUPS = ("waveform", "channel", "receiver")  # their keys are checked by what they build
TYPED = "the command line"


class Request:
    """A composed config, checked.

    Attributes:
        config: plain data, with each value in its canonical spelling.
        defaults: the verb's config when nothing is set.
        choices: the name of the file that was chosen from each group.
        origins: for each key that was set, the file that set it, or `TYPED`.
        details: further entries for the `ran` section of the saved config.
    """

    def __init__(self, composed: DictConfig) -> None:
        self.library, self._composed = Library.current(), composed
        self._own_files: dict[str, Config] = {}
        self._values: dict[str, dict[tuple[str, ...], Any]] = {}
        self.details: Config = {}
        chosen = HydraConfig.get().runtime.choices
        self.choices = {group: name for group in GROUPS if (name := self.library.option(group, chosen.get(group)))}
        self._presets = {group: file for group in PRESETS if (file := self.library.file(group, chosen.get(group)))}
        for file in self._presets.values():
            if file.package is None:
                raise UnfoldedError(f"{file.path} lacks its header: make `# @package {GLOBAL}` its first line")
        self.origins = self._origins()
        self.defaults = (_composed if self.library.replaces_packaged() else _packaged_defaults)(composed.verb)
        config = cast(Config, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
        self._check_keys(config, self.defaults)
        self.config = canonical(tidied(config, self.defaults), self.defaults)
        for group in (group for group in PARTS if group in config):
            self._settle_names(group)
        for entry in as_list(self.config.get("pilots")):
            if isinstance(entry, dict) and entry.get("receivers") is not None:
                entry["receivers"] = _each(partial(self.label, "receiver"), entry["receivers"])
        self._check_standard()

    def option(self, group: str, name: object) -> Config:
        """One file of a group, as if it had been chosen."""
        file, config_path = self.library.file(group, name), f"{group}/{self.library.option(group, name) or name}"
        if file is None:  # it may still come from a plugin of Hydra's
            check_name(group, name, GlobalHydra.instance().config_loader().get_group_options(group))
        if file is None or "defaults" in file.content or file.package is not None:
            content = _composed(config_path).get(group, {})
        else:  # there is nothing to compose, and Hydra would take 0.1 s
            content = file.content
        if "${" in str(content):
            whole = OmegaConf.create(cast(Config, OmegaConf.to_container(self._composed)) | {group: content})
            content = cast(Config, OmegaConf.to_container(whole[group], resolve=True))
        content = canonical(tidied(content, self.defaults, f"{group}."), self.defaults, group)
        if file is None or not file.packaged:
            self._own_files[config_path] = content
        return dict(content)

    def label(self, group: str, name: object) -> str:
        """A name spelt as its file is. A receiver's may end in +DETECTOR."""
        (base, plus, detector), chosen = str(name).rpartition("+"), self.config[group]["name"]
        if (own := self.library.option(group, name)) or group != "receiver" or not plus or name == chosen:
            return own or str(name)
        return f"{self.library.option(group, base) or base}+{spelt(detector, known(DETECTORS))}"

    def is_users(self, group: str, name: object) -> bool:
        file = self.library.file(group, name)
        return file is not None and not file.packaged

    def note(self, key: str, value: Any | Callable[[], Any], *labels: str) -> None:
        """Record a key's value for the waveform and receiver in `labels`. A function is called at saving time."""
        self._values.setdefault(key, {})[labels] = value

    def record(self, config: Config) -> Config:
        """What is saved as config.yaml."""
        values = {key: _merged(by_label) for key, by_label in self._values.items()}
        ran = self.details | {
            "groups": self.choices,
            "set": sorted(key for key in self.origins if key.startswith(("waveform.", "receiver."))),
            "files": self._own_files,
            "folder": str(Path.cwd()),
        }
        filled = {key: value for key, value in values.items() if value is not None}
        return as_record(config, filled, {key: value for key, value in ran.items() if value})

    def _origins(self) -> dict[str, str]:
        settings = HydraConfig.get()
        typed = {override.partition("=")[0].lstrip("+"): TYPED for override in settings.overrides.task}
        origins: dict[str, str] = {}
        for file in self._global_files():
            keys = [key for key, _ in leaves(file.content) if key != "defaults" and not key.startswith("hydra.")]
            if "waveforms" not in typed and str(file.path) != self.library.record:  # a typed `waveforms` wins
                keys += [group for group in file.choices("override") if group in GROUPS]
            origins |= dict.fromkeys(keys, str(file.path))
        return origins | typed

    def _global_files(self) -> list[ConfigFile]:
        """The files that set keys as the command line does: presets, and whatever else a user has made global."""
        if len(self.library.folders) == 1 and self.library.record is None:
            return list(self._presets.values())
        settings, loader = HydraConfig.get(), GlobalHydra.instance().config_loader()
        overrides = [*settings.overrides.hydra, *settings.overrides.task]
        entries = loader.compute_defaults_list(settings.job.config_name, overrides, RunMode.RUN).defaults
        names = [entry.config_path for entry in entries if not entry.package]
        return [file for name in names if name not in packaged_files("") and (file := self.library.file_at(name))]

    def _check_keys(self, given: Config, defaults: Config, prefix: str = "") -> None:
        """Refuse keys that `+key=` or a file slipped past Hydra, and switches that are not bool."""
        for key in defaults.keys() - given.keys():
            raise UnfoldedError(f"{prefix}{key} cannot be removed: set it instead")
        for key, value in given.items():
            name = f"{prefix}{key}"
            if key not in defaults:
                raise self._unknown(name)
            if isinstance(defaults[key], bool) and not isinstance(value, bool):
                raise UnfoldedError(f"{name}{self._place(name)} must be true or false, not {value!r}")
            if isinstance(defaults[key], dict) and name != "logger":  # which is checked as it is built
                if not isinstance(value, dict):
                    raise UnfoldedError(f"{name}{self._place(name)} is a group of keys: set them as {name}.KEY=VALUE")
                if name not in OPEN_GROUPS:
                    self._check_keys(value, defaults[key], f"{name}.")

    def _unknown(self, key: str) -> UnfoldedError:
        verb = self._composed.verb
        return UnfoldedError(f"unknown key '{key}'{self._place(key)}: `unfolded {verb} --help` lists the keys")

    def _place(self, key: str) -> str:
        origin = next((origin for name, origin in self.origins.items() if f"{name}.".startswith(f"{key}.")), TYPED)
        return "" if origin == TYPED else f" in {origin}"

    def _settle_names(self, group: str) -> None:
        """Spell the group's names as its files do, and check its label."""
        keys, choice = self.config[group], self.choices.get(group)
        if keys.get("name") is None and (choice or "name" not in keys):
            raise UnfoldedError(f"{group}.name cannot be empty: choose with {group}=NAME")
        if keys["name"] is not None:
            keys["name"] = self.library.option(group, keys["name"]) or str(keys["name"])
            self._check_label(group, keys, choice)
        if self.config.get(f"{group}s") is not None:
            names = [self.label(group, name) for name in as_list(self.config[f"{group}s"])]
            names = [keys["name"] if name == choice else name for name in names]
            self.config[f"{group}s"] = names if isinstance(self.config[f"{group}s"], list) else names[0]

    def _check_label(self, group: str, keys: Config, choice: str | None) -> None:
        """Refuse a `name` that is a file's if the keys build something else, and warn of one that is no file's."""
        name, chosen = keys["name"], self.option(group, choice) if choice else {}
        if self.library.option(group, name):
            named = chosen if name == choice else self.option(group, name)
            kinds = ("_target_", "preset", *["file"] * (group == "channel" and "file" not in named))
            if any(keys.get(key) != named.get(key) for key in kinds):
                raise UnfoldedError(
                    f"the {group} that these keys build is not {name}, but would be labelled so: "
                    f"choose it with {group}=NAME alone, or give it a label of its own with {group}.name=LABEL"
                )
        elif name != chosen.get("name", name) and choice not in ("custom", "file"):  # these two ask for a label
            built = keys.get("_target_", keys.get("preset", name))
            if built in (chosen.get("_target_"), chosen.get("preset")):
                message = f"{group}.name={name} is only a label: the {group} that runs is {choice}"
                warnings.warn(message, UnfoldedWarning, stacklevel=1)

    def _check_standard(self) -> None:
        """A standard gives the sizes of one waveform, so refuse to run another under it."""
        file = self._presets.get("standard")
        own = self.library.option("waveform", file.choices().get("waveform")) if file else None
        names = {self.choices.get("waveform"), *as_list(self.config.get("waveforms"))}
        if own and not names <= {own, *[self.config["waveform"]["name"]] * (self.choices.get("waveform") == own)}:
            raise UnfoldedError(
                f"standard={self.choices['standard']} is an {own.upper()} frame: "
                "for another waveform, set the sizes by their keys"
            )


def _each(change: Callable[[Any], Any], value: Any) -> Any:
    return [*map(change, value)] if isinstance(value, list) else change(value)


def _composed(config_path: str) -> Config:
    return cast(Config, OmegaConf.to_container(hydra.compose(config_path)))


_packaged_defaults = cache(_composed)  # composing takes longer than a small job of a sweep


def _merged(by_label: dict[tuple[str, ...], Any]) -> Any:
    """One value if all agree, else one for each label."""
    values = {labels: value() if callable(value) else value for labels, value in by_label.items()}
    first = next(iter(values.values()))
    if all(value == first for value in values.values()):
        return first
    nested = {
        label: _merged({labels[1:]: value for labels, value in values.items() if labels[:1] == (label,)})
        for label in dict.fromkeys(labels[0] for labels in values if labels)
    }
    alike = next(iter(nested.values()))
    return alike if all(value == alike for value in nested.values()) else nested
