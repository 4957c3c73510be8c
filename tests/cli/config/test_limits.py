"""A config beyond a limit is refused in one line, by whichever way it comes in. One at the limit is read."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from tests.cli.building import HEADER, build, write
from tests.cli.decoding import refusal, run
from unfolded import config_size
from unfolded.cli.config import limits
from unfolded.cli.config.files import read_yaml
from unfolded.errors import UnfoldedError
from unfolded.evaluation import load_results

pytestmark = pytest.mark.usefixtures("folder")

DEEP, REPEATS, VALUES = "more than 32 levels", "repeats more than 2,000 values", "has more than 10,000 values"
EXPERIMENT = "simulate --config-dir mine experiment=a"

STATED = config_size.MOST_LEVELS, config_size.MOST_VALUES, config_size.MOST_REPEATED, limits.MOST_JOBS


@pytest.fixture(autouse=True)
def tenfold_lower_limits(monkeypatch):
    monkeypatch.setattr(config_size, "MOST_VALUES", 10_000)
    monkeypatch.setattr(config_size, "MOST_REPEATED", 2_000)


def test_the_docs_state_the_limits():
    page = (Path(__file__).parents[3] / "docs/experiments.md").read_text("utf-8")
    assert [limit for limit in STATED if f"| {limit:,} |" not in page] == []


def tower(first, line, levels=12):
    """Keys a0, a1, … in `users`. In each `line`, K is its own number and J that of the one before."""
    lines = (line.replace("K", str(k)).replace("J", str(k - 1)) for k in range(1, levels))
    return f"users:\n  a0: {first}\n" + "".join(f"  a{k}: {text}\n" for k, text in enumerate(lines, 1))


ALIASES = tower("&a0 [1]", "&aK [*aJ,*aJ,*aJ,*aJ,*aJ]")
TEXTS = tower("x", "${.aJ}${.aJ}${.aJ}${.aJ}${.aJ}")
FILES = {
    "lists": ("users: " + "[" * 5000 + "]" * 5000, DEEP),
    "groups": ("".join(" " * k + "a:\n" for k in range(200)), DEEP),
    "dotted key": ("a." * 400 + "a: 1", DEEP),
    "aliases": (ALIASES, REPEATS),
    "chain of aliases": (tower("&a0 [1]", "&aK [*aJ]", 100), DEEP),
    "list in itself": ("users: &a [*a]", DEEP),
    "group merged into itself": ("users: &a {b: {<<: *a}}", DEEP),
    "merges": (tower("&a0 {b: 1}", "&aK {<<: [*aJ,*aJ,*aJ,*aJ,*aJ]}"), REPEATS),
    "aliases of a long text": (f"out: &a {'x' * 10_000}\nusers: [{'*a,' * 300}]", REPEATS),
    "aliases as keys": (tower("&a0 [1]", "&aK [" + "{? *aJ : 1}," * 5 + "]") + "? *a11\n: 1", REPEATS),
    "interpolated lists": (tower("[1]", "[" + "'${users.aJ}'," * 5 + "]"), REPEATS),
    "interpolated texts": (TEXTS, REPEATS),
    "interpolated long texts": (tower("x" * 10_000, "${.aJ}${.aJ}${.aJ}${.aJ}"), REPEATS),
    "through a resolver": (tower("x", "${oc.select:users.aJ,0}" * 5), REPEATS),
    "chain of interpolations": ("out: ${users.a39}\n" + tower("1", "${.aJ}", 40), DEEP),
    "lists in each other": ("users: ['${tone}']\ntone: [['${users}']]", DEEP),
    "nested interpolations": ("users: " + "${" * 300 + "rx" + "}" * 300, DEEP),
    "many interpolations": ("users: " + "${rx}" * 50_000, REPEATS),
    "created": ("users: ${oc.create:'&a [*a]'}", DEEP),
    "before the job": (TEXTS + "hydra: {run: {dir: '${users.a11}'}}", REPEATS),
    "long list": (f"users: [{'0.5, ' * 500_000}]", VALUES),
    "long file": ("#" * 4_000_000, "larger than the 4 MB"),
    "ranges": (f"channel: custom\nchannel.powers_db: [0]\nchannel.delays_ns: [{'0:9999, ' * 1000}]", VALUES),
}


@pytest.mark.parametrize("case", FILES)
def test_an_experiment(case, capsys):
    text, limit = FILES[case]
    write("experiment/a", HEADER + text)
    assert limit in refusal(EXPERIMENT, capsys)


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("receiver/a", "evaluate --config-dir mine receivers=[a]"),
        ("waveform/a", "export --config-dir mine waveform=a"),
        ("a", "evaluate --config-dir mine --config-name a"),
        ("experiment/a", "simulate hydra.searchpath=[file://mine] experiment=a"),
        ("config", "rerun mine"),
        ("config", "evaluate resume=true out=mine"),
    ],
)
def test_other_files(file, command, capsys):
    write(file, "verb: evaluate\n" + ALIASES)
    line = refusal(command, capsys)
    assert REPEATS in line and f"{Path(file).name}.yaml" in line


def test_printing_a_config(capsys):
    write("experiment/a", HEADER + TEXTS)
    assert REPEATS in refusal(f"{EXPERIMENT} --cfg job --resolve", capsys)


def test_the_config_beside_results_of_the_first_release():
    write("config", ALIASES)
    Path("mine/results.csv").write_text("waveform,receiver,snr_db,ber,bits,frames,format_version\nofdm,krf,0,0,1,1,1\n")
    with pytest.raises(UnfoldedError, match=REPEATS):
        load_results("mine")


@pytest.mark.parametrize("group", ["experiment", "receiver"])
@pytest.mark.parametrize(
    ("includes", "limit"),
    [
        (lambda k: ["a0"], DEEP),
        (lambda k: [f"a{1 - k % 2}"], DEEP),
        (lambda k: [f"a{k + 1}"] * (k < 99), DEEP),
        (lambda k: [f"a{k + 1}@p{n}" for n in range(4 * (k < 12))], REPEATS),
        (lambda k: [f"a1@{'p.' * 500}p"] * (k == 0), DEEP),
    ],
    ids=["itself", "each other", "chain", "tree", "package"],
)
def test_defaults_lists(group, includes, limit, capsys):
    for k in range(100):
        write(f"{group}/a{k}", {"defaults": includes(k)})
    assert limit in refusal(f"evaluate --config-dir mine {group}=a0", capsys)


@pytest.mark.parametrize(
    ("words", "limit"),
    [
        ("users=" + "[" * 500 + "]" * 500, DEEP),
        ("users=" + "{a:" * 500 + "1" + "}" * 500, DEEP),
        ("rx=" + "int(" * 500 + "1" + ")" * 500, DEEP),
        ("+" + "a." * 500 + "a=1", DEEP),
        ("users=[" + "1," * 100_000 + "1]", VALUES),
        ("-m seed=range(1000000000000)", "more than 10,000 jobs"),
        ("-m cfo=shuffle(range(0,1,1e-12))", "more than 10,000 jobs"),
        ("-m seed=0:1:99 rx=1:1:50 waveform=glob(*)", "more than 10,000 jobs"),
        ("-m seed=range(101) --config-dir mine experiment=a", "more than 10,000 jobs"),
    ],
    ids=lambda value: value[:20],
)
def test_the_command_line(words, limit, capsys):
    write("experiment/a", {"hydra": {"sweeper": {"params": {"rx": "range(100)"}}}})
    assert limit in refusal(f"simulate out=out {words}", capsys) and not Path("out").exists()


@pytest.mark.parametrize(
    ("text", "most", "limit"),
    [
        (lambda n: "a: " + "[" * (n - 1) + "1" + "]" * (n - 1), 32, DEEP),
        (lambda n: f"a: &a [{'1,' * 99}]\nb: [{'*a,' * n}]", 20, REPEATS),
        (lambda n: f"a: [{'1,' * (n - 3)}]", 10_000, VALUES),  # the file, its key and the list count
    ],
)
def test_each_limit_is_where_it_is_stated(text, most, limit):
    write("a", text(most))
    assert read_yaml(Path("mine/a.yaml"))[0] == yaml.load(text(most), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    write("a", text(most + 1))
    with pytest.raises(UnfoldedError, match=limit):
        read_yaml(Path("mine/a.yaml"))


def test_a_run_whose_saved_config_could_not_be_read_does_not_start(capsys, monkeypatch):
    write("channel/a", {"delays_ns": [*range(500)], "powers_db": [0] * 500})  # saved as keys, and as the user's file
    monkeypatch.setattr(config_size, "MOST_VALUES", 2000)
    assert "config to save" in refusal("simulate --config-dir mine channel=a out=out", capsys)


def test_anchors_merges_interpolations_and_long_lists_work():
    taps = np.hanning(2049).round(6).tolist()
    write("waveform/long", {"preset": "fbmc", "subcarriers": 512, "prototype": taps})
    text = "waveform: long\nrx: 3\nseed: ${rx}\nusers: [&a {cfo: 0.1, delay: 1}, {<<: *a, delay: '${seed}'}]"
    write("experiment/a", HEADER + text)
    config = build(EXPERIMENT).config
    assert config["waveform"]["prototype"] == taps
    assert config["users"] == [{"cfo": 0.1, "delay": 1}, {"cfo": 0.1, "delay": 3}]


def test_each_job_of_a_sweep_has_the_whole_allowance(monkeypatch):
    monkeypatch.setattr(config_size, "MOST_REPEATED", 1000)
    run("simulate -m seed=1:1:4 frames=1 frame.symbols=6 out=out")
    assert len([*Path("out").glob("*/frames.npz")]) == 4
