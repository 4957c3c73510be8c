"""What the tests of configs share: the objects that a command builds, without running them."""

from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import pytest
import yaml

from tests.cli.decoding import run
from unfolded.cli.builders import link, receivers
from unfolded.cli.config.request import Request

HEADER = "# @package _global_\n"


@dataclass
class Built(BaseException):
    config: dict = field(default_factory=dict)
    simulators: list = field(default_factory=list)
    receivers: dict = field(default_factory=dict)  # by waveform, then by name


def build(command):
    """Stops where the job would save its config."""
    built, simulator = Built(), link.Simulator

    def keep_simulator(*arguments, **options):
        built.simulators.append(simulator(*arguments, **options))
        return built.simulators[-1]

    def keep_receivers(config, frame, found):
        built.receivers.setdefault(config["waveform"]["name"], {}).update(found)

    def stop(_, config):
        built.config = config
        raise built

    with (
        mock.patch.object(link, "Simulator", keep_simulator),
        mock.patch.object(receivers, "_note_receivers", keep_receivers),
        mock.patch.object(Request, "record", stop),
        pytest.raises(Built),
    ):
        run(command)
    return built


def write(name, content, encoding="utf-8"):
    """A file in the config folder `mine`. A dict for a preset gets its header."""
    path = Path("mine") / f"{name}.yaml"
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        content = HEADER * name.startswith(("experiment", "standard")) + yaml.safe_dump(content)
    path.write_bytes(content.encode(encoding))
