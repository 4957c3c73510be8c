import pytest
import torch

from unfolded.compiled import path, traced


@pytest.fixture(autouse=True)
def unwarned(monkeypatch):
    """Each reason for running eagerly is given once in a process, so forget those of earlier tests."""
    monkeypatch.setattr(path, "_reasons_given", set())


@pytest.fixture
def unbuilt(monkeypatch):
    """Trace and lower as always, but run the lowered graphs as they are, which takes no build."""
    monkeypatch.setattr(torch, "compile", lambda graph, **_: graph)
    monkeypatch.setattr(traced, "_builds", {})
