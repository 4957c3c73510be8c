"""From the group `logger` to one of Lightning's."""

import inspect
from pathlib import Path

from hydra.utils import instantiate
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from unfolded.cli.builders.targets import locate
from unfolded.cli.job import Config, group_option
from unfolded.errors import UnfoldedError

PACKAGES = {
    "TensorBoardLogger": "tensorboard",
    "WandbLogger": "wandb",
    "MLFlowLogger": "mlflow",
    "CometLogger": "comet-ml",
}


def build_logger(keys: Config | str | None, out: Path) -> Logger | bool:
    """It writes under `out` unless its keys say otherwise. In a file, a name chooses from the group."""
    options = dict(keys) if isinstance(keys, dict) else group_option("logger", keys or "none")
    target = options.pop("_target_", None)
    if target is None and not options:
        return False
    kind = locate(str(target), "logger")
    if not (isinstance(kind, type) and issubclass(kind, Logger)):
        raise UnfoldedError(f"{target} is not a Lightning logger: choose one by name, as logger=tensorboard")
    usual: Config = {"save_dir": str(out)} if "save_dir" in inspect.signature(kind).parameters else {}
    if issubclass(kind, CSVLogger | TensorBoardLogger):
        usual["name"] = "logs"
    if issubclass(kind, TensorBoardLogger):
        usual["default_hp_metric"] = False
    try:
        return kind(**usual | instantiate(options, _convert_="all"))
    except ModuleNotFoundError as error:
        package = PACKAGES.get(kind.__name__, error.name or "it")
        raise UnfoldedError(f"{kind.__name__} needs a package that is missing: pip install {package}") from error
    except TypeError as error:
        raise UnfoldedError(f"{kind.__name__} cannot be built ({error}): match its keys to its arguments") from error
