import pytest

from unfolded.cli.verbs import evaluate
from unfolded.training import trainer


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(trainer, "_draw", lambda *_, **__: None)  # training.png is slow, and tested elsewhere


@pytest.fixture
def no_plots(monkeypatch):
    """Plots are tested elsewhere, and take longer than the small runs here."""
    monkeypatch.setattr(evaluate, "write_plots", lambda *_, **__: None)
