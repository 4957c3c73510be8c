"""Files that released versions wrote. Every later release must open them, so add to them but never remake them."""

import json
import shutil
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import unfolded as uf
from tests.cli.decoding import decode, run
from tests.receivers.common import errors
from tests.receivers.plugins import scaled_net
from unfolded.io.results import read_results
from unfolded.training import Settings, train

pytestmark = pytest.mark.usefixtures("unsaved_figures")
STORED = Path(__file__).parent / "stored" / "version1"
ADAPTIVE, NETWORK = STORED.with_name("version1_adaptive"), STORED.with_name("version2")
TRAINED = STORED.with_name("version2_trained")
LINK = "waveform.subcarriers=8 frame.symbols=20"
TRAINING = f"train {LINK} receiver.iterations=2 training.steps=4 training.batch=2 training.validation_frames=2"


@pytest.mark.parametrize("name", ["unfolded", "unfolded_prior", "unfolded_exact"])
def test_weights_load_whole_and_decode_the_frames(name):
    path, frames = STORED / f"{name}.safetensors", np.load(STORED / "frames.npz")
    receiver = uf.pretrained(name, uf.Frame(uf.FBMC(8), 20), path)
    for key, tensor in load_file(path).items():
        assert torch.equal(receiver.state_dict()[key], tensor)
    np.testing.assert_array_equal(receiver(frames["samples"]).bits, frames["bits"])


def test_frames_decode_to_the_stored_estimate(tmp_path):
    found, stored = decode(f"input={STORED}/frames.npz {LINK}", tmp_path), np.load(STORED / "estimate.npz")
    assert set(stored) <= set(found)
    np.testing.assert_array_equal(found["bits"], stored["bits"])
    np.testing.assert_allclose(found["channel"], stored["channel"], atol=1e-4)


def test_results_read_and_resume(tmp_path):
    shutil.copytree(STORED / "evaluate", tmp_path, dirs_exist_ok=True)
    (stored,) = read_results(tmp_path / "results.csv")
    assert (stored["receiver"], stored["frames"], stored["ber"]) == ("informed", 4, stored["bit_errors"] / 544)
    run(f"evaluate {LINK} receivers=[informed] frames=4 snr_db=[0,5] resume=true out={tmp_path}")
    kept, added = read_results(tmp_path / "results.csv")
    assert str(kept) == str(stored) and added["snr_db"] == 5


def test_checkpoint_resumes(tmp_path):
    shutil.copytree(STORED / "train", tmp_path, dirs_exist_ok=True)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 2
    run(f"{TRAINING} training.validate_every=2 resume=true out={tmp_path}")
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 4
    unbroken = load_file(STORED / "unfolded.safetensors")
    torch.testing.assert_close(load_file(tmp_path / "receiver.safetensors"), unbroken, atol=0.02, rtol=0)


@pytest.mark.parametrize("name", ["unfolded_adaptive", "unfolded_net"])
@pytest.mark.parametrize("waveform", ["fbmc", "ofdm"])
def test_adaptive_weights_load_whole_decode_and_save_again(waveform, name, tmp_path):
    path = ADAPTIVE / f"{waveform}_unfolded_adaptive.safetensors"
    frame = uf.Frame({"fbmc": uf.FBMC, "ofdm": uf.OFDM}[waveform](), None, "16qam", pilots="scattered")
    sent = uf.Simulator(frame, "vehb", speed_kmh=120)(4, 20)
    with pytest.warns(uf.UnfoldedWarning, match="fine-tune"):
        receiver = uf.pretrained(name, frame, path)
    estimate, shipped = receiver(sent.samples), uf.pretrained(name, frame)(sent.samples)
    assert 0 < (estimate.bits != sent.bits).sum() < 1.3 * (shipped.bits != sent.bits).sum()
    uf.save_weights(receiver, tmp_path / "again.safetensors")
    assert_holds(tmp_path / "again.safetensors", path)
    with pytest.warns(uf.UnfoldedWarning, match="fine-tune"):
        assert torch.equal(uf.pretrained(name, frame, tmp_path / "again.safetensors")(sent.samples).llr, estimate.llr)


def assert_holds(path, earlier, atol=0.0):
    ours, theirs = load_file(path), load_file(earlier)
    torch.testing.assert_close({name: ours[name] for name in theirs}, theirs, atol=atol, rtol=0)


def test_adaptive_checkpoint_resumes_and_carries_its_weights_and_moments(tmp_path):
    shutil.copytree(ADAPTIVE / "train", tmp_path, dirs_exist_ok=True)
    keys = "training.steps=4 training.batch=2 training.validation_frames=2 training.validate_every=2 training.depth=2"
    before = torch.load(tmp_path / "last.ckpt", weights_only=True)
    run(f"train {LINK} speed_kmh=120 receiver=unfolded_adaptive {keys} resume=true out={tmp_path}")
    after, key = torch.load(tmp_path / "last.ckpt", weights_only=True), "receiver.readout.check.correction.weights.2"
    assert (before["global_step"], after["global_step"], after["format_version"]) == (2, 4, 3)
    weights, moments = after["retired"]["weights"], after["retired"]["moments"]
    assert len(weights) == len(moments) == 4 and torch.equal(list(weights.values())[2], before["state_dict"][key])


def test_adaptive_results_resume(tmp_path):
    shutil.copytree(ADAPTIVE / "evaluate", tmp_path, dirs_exist_ok=True)
    (stored,) = read_results(tmp_path / "results.csv")
    run(f"evaluate {LINK} speed_kmh=120 receivers=[unfolded_adaptive] frames=4 snr_db=[0,5] resume=true out={tmp_path}")
    kept, added = read_results(tmp_path / "results.csv")
    assert str(kept) == str(stored) and added["snr_db"] == 5


def test_version_2_loads_whole_and_resumes(tmp_path):
    path = NETWORK / "unfolded_net.safetensors"
    with pytest.warns(uf.UnfoldedWarning, match="fine-tune"):
        uf.save_weights(uf.pretrained("unfolded_net", uf.Frame(uf.FBMC(8), 20), path), tmp_path / "again.safetensors")
    assert_holds(tmp_path / "again.safetensors", path)
    shutil.copytree(NETWORK / "train", tmp_path, dirs_exist_ok=True)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 3
    keys = "training.steps=4 training.batch=2 training.validation_frames=2 training.validate_every=2"
    run(f"train {LINK} speed_kmh=120 receiver=unfolded_net {keys} resume=true out={tmp_path}")
    ours, theirs = load_file(tmp_path / "receiver.safetensors"), load_file(path)
    shared = [name for name in theirs if not name.startswith("over_")]  # a checkpoint has longer names for those
    torch.testing.assert_close(*({name: one[name] for name in shared} for one in (ours, theirs)), atol=0.05, rtol=0)


SLOT = uf.Frame(uf.OFDM(), 14, "16qam", pilots="scattered")
TRAINED_LINKS = {  # how the receiver is built, its frame, and the speed in km/h
    "ofdm": (partial(uf.make_receiver, "unfolded_net"), SLOT, 120),
    "scaled": (scaled_net, SLOT, 120),
    "fbmc_adaptive": (partial(uf.make_receiver, "unfolded_adaptive"), uf.Frame(uf.FBMC(), 40, "16qam"), 60),
}
RETIRED_RULES = pytest.mark.xfail(raises=AssertionError, reason="up to 2% more errors, as some weights are retired")


@cache
def trained(name):
    """The receiver, and its errors over those in errors.json, which the release that wrote the weights made."""
    build, frame, speed_kmh = TRAINED_LINKS[name]
    sent = uf.Simulator(frame, "veha", speed_kmh=speed_kmh)(64, 14, seed=566)
    with pytest.warns(uf.UnfoldedWarning, match="fine-tune") as said:
        receiver = uf.load_weights(build(frame), TRAINED / f"{name}.safetensors")
    assert len(said) == 1
    with torch.no_grad():
        return receiver, errors(receiver(sent.samples), sent) / json.loads((TRAINED / "errors.json").read_text())[name]


@pytest.mark.parametrize("name", TRAINED_LINKS)
def test_trained_weights_of_version_2_lose_under_two_percent_and_save_again(name, tmp_path):
    receiver, ratio = trained(name)
    assert ratio < 1.02
    uf.save_weights(receiver, tmp_path / "again.safetensors")
    assert_holds(tmp_path / "again.safetensors", TRAINED / f"{name}.safetensors")


@pytest.mark.parametrize(
    "name", [pytest.param("ofdm", marks=RETIRED_RULES), pytest.param("scaled", marks=RETIRED_RULES), "fbmc_adaptive"]
)
def test_trained_weights_of_version_2_decode_their_link_as_well_as_they_did(name):
    assert trained(name)[1] <= 1


def test_a_checkpoint_of_version_2_goes_on_with_the_moments_of_the_rules_that_remain(tmp_path):
    shutil.copytree(TRAINED / "train", tmp_path, dirs_exist_ok=True)
    before, receiver = torch.load(tmp_path / "last.ckpt", weights_only=True), uf.pretrained("unfolded_net", SLOT)
    settings = Settings(24, 4, (8, 24), learning_rate=0.02, validate_every=20, validation_frames=4)
    with pytest.warns(uf.UnfoldedWarning, match="fine-tune"):
        train(receiver, uf.Simulator(SLOT, "veha", speed_kmh=120), settings, out=tmp_path, resume=True, progress=False)
    after, key = torch.load(tmp_path / "last.ckpt", weights_only=True), "receiver.layers.2.projection.softness.logit"
    assert 0 < (after["state_dict"][key] - before["state_dict"][key]).abs() < 0.01  # four short steps of Adam
    steps = [int(moments["step"]) for moments in after["optimizer_states"][0]["state"].values()]
    assert set(steps) == {4, 24}
    assert steps.count(24) + len(after["retired"]["moments"]) == len(before["optimizer_states"][0]["state"])
