"""The pages on the paper and on the classical receivers stay true to the code."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_papers_table_names_code_and_tests_that_exist():
    text = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    references = re.findall(r"`([\w/]+\.py)(?:::(\w+))?`", text)
    assert len(references) > 50
    for path, test in references:
        source = (ROOT / ("tests" if test else "unfolded") / path).read_text(encoding="utf-8")
        assert not test or f"def {test}(" in source, test


def test_the_examples_run():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "receivers.md").read_text("utf-8"), re.DOTALL):
        exec(example, names)
    assert names["residual"].norm() < 0.4 * names["grid"].norm()
