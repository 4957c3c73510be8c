"""Coded links through the verbs."""

import math
import sys

import numpy as np
import pytest
import yaml

import unfolded as uf
from tests.cli.decoding import SHORT_OFDM, decode, refusal, report, run
from unfolded.cli.main import config_folder
from unfolded.evaluation.plots import plot
from unfolded.io.results import read_results

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")


@pytest.fixture(scope="module")
def phy():
    return pytest.importorskip("sionna.phy")


def test_without_sionna_one_line_says_how_to_install_it(plotless_folder, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sionna.phy.fec", None)
    assert "pip install 'sionna-no-rt" in refusal("evaluate code=ldpc", capsys)


@pytest.mark.parametrize("build", [uf.make_receiver, uf.pretrained])
def test_python_says_what_to_write_in_place_of_unfolded_turbo(phy, build):
    frame = uf.Frame(uf.OFDM(), 5)
    with pytest.raises(uf.UnfoldedError, match="command line only") as refused:
        build("unfolded_turbo", frame)
    advised = eval(str(refused.value).partition("write ")[2], {"uf": uf, "frame": frame})
    assert (
        advised.turbo.rounds == yaml.safe_load((config_folder() / "receiver/unfolded_turbo.yaml").read_text())["turbo"]
    )


def test_evaluate_counts_each_users_blocks_and_stops_on_them(phy, plotless_folder, capsys):
    keys = "waveform=ofdm frame.symbols=4 channel=rayleigh rx=4 users=[{power_db:10},{power_db:-25}] code=ldpc"
    keys += " receivers=[perfect,unfolded] receiver.turbo=1 frames=1000 batch=64 block_errors=30 out=run"
    run(f"evaluate {keys} ebno_db=6")
    assert "user2 BLER" in capsys.readouterr().out
    run(f"evaluate {keys} ebno_db=[6,7] resume=true")
    rows = read_results("run/results.csv")
    assert [(row["ebno_db"], row["turbo"]) for row in rows] == [(6, 0), (6, 1), (7, 0), (7, 1)]
    for row in rows:
        assert (row["frames"], row["blocks"], row["user1_block_errors"]) == (64, 128, 0) and row["user2_bler"] > 0.9
        assert row["bler_low"] < row["bler"] == row["user2_bler"] / 2 < row["bler_high"]
        assert row["snr_db"] - row["ebno_db"] == pytest.approx(10 * math.log10(128 / 160), abs=0.2)
    lines = plot(rows, ["bler"], x="ebno_db").axes[0].lines
    assert [line.get_label() for line in lines] == ["Perfect CSI (linear detection)", "Unfolded + decoder"]
    assert lines[1].get_xydata().tolist() == [[row["ebno_db"], row["bler"]] for row in rows[1::2]]


def test_the_packaged_experiment_runs_with_and_without_the_loop(phy, plotless_folder):
    run("evaluate experiment=coded waveforms=[ofdm] frame.symbols=6 ebno_db=20 frames=1 out=run")
    rows = read_results("run/results.csv")
    assert [row["turbo"] for row in rows] == [0, 0, 0, 3, 0] * 2 and not any(row["bler"] for row in rows)
    rows = [row | {"bler": 0.1} for row in rows]
    assert [axes.get_title() for axes in plot(rows, ["bler"], x="ebno_db").axes] == ["0 km/h", "120 km/h"]


@pytest.mark.usefixtures("folder")
def test_decode_gives_the_message_that_simulate_sent(phy):
    run(f"simulate {SHORT_OFDM} channel=awgn code=ldpc code.rate=1/3 ebno_db=2.5 frames=3 out=sent")
    sent, keys = np.load("sent/frames.npz"), f"{SHORT_OFDM} input=sent/frames.npz code=ldpc"
    assert sent["noise_variance"] == pytest.approx(12 * 40 / 235 / 10**0.25, rel=0.01)
    found = decode(f"{keys} code.rate=1/3 receiver=unfolded_turbo weights=untrained")
    assert (found["message"] == sent["message"]).all() and found["trusted"].all() and report()["ber"].min() > 0.03
    frame = uf.Frame(uf.OFDM(), 12)
    with pytest.warns(uf.UnfoldedWarning, match="code.rate"):
        assert not uf.decode("sent/frames.npz", frame, code=uf.LDPC(frame)).trusted.any()


@pytest.mark.parametrize(
    ("command", "fix"),
    [
        ("evaluate code.rate=0.5", "add code=ldpc"),
        ("evaluate code=ldpc code.rate=0.99", "code.rate must be from"),
        ("evaluate code=ldpc code.rate=0.2 waveform=ofdm frame.symbols=2 constellation=bpsk", "raise frame.symbols"),
        ("evaluate block_errors=10", "set code=ldpc"),
        ("evaluate receiver=unfolded receiver.turbo=2", "set code=ldpc"),
        ("evaluate receiver.turbo=2", "none of the receivers"),
        ("simulate ebno_db=3 snr_db=10", "takes the place of snr_db"),
        ("train code=ldpc", "leave out code"),
    ],
)
def test_bad_keys_get_one_line(plotless_folder, capsys, command, fix):
    assert fix in refusal(command, capsys)
