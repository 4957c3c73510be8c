"""Run the commands of docs/decode.md as a reader would."""

import re
from pathlib import Path

import matplotlib.image

from tests.cli.decoding import report, run

PAGE = Path(__file__).parents[2] / "docs" / "decode.md"


def test_the_page_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    decoded = []
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", PAGE.read_text("utf-8"), re.S):
        if language == "python":
            exec(code, {})
            continue
        for command in code.replace("\\\n", "").splitlines():
            run(command.removeprefix("unfolded "))
            decoded += re.findall(r"^unfolded decode .* out=(\S+)", command)

    assert "warning" not in capsys.readouterr().err
    assert [len(report(out)["frame"]) for out in decoded] == [4, 20, 1]
    for out in decoded:
        assert report(out)["ber"].mean() < 5e-3
        assert matplotlib.image.imread(Path(out) / "report.png").std() > 0.05
