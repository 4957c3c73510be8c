"""The library of config files as a source of Hydra's."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.cli.config.keys import PRESETS
from unfolded.cli.config.library import GLOBAL, Library
from unfolded.errors import UnfoldedError


class LibrarySource(ConfigSource):
    """Its path holds the arguments of `Library`, so that it reaches the jobs that a launcher runs elsewhere."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        self.library = Library(*json.loads(self.path))

    @staticmethod
    def scheme() -> str:
        return "unfolded"

    def available(self) -> bool:
        return True

    def load_config(self, config_path: str) -> ConfigResult:
        file = self.library.load(config_path)
        if file is None:
            raise ConfigLoadError(f"Config not found: {config_path}")
        try:
            config = OmegaConf.create(file.content)
        except OmegaConfBaseException as error:
            raise UnfoldedError(f"{file.path}: {' '.join(str(error).splitlines()[:2])}") from error
        # A preset without its header is composed as if it had one, so that the job can say what it lacks.
        package = file.package or (GLOBAL if config_path.partition("/")[0] in PRESETS else None)
        return ConfigResult(self.provider, str(file.path), config, {"package": package})

    def is_group(self, config_path: str) -> bool:
        return any((folder / config_path).is_dir() for folder in self.library.folders)

    def is_config(self, config_path: str) -> bool:
        group, _, name = config_path.rpartition("/")
        return self.library.option(group, name) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        options = [] if results_filter == ObjectType.GROUP else self.library.options(config_path)
        return sorted(options + ([] if results_filter == ObjectType.CONFIG else self.library.groups(config_path)))


class _LibraryPath(SearchPathPlugin):
    path: ClassVar[str | None] = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.path is not None:
            entries = search_path.get_path()  # Hydra has put the calling package here
            entries[:] = [entry for entry in entries if entry.provider != "main"]
            search_path.append("main", self.path)


@contextmanager
def searching(folders: list[str], record: str | None) -> Iterator[None]:
    """A Hydra that starts in this block finds its configs in `Library(folders, record)`."""
    for plugin in (LibrarySource, _LibraryPath):
        Plugins.instance().register(plugin)
    _LibraryPath.path = f"{LibrarySource.scheme()}://{json.dumps([folders, record])}"
    try:
        yield
    finally:
        _LibraryPath.path = None


def current_library() -> Library:
    sources = GlobalHydra.instance().config_loader().get_sources()
    return next((source.library for source in sources if isinstance(source, LibrarySource)), Library())
