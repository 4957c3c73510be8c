"""Config files as editors save them."""

from pathlib import Path

import pytest
import yaml

from tests.cli.building import HEADER, build, write
from tests.cli.decoding import refusal
from unfolded.cli.config.files import read_yaml
from unfolded.cli.main import config_folder

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.filterwarnings("error")
def test_any_encoding_and_line_end(encoding):
    write("a", "# José, 20 °C\r\n# @package _global_\r\nrx: 3\t\r\nout: 1.10\r\n", encoding)
    assert read_yaml(Path("mine/a.yaml")) == ({"rx": 3, "out": "1.10"}, "_global_")


def test_a_guessed_code_page_is_said_where_it_matters(capsys):
    write("experiment/a", f"{HEADER}out: résultats\n", "cp1252")
    assert build("simulate --config-dir mine experiment=a").config["out"] == "résultats"
    (line,) = capsys.readouterr().err.splitlines()
    assert "a.yaml is not UTF-8" in line


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER}frame:\n\tsymbols: 4\n", "a.yaml, line 3: YAML allows no tab"),
        (f"{HEADER}rx: 2\nframes: 3\nrx: 4\n", "a.yaml, line 4: duplicate key rx, as in line 2"),
        (f"{HEADER}frame: {{symbols: 4}}\nframe.symbols: 5\n", "a.yaml: duplicate key frame.symbols"),
        ("rx: 4\nchannel: vehb\n", "a.yaml lacks its header: make `# @package _global_`"),
        ("", "a.yaml lacks its header"),
        (f"{HEADER}rx:4\n", "a.yaml must hold lines of `key: value`"),
        (f"{HEADER}snr_db: [0, 5\nrx: 4\n", "a.yaml, line 3 is not valid YAML"),
        ("PK\x03\x04\x00", "a.yaml is not YAML text"),
        (f"{HEADER}cfo: 0:0.1:0.2\n", "cfo takes one value, or a range"),
    ],
)
def test_a_faulty_file_gets_one_line_with_its_name_and_the_cause(text, message, capsys):
    write("experiment/a", text)
    assert message in refusal("evaluate --config-dir mine experiment=a", capsys)


def test_packaged_files_bear_their_own_names():
    for group in ("waveform", "channel", "receiver", "code"):
        for path in (config_folder() / group).glob("*.yaml"):
            assert yaml.safe_load(path.read_text("utf-8"))["name"] == path.stem
