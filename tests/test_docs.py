"""The README and the docs, run and checked as a reader would meet them."""

import inspect
import pkgutil
import re
import sys
from pathlib import Path

import pytest
import yaml

import unfolded as uf
from tests.cli.decoding import run
from unfolded.io.results import read_results

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """The language, the file name if any, and the text of each fenced block."""
    return re.findall(r"```(\w+) ?(\S*)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def test_readme_example_shows_the_floor_removed(capsys):
    (code,) = [code for language, _, code in blocks("README.md") if language == "python"]
    exec(code, {})
    classical, learned = map(float, re.findall(r"tensor\((.*?)\)", capsys.readouterr().out))
    assert len(code.splitlines()) <= 10 and learned < classical / 10


def test_guide_to_a_step_of_your_own(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for language, name, code in blocks("docs/custom-step.md"):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(code)
        elif language == "sh":
            for command in code.splitlines():
                run(command.removeprefix("unfolded "))
        else:
            exec(code, {})
    del sys.modules["denoiser"]
    nmse = {row["receiver"]: row["nmse_db"] for row in read_results("compared/results.csv") if row["snr_db"] == 10}
    assert nmse["denoised"] < min(nmse["unfolded"], nmse["informed"]) - 3
    assert float(capsys.readouterr().out.split()[-1]) < nmse["unfolded"] - 3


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
            names = [f"{key}.{inner}" for inner in value] if isinstance(value, dict) else [prefix + key]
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
