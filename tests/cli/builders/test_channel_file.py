"""`channel=file` by the names of its arrays, its parts, and 3GPP's channels by name."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import yaml

import unfolded as uf
from tests.cli.decoding import refusal, run
from unfolded.io.results import read_results
from unfolded.link import Paths, Responses, standard_frame

LINK = "standard=wifi_20 frame.symbols=4 channel=file"
FRAME = standard_frame("wifi_20", symbols=4)
GAINS = 1e-4 * np.random.default_rng(0).normal(size=(10, 2, 1, 3, 2)) @ [1, 1j]
DELAYS, TONES = np.array([1e-6, 1.07e-6, 1.2e-6]), np.r_[-26:0, 1:27]
VALUES = GAINS @ np.exp(-2j * np.pi * np.outer(DELAYS, TONES * 312.5e3))
MOVING = GAINS[..., None] * np.exp(0.1j * np.arange(9))
FILES = {
    "paths": ({"gains": GAINS, "delays": DELAYS}, "", Paths(GAINS, DELAYS)),
    "raw": ({"gains": GAINS, "delays": DELAYS}, "channel.normalize=false", Paths(GAINS, DELAYS, False)),
    "sionna": (
        {"a": GAINS[:, None, :, :, None, :, None], "tau": np.tile(DELAYS, (10, 1, 1, 1))},
        "",
        Paths(GAINS, DELAYS),
    ),
    "rate": ({"gains": MOVING, "delays": DELAYS}, "channel.rate_hz=5e5", Paths(MOVING, DELAYS, rate_hz=5e5)),
    "stored rate": ({"gains": MOVING, "delays": DELAYS, "rate_hz": 5e5}, "", Paths(MOVING, DELAYS, rate_hz=5e5)),
    "responses": ({"values": VALUES, "tones": TONES}, "channel.split=true", Responses(VALUES, TONES, split=True)),
}
pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("unfolded.cli.verbs.evaluate.write_plots", lambda *_: None)


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize("kind", FILES)
def test_the_arrays_names_choose_the_channel(name, kind, capsys):
    arrays, keys, channel = FILES[kind]
    np.savez("a.npz", **arrays), scipy.io.savemat("a.mat", arrays)
    run(f"simulate {LINK} channel.file={name} {keys} frames=3 snr_db=10 out=sent")
    assert ("to an NMSE of -" in capsys.readouterr().err) == (kind == "responses")
    expected = uf.Simulator(FRAME, channel)(3, 10).samples.numpy()
    np.testing.assert_allclose(np.load("sent/frames.npz")["samples"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arrays", "keys", "words"),
    [
        ({"gains": GAINS, "tau": DELAYS}, "", "has none of these"),
        ({"gains": GAINS, "delays": DELAYS, "values": VALUES, "tones": TONES}, "", "has several"),
        (FILES["stored rate"][0], "channel.rate_hz=1e6", "leave channel.rate_hz out"),
        (FILES["paths"][0], "channel.normalize=maybe", "true or false"),
        (FILES["paths"][0], "speed_kmh=30", "as they are"),
    ],
)
def test_bad_files(arrays, keys, words, capsys):
    np.savez("a.npz", **arrays)
    assert words in refusal(f"simulate {LINK} channel.file=a.npz {keys} out=sent", capsys)


def test_static_files_may_hold_a_rate_and_matlab_may_drop_the_axis_of_times():
    taps = uf.Simulator(FRAME, Paths(GAINS, DELAYS))(10, 10).taps.numpy()
    np.savez("a.npz", taps=taps, sampling_frequency=20e6)
    arrays = FILES["sionna"][0]
    scipy.io.savemat("a.mat", {"a": arrays["a"][..., 0], "tau": arrays["tau"], "sampling_frequency": 1.0})
    for name in ("a.npz", "a.mat"):
        run(f"simulate {LINK} channel.file={name} frames=10 overwrite=true out=sent")
        np.testing.assert_allclose(np.load("sent/frames.npz")["taps"], taps, atol=1e-6)


def test_a_run_from_before_the_split_can_be_repeated_with_it():
    np.savez("a.npz", gains=GAINS, delays=DELAYS)
    run(f"simulate {LINK} channel.file=a.npz frames=1 snr_db=10 out=old")
    record = yaml.safe_load(Path("old/config.yaml").read_text())
    record["channel"] = {key: record["channel"][key] for key in ("name", "file")}
    Path("old/config.yaml").write_text(yaml.safe_dump(record))
    run("rerun old channel.split=true out=new")
    expected = uf.Simulator(FRAME, Paths(GAINS[9:], DELAYS))(1, 10).taps
    np.testing.assert_allclose(np.load("new/frames.npz")["taps"], expected, atol=1e-6)


def test_gains_without_their_delays_are_taps_with_a_warning(capsys):
    np.savez("a.npz", gains=GAINS * 4e3)
    run(f"simulate {LINK} channel.file=a.npz frames=1 out=sent")
    assert "read as taps: if it is not, save delays too" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("trained", "tests"),
    [
        ("null", {"null": True, "true": True}),
        ("true", {"true": False, "null": True, "[0.5,0.2,0.3]": True, "[0.5,0.45,0.05]": False}),
    ],
)
def test_a_test_on_the_training_entries_is_flagged(trained, tests, capsys):
    np.savez("a.npz", gains=GAINS, delays=DELAYS), np.savez("other.npz", gains=GAINS[::-1], delays=DELAYS)
    shutil.copy("a.npz", "renamed.npz")
    short = "receiver=unfolded training.steps=1 training.batch=1 training.validation_frames=1 progress=false"
    run(f"train {LINK} channel.file=a.npz channel.split={trained} {short} out=w")
    assert ("unfair" in capsys.readouterr().err) == (trained == "null")
    score = (
        f"evaluate {LINK} receivers=[unfolded] weights=w/receiver.safetensors frames=1 snr_db=20 overwrite=true out=e"
    )
    for split, unfair in tests.items():
        run(f"{score} channel.file=renamed.npz channel.split={split}")
        assert ("unfair" in capsys.readouterr().err) == unfair
    run(f"{score} channel.file=other.npz")
    assert "unfair" not in capsys.readouterr().err
    run(f"train {LINK} channel.file=other.npz channel.split=true {short} weights=w/receiver.safetensors out=tuned")
    shutil.copy("tuned/receiver.safetensors", "w")
    run(f"{score} channel.file=a.npz channel.split=true")
    assert ("unfair" in capsys.readouterr().err) == (trained == "null")


@pytest.mark.parametrize(
    ("keys", "name"),
    [("channel=CDL-C channel.delay_spread_ns=300", "cdl_c"), ("channel=UMa channel.cutoff_ns=5000", "uma")],
)
def test_3gpps_channels_by_name(keys, name):
    pytest.importorskip("sionna.phy")
    link = "standard=lte_1_4 frame.pilots=dmrs tx=2 rx=7 speed_kmh=3"
    run(f"evaluate {link} {keys} receivers=[lmmse] frames=4 snr_db=20 out=e")
    (row,) = read_results("e/results.csv")
    assert row["channel"] == name and row["speed_kmh"] == 3 and row["ber"] < 0.01
