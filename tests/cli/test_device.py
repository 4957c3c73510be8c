"""The line that names the device. The GPUs here are mocks."""

import warnings
from types import SimpleNamespace

import pytest
import torch

from tests.cli.decoding import run
from unfolded import UnfoldedError
from unfolded.cli import device
from unfolded.cli.device import select_device

LISTING = "GPU 0: GeForce GTX 1080 (UUID: GPU-1234)\n"


@pytest.fixture
def machine(monkeypatch):
    def set_up(listing=LISTING, built=True, capability=None, architectures=("sm_75", "sm_80", "sm_90"), complaint=None):
        def is_available():
            if complaint:
                warnings.warn(complaint, stacklevel=1)
            return capability is not None

        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setattr(device.shutil, "which", lambda _: "nvidia-smi" if listing else None)
        monkeypatch.setattr(device.subprocess, "run", lambda *_, **__: SimpleNamespace(stdout=listing))
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: built)
        monkeypatch.setattr(torch.cuda, "is_available", is_available)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: int(capability is not None))
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "GeForce GTX 1080")
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: list(architectures))

    return set_up


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ({"built": False}, "a build for the CPU only"),
        ({"capability": (6, 1)}, "it is sm_61, and torch"),
        ({"capability": (7, 0)}, "an older CUDA"),
        ({"capability": (12, 0)}, "a newer CUDA"),
        ({"complaint": "CUDA initialization: The NVIDIA driver on your system is too old. Please"}, "too old; update"),
        ({}, "cannot reach it"),
    ],
)
def test_a_gpu_that_cannot_be_used_is_explained(machine, setting, reason):
    machine(**setting)
    chosen, line = select_device("auto")
    assert chosen.type == "cpu" and line.startswith("device: cpu, not the GeForce GTX 1080: ") and reason in line
    with pytest.raises(UnfoldedError, match=f"{reason}.*device=cpu"):
        select_device("cuda")


@pytest.mark.parametrize(
    "setting",
    [
        {"capability": (8, 9)},
        {"capability": (12, 0), "architectures": ["sm_90a", "compute_90"]},
        {"capability": (9, 4), "architectures": ["gfx942"]},
    ],
)
def test_a_gpu_that_the_build_serves_is_used(machine, setting):
    machine(**setting)
    assert select_device("auto") == (torch.device("cuda"), "device: cuda (GeForce GTX 1080)")
    assert select_device("cpu")[1].endswith("device=cpu was asked for")
    with pytest.raises(UnfoldedError, match="finds 1 GPU"):
        select_device("cuda:1")


def test_a_hidden_gpu_and_none(machine, monkeypatch):
    machine()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "CUDA_VISIBLE_DEVICES='' hides it" in select_device("auto")[1]
    machine(listing="")
    assert select_device("auto")[1] == select_device("cpu")[1] == "device: cpu"


@pytest.mark.parametrize("command", ["simulate", "evaluate receiver=training snr_db=5"])
def test_a_verb_says_it_once(command, machine, plotless_folder, capsys):
    machine(built=False)
    run(f"{command} frames=1 frame.symbols=8 out=out")
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "device: " in line]
    assert "CPU only" in line
