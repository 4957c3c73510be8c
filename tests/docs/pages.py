"""Reading the pages, and running their examples as a reader would."""

import re
from pathlib import Path

from tests.cli.decoding import run

ROOT = Path(__file__).parents[2]


def text(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page):
    """The language, the file name if any, and the text of each fenced block of a page, or of its `page#Section`."""
    page, _, section = page.partition("#")
    source = re.search(rf"^## {section}\n(.*?)(?=^## |\Z)", text(page), re.S | re.M)[1] if section else text(page)
    return re.findall(r"```(\w+) ?(\S*)\n(.*?)```", source, re.S)


def save_files(page):
    for _, name, code in blocks(page):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(code, "utf-8")


def follow(page, smaller=None, names=None):
    """Save a page's files and run its examples in order, with the replacements in `smaller`. Returns their names."""
    save_files(page)
    names, smaller = {} if names is None else names, smaller or {}
    examples = [(language, code) for language, name, code in blocks(page) if not name and language in ("python", "sh")]
    assert examples and all(any(full in code for _, code in examples) for full in smaller)
    for language, code in examples:
        for full, small in smaller.items():
            code = code.replace(full, small)
        if language == "python":
            exec(code, names)
            continue
        for command in code.replace("\\\n", "").splitlines():
            run(command.removeprefix("unfolded "))
    return names
