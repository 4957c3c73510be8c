"""Files that released versions wrote. Every later release must open them, so add to them but never remake them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import unfolded as uf
from tests.cli.decoding import decode, run
from unfolded.io.results import read_results

STORED = Path(__file__).parent / "stored" / "version1"
ADAPTIVE, NETWORK = STORED.with_name("version1_adaptive"), STORED.with_name("version2")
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
    receiver, sent = uf.pretrained(name, frame, path), uf.Simulator(frame, "vehb", speed_kmh=120)(4, 20)
    for key, tensor in load_file(path).items():
        assert torch.equal(receiver.state_dict()[key], tensor)
    estimate, shipped = receiver(sent.samples), uf.pretrained(name, frame)(sent.samples)
    assert 0 < (estimate.bits != sent.bits).sum() < 1.3 * (shipped.bits != sent.bits).sum()
    assert not torch.allclose(estimate.channel_variance, shipped.channel_variance, rtol=0.01, atol=0)
    uf.save_weights(receiver, tmp_path / "again.safetensors")
    assert torch.equal(uf.pretrained(name, frame, tmp_path / "again.safetensors")(sent.samples).llr, estimate.llr)


def test_adaptive_checkpoint_resumes_with_its_weights_and_moments(tmp_path):
    shutil.copytree(ADAPTIVE / "train", tmp_path, dirs_exist_ok=True)
    keys = "training.steps=4 training.batch=2 training.validation_frames=2 training.validate_every=2 training.depth=2"
    before = torch.load(tmp_path / "last.ckpt", weights_only=True)
    run(f"train {LINK} speed_kmh=120 receiver=unfolded_adaptive {keys} resume=true out={tmp_path}")
    after, key = torch.load(tmp_path / "last.ckpt", weights_only=True), "receiver.readout.check.correction.weights.2"
    assert (before["global_step"], after["global_step"], after["format_version"]) == (2, 4, 2)
    assert 0 < (after["state_dict"][key] - before["state_dict"][key]).abs().max() < 0.004  # two short steps of Adam
    steps = [int(moments["step"]) for moments in after["optimizer_states"][0]["state"].values()]
    assert steps.count(4) == 4 and set(steps) == {2, 4}


def test_adaptive_results_resume(tmp_path):
    shutil.copytree(ADAPTIVE / "evaluate", tmp_path, dirs_exist_ok=True)
    (stored,) = read_results(tmp_path / "results.csv")
    run(f"evaluate {LINK} speed_kmh=120 receivers=[unfolded_adaptive] frames=4 snr_db=[0,5] resume=true out={tmp_path}")
    kept, added = read_results(tmp_path / "results.csv")
    assert str(kept) == str(stored) and added["snr_db"] == 5


def test_version_2_loads_whole_and_resumes(tmp_path):
    path = NETWORK / "unfolded_net.safetensors"
    uf.save_weights(uf.pretrained("unfolded_net", uf.Frame(uf.FBMC(8), 20), path), tmp_path / "again.safetensors")
    torch.testing.assert_close(load_file(tmp_path / "again.safetensors"), load_file(path), atol=0, rtol=0)
    shutil.copytree(NETWORK / "train", tmp_path, dirs_exist_ok=True)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 3
    keys = "training.steps=4 training.batch=2 training.validation_frames=2 training.validate_every=2"
    run(f"train {LINK} speed_kmh=120 receiver=unfolded_net {keys} resume=true out={tmp_path}")
    torch.testing.assert_close(load_file(tmp_path / "receiver.safetensors"), load_file(path), atol=0.05, rtol=0)
