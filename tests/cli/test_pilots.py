"""Several pilot patterns in a run or a sweep, and the plots of their columns and of a user's own."""

import csv
import shutil
from pathlib import Path

import pytest

from tests.cli.decoding import refusal, run
from unfolded.cli.verbs import evaluate, plot
from unfolded.evaluation import load_results
from unfolded.io.results import read_results

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
SLOT = "waveform=ofdm frame.symbols=14 frames=2 progress=false"
SHARES = [22 / 448, 45 / 448]  # the whole points that come nearest to 5% and 10%


@pytest.fixture(scope="module")
def phy():
    return pytest.importorskip("sionna.phy")


@pytest.fixture
def figures(tmp_path, monkeypatch):
    """The axes of each figure that is saved, by its path."""
    saved = {}
    monkeypatch.chdir(tmp_path)
    for verb in (evaluate, plot):
        monkeypatch.setattr(
            verb, "save_figure", lambda figure, stem, *_: saved.update({stem.as_posix(): figure.axes[0]})
        )
    return saved


def curves(axes):
    return {line.get_label(): [list(values) for values in line.get_data()] for line in axes.lines}


def test_one_run_compares_pilots_resumes_and_is_run_again(phy, figures, capsys):
    pilots = "pilots=[{pattern:DMRS,receivers:[genie_turbo]},{pattern:sparse,share:[0.05,0.1]}]"
    command = f"evaluate {SLOT} {pilots} receivers=[perfect] code=ldpc code.message_bits=400 out=run"
    run(f"{command} snr_db=-12")
    run(f"{command} snr_db=[-12,30] resume=true")
    printed, rows = capsys.readouterr().out, read_results("run/results.csv")
    assert "goodput" in printed and "SNR dB at 10% BLER" in printed and "sparse pilots, share 0.05" in printed
    assert [row["pilot_share"] for row in rows] == pytest.approx([1 / 7, 1 / 7, *SHARES] * 2)
    assert [row["turbo"] for row in rows] == [0, 3, 0, 0] * 2
    assert list(curves(figures["run/goodput"]).values()) == [[[-12, 30], [0, 400 / 560]]] * 4
    run("rerun run out=again")
    assert sorted(map(str, read_results("again/results.csv"))) == sorted(map(str, rows))
    run("plot input=run x=pilot_share y=rate where={snr_db:30,receiver:perfect} out=figure")
    assert list(curves(figures["figure/rate"]).values()) == [
        [[row["pilot_share"] for row in own], [row["rate"] for row in own]] for own in (rows[4:5], rows[6:])
    ]


def test_a_sweep_over_shares_is_one_curve_of_each_snr(figures):
    run(f"evaluate -m {SLOT} frame.pilots=sparse frame.pilot_share=0.05,0.1 receivers=[perfect] snr_db=30 out=sweep")
    ((shares, rates),) = curves(figures["sweep/rate"]).values()
    assert shares == [0.05, 0.1] and rates == pytest.approx([1.6 * (1 - share) for share in SHARES], rel=0.01)
    assert "sweep/goodput" not in figures and all(row["goodput"] != row["goodput"] for row in load_results("sweep"))


def test_a_users_own_columns_go_on_either_axis_and_split_no_curve(figures, capsys, monkeypatch):
    monkeypatch.setattr(evaluate, "write_plots", lambda *_: None)
    run(f"evaluate -m {SLOT} rx=1,2 receivers=[perfect] snr_db=[0,5] out=sweep")
    rows = list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))
    with Path("sweep/results.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, [*rows[0], "Mbit/s", "latency.ms"])
        writer.writeheader()
        writer.writerows(row | {"Mbit/s": 1.5 * place, "latency.ms": 9 - place} for place, row in enumerate(rows))
    run("plot input=sweep y=[Mbit/s,ber] out=one")
    assert list(curves(figures["one/mbit_s"]).values()) == [[[0, 5], [0, 1.5]], [[0, 5], [3, 4.5]]]
    assert len(figures["one/ber"].lines) == 2 and figures["one/mbit_s"].get_ylabel() == "Mbit/s"
    run("plot input=sweep x=latency.ms y=Mbit/s out=two")
    assert list(curves(figures["two/mbit_s"]).values()) == [[[9, 8], [0, 1.5]], [[7, 6], [3, 4.5]]]
    for axis in "xy":
        line = refusal(f"plot input=sweep {axis}=latency", capsys)
        assert "rate, pilot_share" in line and "Mbit/s, latency.ms" in line and "goodput" not in line


def test_a_coded_run_of_an_earlier_release_resumes_and_is_one_curve(phy, figures):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "version2_coded" / "evaluate", "old")
    keys = "waveform=ofdm frame.symbols=6 tx=2 code=ldpc receivers=[informed] frames=4"
    run(f"evaluate {keys} snr_db=[0,60] resume=true out=old")
    assert read_results("old/results.csv")[0]["bit_errors"] == 780
    assert [[along for along, _ in curves(figures[f"old/{name}"]).values()] for name in ("ber", "goodput")] == [
        [[0, 60]],
        [[60]],
    ]


def test_the_experiment_is_the_same_slot_and_message_with_the_decoder_on_both_sides(phy, plotless_folder):
    run("evaluate experiment=pilots weights=shipped snr_db=20 frames=1 out=run")
    rows = read_results("run/results.csv")
    assert [row["pilot_share"] for row in rows] == pytest.approx([1 / 7] * 3 + [0.03] * 2 + [0.05] * 2, abs=1e-3)
    assert [row["turbo"] for row in rows] == [0, 0, 3, 0, 3, 0, 3]
    assert [row["goodput"] for row in rows] == pytest.approx([2 * 1864 / (14 * 86)] * 7)
    assert [row["ebno_db"] for row in rows] == pytest.approx([20 - 4.909] * 7, abs=0.02)


@pytest.mark.parametrize(
    ("keys", "fix"),
    [
        ("pilots=[]", "pilots is empty"),
        ("pilots=[dmsr]", "unknown pilot pattern"),
        ("pilots=[{pattern:sparse,shares:0.1}]", "unknown pilots key"),
        ("pilots=[{pattern:sparse,share:[[0.1]]}]", "finite number"),
        ("pilots=[{pattern:comb,share:0.1}]", "take no frame.pilot_share"),
        ("pilots=[{pattern:sparse,share:0.1}] frame.pilot_share=0.2", "share of its own"),
        ("pilots=[sparse] frame.pilots=comb", "takes the place of"),
        ("code.message_bits=400", "add code=ldpc"),
        ("code=ldpc code.message_bits=400 code.rate=0.5", "takes the place of code.rate"),
        ("code=ldpc code.message_bits=760 pilots=[dmrs,sparse]", "from 154 to 711"),
    ],
)
def test_bad_keys_get_one_line(plotless_folder, capsys, keys, fix):
    assert fix in refusal(f"evaluate {SLOT} {keys}", capsys)
