"""`unfolded VERB [overrides]`: hand the verb to Hydra. Only a job imports torch."""

import argparse
import importlib
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from unfolded import __version__
from unfolded.atomic import writing
from unfolded.cli import completion
from unfolded.cli.arguments import HYDRA_FLAGS, Command, read_command, read_rerun
from unfolded.cli.config.files import config_folder
from unfolded.cli.config.keys import PATH_KEYS
from unfolded.cli.config.library import Library
from unfolded.cli.failures import errors_as_one_line, stopping_on_signals
from unfolded.errors import UnfoldedError, check_name, known_name

__all__ = ["HYDRA_FLAGS", "PATH_KEYS", "VERBS", "config_folder", "main", "run_job"]

VERBS = {
    "evaluate": "score receivers by Monte Carlo: results.csv and plots",
    "train": "train an unfolded receiver: receiver.safetensors and logs",
    "simulate": "write simulated frames: frames.npz, or a recording",
    "decode": "decode a recording: estimate.npz and a report",
    "export": "write a receiver that runs without this package: receiver.pt2, and receiver.onnx",
    "plot": "draw finished runs and sweeps: any measure against any setting",
    "cost": "count receivers' weights, FLOPs and memory, and time them: cost.csv and cost.tex",
    "benchmark": "measure speed side by side: benchmark.csv and a plot",
}
USAGE = """usage: unfolded VERB [key=value ...] [-m] [--config-dir DIR]
       unfolded rerun DIR [key=value ...]

{verbs}
  rerun      run a saved config.yaml again

`unfolded VERB --help` lists a verb's keys. -m sweeps over values separated by commas.
Shell completion: eval "$(unfolded -sc install=bash)", or zsh; unfolded -sc install=fish | source"""


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words[:1] in ([], ["-h"], ["--help"]) or words in (["rerun", "-h"], ["rerun", "--help"]):
        print(USAGE.format(verbs="\n".join(f"  {verb:<10} {summary}" for verb, summary in VERBS.items())))
        return
    if words[0] == "--version":
        print(f"unfolded {__version__}")
        return
    with stopping_on_signals(), errors_as_one_line("VERB"):
        if set(words) & set(completion.FLAGS):
            completion.complete(words, VERBS, _run)
            return
        verb = known_name("verb", words[0], [*VERBS, "rerun"])
        command = read_rerun(words[1:]) if verb == "rerun" else read_command(verb, words[1:])
        with errors_as_one_line(command.verb):
            _run(command)


def run_job(config: DictConfig) -> float | None:
    """One job, which returns its objective to a sweeper. A launcher plugin may call this in another process."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # where users keep the steps that their configs name
    with errors_as_one_line("VERB"):
        if "verb" not in config:
            raise UnfoldedError("this config names no verb: begin it with `defaults: [evaluate, _self_]`, or the like")
        check_name("verb", config.verb, VERBS)
    search_goes_on = HydraConfig.get().sweeper.get("max_failure_rate", 0) > 0
    # Catch errors inside the job too, or Hydra would print a line of its own.
    with errors_as_one_line(config.verb, fatal=not search_goes_on), writing(Path(str(config.out))):
        return importlib.import_module(f"unfolded.cli.verbs.{config.verb}").run(config)


def _run(command: Command) -> None:
    earlier, library = (sys.argv, os.environ.get("HYDRA_FULL_ERROR")), Library.of(command.folders, command.record)
    sys.argv = ["unfolded", *command.for_hydra(library)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # only with this does Hydra pass errors on
    try:
        with library.serving(), _lazy_help_allowed():
            if command.is_single_job:  # `hydra.main` would compose the config twice, the first time to read hydra.mode
                with hydra.initialize_config_dir(str(config_folder()), "main", version_base="1.3"):
                    cast(Any, GlobalHydra.instance().hydra).run(command.name, run_job, sys.argv[1:])
            else:
                hydra.main(None, command.name, version_base="1.3")(run_job)()
    except ValueError as error:
        # Hydra gives these no class of their own.
        if re.match(r"The --resolve flag|Only one of --run|Invalid defaults list|In \S+: ", str(error)):
            raise UnfoldedError(str(error)) from error
        if not str(error).startswith("Config group override"):
            raise
        raise UnfoldedError(
            f"a group such as receiver takes a name: `unfolded {command.verb} --help` lists them"
        ) from error
    finally:
        sys.argv = earlier[0]
        os.environ["HYDRA_FULL_ERROR"] = earlier[1] or "0"


@contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14 argparse checks each help as a string, and that of Hydra 1.3's --shell-completion is not one."""
    parser: Any = argparse.ArgumentParser
    check = getattr(parser, "_check_help", None)
    if check is None:
        yield
        return
    parser._check_help = lambda own, action: check(own, action) if isinstance(action.help, str) else None
    try:
        yield
    finally:
        parser._check_help = check
