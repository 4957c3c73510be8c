"""The README and the docs, run and checked as a reader would meet them."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest
import yaml

import unfolded as uf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """The language, the file name if any, and the text of each fenced block."""
    return re.findall(r"```(\w+) ?(\S*)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def test_readme_example_shows_the_floor_removed(capsys):
    (code,) = [code for language, _, code in blocks("README.md") if language == "python"]
    exec(code, {})
    classical, learned = map(float, re.findall(r"tensor\((.*?)\)", capsys.readouterr().out))
    assert len(code.splitlines()) <= 10 and learned < classical / 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_configuration_reference_has_every_key():
    page = (ROOT / "docs" / "configuration.md").read_text("utf-8")
    for path in (ROOT / "conf").rglob("*.yaml"):
        prefix = f"{path.parent.name}." if path.parent.name in ("waveform", "channel", "receiver", "code") else ""
        for key, value in yaml.safe_load(path.read_text("utf-8")).items():
            grouped = isinstance(value, dict) and key != "neighbour"  # whose keys are a user's
            names = [f"{key}.{inner}" for inner in value] if grouped else [prefix + key]
            for name in names:
                assert f"`{name}`" in page or re.search(r"defaults|hydra|verb|name|_target_|preset", name), name


def test_api_reference_matches_the_package():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    found = re.findall(r"`(?:uf|unfolded)\.([\w.]+)(?:\((.*?)\))?`", page)
    assert set(uf.__all__) <= {name for name, _ in found}
    for name, arguments in found:
        thing = pkgutil.resolve_name(f"unfolded.{name}")
        for argument in filter(None, arguments.split(", ")):
            key, _, default = argument.partition("=")
            parameter = inspect.signature(thing).parameters[key]
            assert not default or parameter.default == eval(default), (name, key)
