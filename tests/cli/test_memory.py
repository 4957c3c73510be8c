"""Every verb that builds a frame minds the memory that this process may take, and not only the machine's."""

import numpy as np
import pytest
import torch

from tests.cli.decoding import refusal
from unfolded.cli.verbs import simulate
from unfolded.evaluation import memory

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("verb", ["evaluate", "simulate", "cost", "train", "export", "decode input=a.npy"])
def test_a_frame_beyond_the_jobs_limit_is_refused(verb, capsys, monkeypatch):
    monkeypatch.setattr(memory, "cgroup_rooms", lambda: [10**7])
    np.save("a.npy", np.ones((1, 100, 4000), np.complex64))
    assert "GB and the device has 0.01: " in refusal(f"{verb} rx=100 device=cpu", capsys)


def test_an_allocation_that_fails_all_the_same_gets_one_line(capsys, monkeypatch):
    monkeypatch.setattr(simulate, "build_frame", lambda _: torch.empty(2**60, dtype=torch.uint8))
    assert "out of memory: lower" in refusal("simulate", capsys)
