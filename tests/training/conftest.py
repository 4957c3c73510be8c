import pytest

from unfolded.training import trainer


@pytest.fixture(autouse=True)
def pictureless(request, monkeypatch):
    """The picture takes longer than a small training."""
    if "picture" not in request.node.name:
        monkeypatch.setattr(trainer, "_draw", lambda *_: None)
