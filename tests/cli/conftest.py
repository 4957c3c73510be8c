import pytest

from tests.cli.decoding import folder  # noqa: F401
from unfolded.cli.verbs import evaluate


@pytest.fixture
def plotless_folder(tmp_path, monkeypatch):
    """Work in an empty folder, and skip the plots, which take longer than a small evaluation."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(evaluate, "plot", lambda *_, **__: None)
    monkeypatch.setattr(evaluate, "save_figure", lambda *_, **__: None)
    monkeypatch.setattr("unfolded.training.trainer._draw", lambda *_: None)
