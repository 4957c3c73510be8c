"""What the pages name exists, and what exists is named."""

import inspect
import pkgutil
import re
import runpy

import pytest
import yaml

import unfolded as uf
from tests.docs.pages import ROOT, text

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


def test_every_config_key_is_documented():
    page = "".join(text(f"docs/{name}.md") for name in ("reference", "signal-model", "recordings"))
    for path in (ROOT / "conf").rglob("*.yaml"):
        prefix = f"{path.parent.name}." if path.parent.name in ("waveform", "channel", "receiver", "code") else ""
        for key, value in yaml.safe_load(path.read_text("utf-8")).items():
            grouped = isinstance(value, dict) and key != "neighbour"  # whose keys are a user's
            names = [f"{key}.{inner}" for inner in value] if grouped else [prefix + key]
            for name in names:
                assert f"`{name}`" in page or re.search(r"defaults|hydra|verb|name|_target_|preset", name), name


def test_api_reference_matches_the_package():
    page = text("docs/api.md")
    found = re.findall(r"`(?:uf|unfolded)\.([\w.]+)(?:\((.*?)\))?`", page)
    assert set(uf.__all__) <= {name for name, _ in found}
    for name, arguments in found:
        thing = pkgutil.resolve_name(f"unfolded.{name}")
        for argument in filter(None, arguments.split(", ")):
            key, _, default = argument.partition("=")
            parameter = inspect.signature(thing).parameters[key]
            assert not default or parameter.default == eval(default), (name, key)


def test_the_papers_table_names_code_and_tests_that_exist():
    references = re.findall(r"`([\w/]+\.py)(?:::(\w+))?`", text("docs/reference.md").split("## The paper")[1])
    assert len(references) > 50
    for path, test in references:
        source = text(f"{'tests' if test else 'unfolded'}/{path}")
        assert not test or f"def {test}(" in source, test


def test_every_image_is_shown():
    pages = "".join(map(text, PAGES))
    assert [image.name for image in (ROOT / "docs" / "images").iterdir() if f"images/{image.name}" not in pages] == []


def test_every_measuring_job_is_named_beside_its_figures(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "measure")
    jobs = {job.__name__ for job in runpy.run_path(str(ROOT / "scripts" / "measure" / "__main__.py"))["JOBS"]}
    assert (
        set(re.findall(r"(?:The job `|scripts/measure )(\w+)", text("docs/results.md") + text("docs/speed.md"))) == jobs
    )
