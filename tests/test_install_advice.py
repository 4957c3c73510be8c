"""The name `unfolded` on PyPI belongs to another project, so nothing may advise installing it."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PLACES = ("unfolded/**/*.py", "conf/**/*.yaml", "*.md", "docs/*.md", "examples/*.py", "examples/*.ipynb")
FROM_PYPI = re.compile(
    r"""\b(?:pip[3x]?\s+install|uv\s+add)\s(?:[^\n`]*\s)?[\\'"]*unfolded(?![\w/.@-])|\bunfolded\\?\[[a-z,{} ]+\\?\]"""
)


@pytest.mark.parametrize(
    ("text", "advises"),
    [
        ("pip install unfolded", True),
        ("pip install -U torch 'unfolded>=0.1'", True),
        ('pip install \\"unfolded[notebook]\\"', True),
        ("it needs unfolded[onnx]", True),
        ("pip install -e '.[onnx]'", False),
        ("`pip install .` gives the command `unfolded`", False),
    ],
)
def test_the_pattern(text, advises):
    assert bool(FROM_PYPI.search(text)) == advises


@pytest.mark.parametrize("place", PLACES)
def test_nothing_advises_installing_our_name_from_pypi(place):
    paths = sorted(ROOT.glob(place))
    assert paths and not [str(path) for path in paths if FROM_PYPI.search(path.read_text("utf-8"))]
