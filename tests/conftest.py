import gc
import os

import pytest
import torch

if not torch.cuda.is_available():  # before any kernel is defined
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector the libraries' million objects, which it would traverse in every full pass."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture
def inference():
    """For tests that take no gradient. Each operation costs less in this mode than under `no_grad`."""
    with torch.inference_mode():
        yield


@pytest.fixture
def unsaved_figures(monkeypatch):
    """Figures are built but not rendered, which takes longer than a small run."""
    for module in "cli.verbs.evaluate", "decoding.results", "training.trainer":
        monkeypatch.setattr(f"unfolded.{module}.save_figure", lambda *_: None)
