"""Tables: a spreadsheet takes names for text and numbers for numbers, and both are read back as they were."""

import csv
import math
import re
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import unfolded as uf
from unfolded.cli.sweep import _read_trial
from unfolded.io.results import read_results, write_csv, write_table

OLD = Path(__file__).parents[1] / "stored" / "version1_names" / "results.csv"
OLD_NAMES = ["=1+1", "'=1+1", "'quoted'", "''twice", "-3 dB", "+mine", "@home", "a$_$b"]
SIGNS = ("=", "+", "-", "@", "\t", "\r")


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@settings(deadline=None, database=None, derandomize=True)
@given(name=st.text("=+-@\t\r\n'\",; 1aé\\", min_size=1, max_size=5))
@example(name="-1")
@example(name="'")
@example(name="a\r=1")
def test_any_name_is_text_and_comes_back(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    row = dict.fromkeys(("channel", "receiver", "weights", "weights_source", "channel.file"), name)
    row |= {f"{name}x": f"{name}x"}
    write_table(path, [row])
    heading, line = cells(path)
    assert not any(cell.startswith(SIGNS) or cell.lstrip().startswith(SIGNS) for cell in heading + line)
    assert read_results(path)[0].items() >= row.items()


def test_numbers_stay_numbers_however_often_they_are_saved(tmp_path):
    path = tmp_path / "a.csv"
    rows = [{"channel": "=a", "snr_db": -5.0, "nmse_db": -math.inf, "ber": math.nan, "own": -2, "cfo": -1e-7}]
    rows[0] |= {"rician_k_db": -math.inf}
    for _ in range(2):
        write_table(path, rows)
        assert cells(path)[1][:7] == ["'=a", "-5.0", "-inf", "", "-2", "-1e-07", "-inf"]
        rows = read_results(path)
    assert [rows[0][key] for key in ("snr_db", "nmse_db", "own", "cfo")] == [-5, -math.inf, -2, -1e-7]


def test_old_names_open_as_they_were_and_survive_saving(tmp_path):
    rows = read_results(OLD)
    assert [row["receiver"] for row in rows] == OLD_NAMES
    write_table(tmp_path / "a.csv", rows)
    assert str(read_results(tmp_path / "a.csv")) == str(rows)
    assert [line[-1] for line in cells(tmp_path / "a.csv")[1:]] == [*"22222221"]


def test_rows_of_both_versions_may_be_pasted_together(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("channel,format_version,note\n'=a,1,old\n'=a,2\n=a,2\n'tis,2\n")
    assert [row["channel"] for row in read_results(path)] == ["'=a", "=a", "=a", "'tis"]
    path.write_text("channel,format_version\na,3\n")
    with pytest.raises(uf.UnfoldedError, match="later release"):
        read_results(path)


def test_a_table_that_a_spreadsheet_saved(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes(b"\xef\xbb\xbfchannel,track_cfo,format_version\r\nTRUE,FALSE,1.0\r\n,,\r\n \r\n'=a,TRUE,2\r\n")
    assert [(row["channel"], row["track_cfo"]) for row in read_results(path)] == [("TRUE", False), ("=a", True)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"ber;format_version\n0,1;1", "with commas between them"),
        (b"ber,format_version\n0.1,1\n#NAME?,1", r"row 2 has '#NAME\?' for ber"),
        (b"ber,format_version\n0,1,1", "row 1 has 3 cells for 2 headings"),
        (b"ber,format_version\n0.1,", "format_version ''"),
        (b"channel,format_version\n\xe9,1", "UTF-8"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_bytes(text)
    with pytest.raises(uf.UnfoldedError, match=cause):
        read_results(tmp_path / "a.csv")


def test_a_trial_keeps_its_overrides(tmp_path):
    trial = {"channel.name": "=a\nb", "snr_db": "[-5,0]", "objective": -0.5}
    write_table(tmp_path / "trial.csv", [trial])
    assert _read_trial(tmp_path / "trial.csv") == trial


def test_a_table_without_a_version(tmp_path):
    write_csv(tmp_path / "a.csv", ["signal", "papr_db"], [("@a", -1.5)], versioned=False)
    assert (tmp_path / "a.csv").read_bytes() == b"signal,papr_db\n'@a,-1.5\n"


def test_only_one_module_writes_tables():
    sources = Path(uf.__file__).parent.rglob("*.py")
    found = [path for path in sources if re.search(r"csv\.(Dict)?[wW]riter|\.to_csv\(", path.read_text("utf-8"))]
    assert [path.parts[-2:] for path in found] == [("io", "results.py")]
