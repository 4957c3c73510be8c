"""Where Hydra finds config files: a saved run's first, then the user's folders, then the packaged ones.

Hydra's own file source would need each name spelt exactly, and each file in UTF-8 and in full.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.cli.config.files import GLOBAL, ConfigFile, config_folder, files_in, find_stem, read_yaml
from unfolded.cli.config.keys import GROUPS, PRESETS
from unfolded.cli.config.limits import bounded_expansion
from unfolded.cli.config.record import as_config
from unfolded.cli.config.shorthand import expanded, with_choices
from unfolded.config_size import Size
from unfolded.errors import UnfoldedError


class Library(ConfigSource):
    """A config source in which a name matches in any case and with any separators, as TDL-C does tdl_c.

    Attributes:
        folders: the user's config folders, and last the packaged one.
        record: the config.yaml of a run that is run again.
    """

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        folders, self.record = json.loads(self.path)
        self.folders = [*map(Path, folders), config_folder()]
        self._saved = {} if self.record is None else as_config(Path(self.record))
        self._parents = Size("the config")  # a user's file is written out with those that it starts from

    @classmethod
    def of(cls, folders: Sequence[str] = (), record: str | None = None) -> Library:
        """The arguments go into the source's path, which also reaches jobs that a launcher runs elsewhere."""
        return cls("main", f"{cls.scheme()}://{json.dumps([folders, record])}")

    @classmethod
    def current(cls) -> Library:
        """That of the running job."""
        sources = GlobalHydra.instance().config_loader().get_sources()
        return next((source for source in sources if isinstance(source, cls)), cls.of())

    @contextmanager
    def serving(self) -> Iterator[None]:
        """A Hydra that starts in this block takes its configs from this library."""
        for plugin in (Library, _SearchPath):
            Plugins.instance().register(plugin)
        _SearchPath.path = self.full_path()
        try:
            with bounded_expansion():
                yield
        finally:
            _SearchPath.path = None

    def option(self, group: str, name: object) -> str | None:
        """The file's own spelling of a name, or None if the group has no such file."""
        return self._find(group, name)[0]

    def file(self, group: str, name: object) -> ConfigFile | None:
        """A file of a group, or with the group "" a top-level one. A user's shorthand is written out."""
        stem, path = self._find(group, name)
        if stem is None:
            return None
        if path is None:
            saved = ConfigFile(Path(self.record), copy.deepcopy(self._saved[group][stem]))
            return saved if group else with_choices(saved, group, self)
        file = ConfigFile(path, *read_yaml(path))
        with self._parents.deeper():
            return file if file.packaged else expanded(file, group, self)

    def file_at(self, config_path: str) -> ConfigFile | None:
        """By Hydra's name for it, as `channel/vehb`."""
        group, _, name = config_path.rpartition("/")
        return self.file(group, name)

    def replaces_packaged(self) -> bool:
        """Whether any file takes the place of one that a verb may start from."""
        places = (self._places(group) for group in ("", "logger", *GROUPS))
        return any(find_stem(name, packaged) for *own, packaged in places for names in own for name in names)

    def _places(self, group: str) -> Sequence[Mapping[str, Path | None]]:
        """The group's files by name, for each place in order of precedence. A saved run's have no path."""
        saved: Mapping[str, Path | None] = dict.fromkeys(self._saved.get(group, ()))
        return [saved, *(files_in(folder / group) for folder in self.folders)]

    def _find(self, group: str, name: object) -> tuple[str | None, Path | None]:
        for paths in self._places(group):
            if stem := find_stem(name, paths):
                return stem, paths[stem]
        return None, None

    # The rest is Hydra's interface.

    @staticmethod
    def scheme() -> str:
        return "unfolded"

    def available(self) -> bool:
        return True

    def load_config(self, config_path: str) -> ConfigResult:
        if (file := self.file_at(config_path)) is None:
            raise ConfigLoadError(f"Config not found: {config_path}")
        try:
            config = OmegaConf.create(file.content)
        except OmegaConfBaseException as error:
            raise UnfoldedError(f"{file.path}: {' '.join(str(error).splitlines()[:2])}") from error
        # A preset without its header is composed as if it had one, so that the job can say what it lacks.
        package = file.package or (GLOBAL if config_path.partition("/")[0] in PRESETS else None)
        return ConfigResult(self.provider, str(file.path), config, {"package": package})

    def is_group(self, config_path: str) -> bool:
        return any((folder / config_path).is_dir() for folder in self.folders)

    def is_config(self, config_path: str) -> bool:
        group, _, name = config_path.rpartition("/")
        return self.option(group, name) is not None

    def list(self, config_path: str, results_filter: ObjectType | None = ObjectType.CONFIG) -> list[str]:
        configs = {name for names in self._places(config_path) for name in names}
        inside = (path for folder in self.folders for path in (folder / config_path).glob("*") if path.is_dir())
        groups = {path.name for path in inside if not path.name.startswith((".", "__"))}
        return sorted({ObjectType.CONFIG: configs, ObjectType.GROUP: groups, None: configs | groups}[results_filter])


class _SearchPath(SearchPathPlugin):
    path: ClassVar[str | None] = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.path is not None:
            entries = search_path.get_path()  # Hydra has put the calling package here
            entries[:] = [entry for entry in entries if entry.provider != "main"]
            search_path.append("main", self.path)
