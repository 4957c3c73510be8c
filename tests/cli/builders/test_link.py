"""The link's keys: speed, fading, replayed taps, standard sizes, impairments and users."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import yaml

import unfolded as uf
from tests.cli.decoding import decode, refusal, report, run
from unfolded.cli.main import config_folder
from unfolded.cli.verbs import evaluate
from unfolded.evaluation.plots import plot
from unfolded.io.results import read_results, write_table
from unfolded.io.weights import read_config
from unfolded.link import Fading, Replay, make_channel, standard_frame
from unfolded.link.standards import STANDARDS

SHORT = "waveform=ofdm frame.symbols=6"
SCORE = f"evaluate {SHORT} receivers=[training] frames=4 compiled=false out=out"
SMALL = "waveform=ofdm frame.symbols=8 frames=4 progress=false"
USERS = "users=[{channel:tdl_c,delay_spread_ns:300,doppler_hz:100},{power_db:-6,delay:[0,3]}]"
pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture
def figures(monkeypatch):
    saved = {}
    monkeypatch.setattr(evaluate, "save_figure", lambda figure, stem: saved.update({stem.name: figure}))
    return saved


def test_simulate_writes_the_time_varying_link_of_the_keys():
    keys = "channel=tdl_c channel.delay_spread_ns=300 rician_k_db=3 rx_correlation=[[1,0.5],[0.5,1]]"
    run(f"simulate {SHORT} {keys} speed_kmh=[30,90] carrier_hz=1e9 frames=3 snr_db=30 out=sent")
    channel = Fading(make_channel("tdl_c", 300), rician_k_db=3, rx_correlation=0.5)
    expected = uf.Simulator(uf.Frame(uf.OFDM(), 6), channel, speed_kmh=[30, 90], carrier_hz=1e9)(3, 30)
    with np.load("sent/frames.npz") as file:
        for name in ("samples", "channel_over_time", "doppler_hz"):
            np.testing.assert_array_equal(file[name], getattr(expected, name))
    np.testing.assert_array_equal(decode("input=sent/frames.npz waveform=ofdm")["bits"], expected.bits)


def test_speeds_make_one_plot_and_resume(figures):
    run(f"{SCORE} snr_db=10 speeds_kmh=[0,500]")
    run(f"{SCORE} snr_db=10 speeds_kmh=[0,120,500] resume=true")
    rows = read_results("out/results.csv")
    assert [(row["speed_kmh"], round(row["doppler_hz"])) for row in rows] == [(0, 0), (500, 1158), (120, 278)]
    assert rows[0]["nmse_db"] < rows[2]["nmse_db"] < rows[1]["nmse_db"]
    (line,) = figures["nmse"].axes[0].lines
    assert list(line.get_xdata()) == [0, 120, 500] and "10 dB" in figures["nmse"].get_suptitle()


def test_curves_never_join_unlike_points(figures):
    run(f"{SCORE} snr_db=[0,5,10] speeds_kmh=[0,500]")
    assert [line.get_label() for line in figures["ber"].axes[0].lines] == [f"Pilots only, {v} km/h" for v in (0, 500)]
    across = plot(read_results("out/results.csv"), ["nmse"], x="doppler_hz")
    assert [line.get_label() for line in across.axes[0].lines] == [f"Pilots only, {snr} dB" for snr in (0, 5, 10)]


def test_a_range_is_labelled_as_one(figures):
    run(f"{SCORE} snr_db=10 speed_kmh=[30,120]")
    (row,) = read_results("out/results.csv")
    assert row["doppler_low_hz"] == pytest.approx(row["doppler_hz"] / 4)
    assert "30 to 120 km/h" in figures["ber"].get_suptitle()


def test_a_run_saved_without_a_speed_does_not_resume_with_one(capsys):
    shutil.copytree(Path(__file__).parents[2] / "stored/version1/evaluate", "out")
    keys = "waveform.subcarriers=8 frame.symbols=20 receivers=[informed] frames=4 resume=true out=out"
    assert "had another speed_kmh" in refusal(f"evaluate {keys} speed_kmh=120", capsys)


@pytest.mark.parametrize(("name", "time"), [("é.npy", ()), ("taps.npz", (242,)), ("taps.mat", (242,))])
def test_a_file_is_replayed(name, time):
    taps = np.random.default_rng(0).normal(size=(2, 2, 1, *time, 3, 2)) @ [1, 1j]
    savers = {"npz": lambda: np.savez(name, taps=taps, other=1), "mat": lambda: scipy.io.savemat(name, {"h": taps})}
    savers.get(name[-3:], lambda: np.save(name, taps))()
    run(f"simulate {SHORT} channel=file channel.file={name} frames=3 out=sent")
    expected = uf.Simulator(uf.Frame(uf.OFDM(), 6), Replay(taps[[0, 1, 0]]))(3, 10)
    with np.load("sent/frames.npz") as file:
        np.testing.assert_array_equal(file["samples"], expected.samples)
        assert ("channel_over_time" in file) == bool(time)


def test_a_changed_file_does_not_resume(figures, capsys):
    np.save("taps.npy", np.ones((1, 2, 1, 240, 1)))
    command = f"{SCORE} channel=file channel.file=taps.npy snr_db=10 resume=true"
    run(command)
    run(command)
    (row,) = read_results("out/results.csv")
    assert np.isnan(row["doppler_hz"]) and figures["ber"].get_suptitle().endswith("time-varying")
    np.save("taps.npy", -np.ones((1, 2, 1, 240, 1)))
    assert "channel.file" in refusal(command, capsys)


def test_training_takes_a_standard_and_a_speed():
    steps = "training.steps=1 training.batch=2 training.validation_frames=2 training.constellations=[qpsk,16qam]"
    run(f"train standard=wifi_20 frame.symbols=4 speed_kmh=[0,120] receiver.iterations=1 {steps} out=out")
    stored = read_config("out/receiver.safetensors")
    assert stored["training"]["speed_kmh"] == [0, 120] and stored["waveform"]["subcarriers"] == 64


def test_the_standards_have_their_sizes():
    frames = {path.stem: standard_frame(path.stem) for path in (config_folder() / "standard").glob("*.yaml")}
    assert {name: (frame.active.sum(), frame.waveform.sample_rate / 1e6) for name, frame in frames.items()} == {
        "lte_1_4": (72, 1.92),
        "lte_5": (300, 7.68),
        "nr_1024": (51 * 12, 30.72),
        "nr_2048": (106 * 12, 61.44),
        "wifi_20": (52, 20),
        "wifi_40": (116, 40),
        "wifi_80": (244, 80),
    }


@pytest.mark.parametrize("name", STANDARDS)
def test_a_standard_is_the_same_by_its_key_and_from_python(name):
    run(f"simulate standard={name} frames=1 out=sent")
    np.testing.assert_array_equal(
        np.load("sent/frames.npz")["samples"], uf.Simulator(standard_frame(name))(1, 10).samples
    )


def test_typed_keys_override_a_standard(figures):
    keys = "waveform.prefix=32 frame.symbols=5 standard=lte_1_4"
    run(f"simulate {keys} frames=1 snr_db=40 format=npy out=sent")
    assert np.load("sent/frames.npy").shape[-1] == 5 * 160 + 8
    decode(f"input=sent/frames.npy {keys}", "decoded")
    assert not report("decoded")["ber"].any()
    run(f"evaluate {keys} receivers=[training] frames=1 snr_db=0 out=out")
    assert read_results("out/results.csv")[0]["bits"] == 72 * 4 * 2
    assert "128 subcarriers" in figures["ber"].get_suptitle()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("speed_kmh=-3", "speed_kmh must be from 0"),
        ("doppler_hz=0 speed_kmh=30", "only one"),
        ("speeds_kmh=[0,30] speed_kmh=30", "only one"),
        ("speeds_kmh=[]", "empty"),
        ("channel=awgn speed_kmh=30", "rayleigh"),
        ("channel=file", "channel.file=FILE"),
        ("channel=file channel.file=absent.npy", "absent.npy"),
        ("channel=file channel.file=flat.npy", "[frame, rx, tx, tap]"),
        ("channel=file channel.file=good.npy rx=3", "rx=3"),
        ("standard=lte_5 waveform=fbmc", "OFDM frame"),
        ("standard=lte_5 waveforms=[ofdm,fmt]", "OFDM frame"),
        ("standard=lte", "lte_1_4"),
    ],
)
def test_bad_input_gets_one_line(keys, message, capsys):
    np.save("good.npy", np.ones((1, 2, 1, 3)))
    np.save("flat.npy", np.ones((4, 3)))
    assert message in refusal(f"evaluate {keys} out=out", capsys)
    assert not Path("out").exists()


@pytest.mark.usefixtures("plotless_folder")
def test_rows_say_what_ran_and_give_each_users_errors(tmp_path, capsys):
    run(f"evaluate {SMALL} {USERS} radio.clock_ppm=[-5,5] receivers=[perfect] snr_db=3 out={tmp_path}")
    (row,) = read_results(tmp_path / "results.csv")
    assert row["radio"] == "clock_ppm=[-5,5]" and "user2 BER" in capsys.readouterr().out
    assert row["users"] == "{channel:tdl_c,delay_spread_ns:300,doppler_hz:100} {power_db:-6,delay:[0,3]}"
    assert row["user1_bit_errors"] + row["user2_bit_errors"] == row["bit_errors"] and row["tx"] == 2


@pytest.mark.usefixtures("plotless_folder")
def test_a_run_saved_without_the_radio_and_user_keys_resumes(tmp_path):
    command = f"evaluate {SMALL} tx=2 receivers=[perfect] out={tmp_path}"
    run(f"{command} snr_db=3")
    table, record = tmp_path / "results.csv", tmp_path / "config.yaml"
    write_table(table, [{key: value for key, value in read_results(table)[0].items() if "user" not in key}])
    config = yaml.safe_load(record.read_text())
    record.write_text(yaml.dump({key: config[key] for key in config.keys() - {"radio", "users", "neighbour"}}))
    with pytest.raises(SystemExit):
        run(f"{command} snr_db=[3,4] resume=true radio.iq_gain_db=1")
    run(f"{command} snr_db=[3,4] resume=true")
    old, new = read_results(table)
    assert np.isnan(old["user1_ber"]) and new["user1_ber"] > 0


def test_simulated_header_and_prefixes_are_decoded(tmp_path):
    mask = np.zeros((32, 8), bool)
    mask[:, 1] = True
    np.savez(tmp_path / "header.npz", unknown_mask=mask)
    keys = "waveform.prefix=[12,8,8]"
    run(f"simulate {SMALL} {keys} frame.file={tmp_path}/header.npz radio.adc_bits=[8,9] snr_db=40 out={tmp_path}/a")
    run(f"decode waveform=ofdm {keys} receiver=informed input={tmp_path}/a/frames.npz out={tmp_path}/b")
    sent, found = np.load(tmp_path / "a/frames.npz"), np.load(tmp_path / "b/estimate.npz")
    assert sent["bits"].shape == (4, 2 * 32 * 6) and np.array_equal(sent["bits"], found["bits"])
    assert set(sent["radio_adc_bits"]) <= {8, 9}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("users=[{dealy:3}]", "unknown user key 'dealy'"),
        ("users=2", "must be a list"),
        ("neighbour=3", "group of keys"),
    ],
)
def test_bad_user_keys_get_one_line(keys, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        run(f"simulate {keys} out={tmp_path}")
    assert message in capsys.readouterr().err
