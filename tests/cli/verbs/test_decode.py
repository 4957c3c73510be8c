"""`unfolded decode`, on aligned frames and on long recordings, some from another transmitter."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
import torch

import unfolded as uf
from tests import foreign_transmitter as foreign
from tests.cli.decoding import SHORT_OFDM, decode, refusal, report, run, short_frames
from unfolded.cli.verbs import decode as verb
from unfolded.io import spool
from unfolded.io.recordings import read_arrays, write_recording

FOREIGN = "waveform=ofdm waveform.subcarriers=64 waveform.prefix=16"
pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("name", ["informed", "unfolded_exact"])
def test_the_estimate_is_the_receivers(name, capsys):
    frame = uf.Frame(uf.FBMC())
    sent = uf.Simulator(frame, "vehb")(3, 5)
    np.savez("in.npz", samples=sent.samples * 100, bits=sent.bits)
    estimate = decode(f"input=in.npz receiver={name}")

    receiver = uf.make_receiver(name, frame) if name == "informed" else uf.pretrained(name, frame)
    expected = receiver(sent.samples * 100)
    for key in ("symbols", "channel", "bits", "llr"):
        torch.testing.assert_close(torch.from_numpy(estimate[key]), getattr(expected, key), rtol=1e-3, atol=1e-3)
    errors = (expected.bits != sent.bits).sum(1)
    assert list(report()["bit_errors"]) == errors.tolist()
    assert f"({errors.sum()} of {sent.bits.numel()} bits)" in capsys.readouterr().out


@pytest.mark.parametrize("rx", [1, 2])
def test_snr_evm_and_offset_match_the_link(rx):
    np.save("in.npy", uf.Simulator(uf.Frame(uf.OFDM()), "awgn", rx, cfo=0.2)(4, 20).samples)
    estimate = decode("input=in.npy waveform=ofdm track_cfo=true")
    np.testing.assert_allclose(estimate["snr_db"], 20, atol=0.7)
    np.testing.assert_allclose(estimate["evm"], 0.1 / rx**0.5, rtol=0.08)
    np.testing.assert_allclose(estimate["cfo"], 0.2, atol=2e-3)


def test_any_amplitude_and_silence():
    samples, bits = short_frames(1)
    scales = np.array([1, 1e-200, 1e200, 0])[:, None, None]
    np.save("in.npy", samples * scales)
    estimate = decode(f"input=in.npy {SHORT_OFDM}")
    assert all(np.isfinite(values).all() for values in estimate.values())
    assert (estimate["bits"][:3] == bits).all()
    np.testing.assert_allclose(estimate["channel"][:3] / scales[:3, None], estimate["channel"][[0, 0, 0]], rtol=1e-4)
    np.testing.assert_allclose(estimate["snr_db"][:3], estimate["snr_db"][0], atol=0.01)


def test_one_file_per_antenna_with_awkward_names_and_bits_from_matlab():
    samples, bits = short_frames(1)
    for antenna, signal in enumerate(samples[0]):
        signal.astype(">c8").tofile(f"café {antenna}.DAT")
    scipy.io.savemat("sent.mat", {"payload": bits.T.astype(float)})
    estimate = decode(f"'input=[café 0.DAT,café 1.DAT]' datatype=cf32_be truth=sent.mat {SHORT_OFDM}")
    assert (estimate["bits"] == bits).all()
    assert list(report()["bit_errors"]) == [0]


def test_a_sigmf_collection_gives_the_antennas():
    samples, bits = short_frames(1)
    for antenna in range(2):
        write_recording(Path(f"rx{antenna}"), samples[:, [antenna]], "sigmf", 480e3)
    sigmf.SigMFCollection(["rx0.sigmf-meta", "rx1.sigmf-meta"]).tofile("both")
    estimate = decode(f"input=both.sigmf-collection {SHORT_OFDM}")
    assert estimate["channel"].shape[1] == 2
    assert (estimate["bits"] == bits).all()


def test_large_results_are_streamed_to_the_same_files(monkeypatch, capsys):
    samples, bits = short_frames(45, snr_db=5)
    np.savez("in.npz", samples=samples, bits=bits)
    whole = decode(f"input=in.npz {SHORT_OFDM}")
    assert "15 more in report.csv" in capsys.readouterr().out
    run(f"decode input=in.npz {SHORT_OFDM} format=mat out=classic")
    classic = scipy.io.loadmat("classic/estimate.mat")

    monkeypatch.setattr(verb, "CPU_BATCH", 7000)
    monkeypatch.setattr(spool, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(spool, "CLASSIC_MAT_BYTES", 0)
    streamed = decode(f"input=in.npz {SHORT_OFDM}", "streamed")
    assert list(report("streamed")["bit_errors"]) == list((whole["bits"] != bits).sum(1))
    run(f"decode input=in.npz {SHORT_OFDM} format=mat out=hdf5")
    assert h5py.is_hdf5("hdf5/estimate.mat")
    assert scipy.io.matlab.matfile_version("hdf5/estimate.mat") == (2, 0)
    hdf5 = read_arrays("hdf5/estimate.mat")
    for name, values in whole.items():
        np.testing.assert_allclose(streamed[name], values, rtol=1e-3, atol=1e-3, strict=True)
        # SciPy reads MATLAB's logicals as bytes.
        np.testing.assert_array_equal(classic[name], np.atleast_2d(values), strict=name != "trusted")
        np.testing.assert_array_equal(hdf5[name], np.atleast_2d(streamed[name]), strict=True)


@pytest.mark.parametrize(
    ("channel", "snr_db", "late", "warning"),
    [("vehb", 20, 0, "longer than the prefix"), ("peda", 20, 6, "before the frame's start"), ("peda", 0, 0, None)],
)
def test_a_channel_outside_the_prefix_is_mentioned(channel, snr_db, late, warning, capsys):
    np.save("in.npy", short_frames(8, snr_db, channel)[0][..., late:])
    decode(f"input=in.npy {SHORT_OFDM}")
    printed = capsys.readouterr().err
    assert warning in printed if warning else "prefix" not in printed


def test_unfit_companions_do_not_stop_a_decode(capsys):
    samples, bits = short_frames()
    scipy.io.savemat("in.mat", {"y": samples.T, "bits": 2, "pilots": [1, -1]})
    assert (decode(f"input=in.mat {SHORT_OFDM}")["bits"] == bits).all()
    assert "no BER" in capsys.readouterr().err


def test_earlier_results_survive_a_refusal_and_a_late_fault(monkeypatch, capsys):
    samples, _ = short_frames()
    np.save("in.npy", samples)
    decode(f"input=in.npy {SHORT_OFDM}")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert "overwrite=true" in refusal(f"decode input=in.npy {SHORT_OFDM} format=mat out=out", capsys)
    samples[2, 1, 400] = np.nan
    np.save("in.npy", samples)
    monkeypatch.setattr(verb, "CPU_BATCH", 1)
    assert "NaN at sample 400" in refusal(f"decode input=in.npy {SHORT_OFDM} overwrite=true out=out", capsys)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ("", "input=FILE"),
        ("input=absent.npz", "does not exist"),
        ("input=long.npy", "sync=true"),
        ("input=long.npy period=100", "period must be"),
        ("input=in.npz frame.symbols=20", "too short"),
        ("input=in.npz sample_rate=1e6", "sample_rate=480000"),
        ("input=in.npz receiver=genie", "evaluate"),
        ("input=in.npz sequence=long.npy", "sync=true"),
        ("input=in.npz truth=in.npz constellation=16qam", "constellation"),
        ("input=in.npz truth=signs.npy", "0 or 1"),
        ("input=in.npz out=in.npz", "folder"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(keys, named, capsys):
    samples, bits = short_frames()
    np.savez("in.npz", samples=samples, bits=bits, sample_rate=480e3)
    np.save("long.npy", np.hstack(samples))
    np.save("signs.npy", 1 - 2.0 * bits)
    assert named in refusal(f"decode {SHORT_OFDM} out=out {keys}", capsys)
    assert len(list(Path().iterdir())) == 3


def noise(rng, *shape):
    return rng.normal(0, 0.04, (*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("constellation", "comb"), [("bpsk", False), ("16qam", True)])
def test_a_foreign_frame_in_a_cs16_file(constellation, comb):
    rng = np.random.default_rng(0)
    burst = foreign.transmit(rng, constellation, comb=comb)
    foreign.to_int16(foreign.capture(rng, burst.samples, snr_db=28, taps=(1, 0.3j, 0.1))).tofile("burst.cs16")
    np.savez("frame.npz", **burst.layout)
    estimate = decode(
        f"input=burst.cs16 {FOREIGN} constellation={constellation} frame.file=frame.npz "
        "receiver=informed track_cfo=true"
    )
    assert (estimate["bits"] == burst.bits).all()
    assert estimate["cfo"] == pytest.approx(0.1, abs=0.01)


def test_foreign_frames_after_a_real_sync_sequence():
    rng = np.random.default_rng(1)
    sequence = rng.choice([-1.0, 1.0], 127)
    bursts = [foreign.transmit(rng, "qpsk") for _ in range(3)]
    parts = [part for burst in bursts for part in (np.zeros(900), sequence, burst.samples)]
    foreign.to_int16(foreign.capture(rng, np.concatenate([*parts, np.zeros(300)]), cfo=-0.3, dc=0.2)).tofile("air.cs16")
    scipy.io.savemat("frame.mat", bursts[0].layout | {"sequence": sequence})
    np.save("bits.npy", np.concatenate([burst.bits for burst in bursts]))
    estimate = decode(f"input=air.cs16 {FOREIGN} frame.file=frame.mat sync=true sequence=frame.mat truth=bits.npy")
    np.testing.assert_allclose(estimate["position"], 1027 + 1907 * np.arange(3), atol=4)
    np.testing.assert_allclose(estimate["cfo"], -0.3, atol=0.01)
    assert list(report()["bit_errors"]) == [0, 0, 0]


def test_a_lost_frame_does_not_shift_the_truth(capsys):
    samples, bits = short_frames(4, snr_db=60, cfo=0.35)
    positions = np.array([300, 1500, 2900, 3700])
    air = noise(np.random.default_rng(2), 2, 5000)
    for index in (0, 2, 3):
        air[:, positions[index] :][:, : samples.shape[-1]] += samples[index]
    np.savez("air.npz", samples=air, bits=bits, position=positions)
    np.testing.assert_allclose(
        decode(f"input=air.npz {SHORT_OFDM} sync=true")["position"], positions[[0, 2, 3]], atol=2
    )
    assert report()["ber"].max() < 0.01
    assert "1 of the 4 frames" in capsys.readouterr().err

    np.save("bits.npy", bits)
    decode(f"input=air.npz {SHORT_OFDM} sync=true truth=bits.npy", "unplaced")
    assert "ber" not in report("unplaced")
    assert "cannot be paired" in capsys.readouterr().err


def test_each_row_of_a_batch_is_searched():
    samples, bits = short_frames(3, snr_db=60)
    air = noise(np.random.default_rng(3), 3, 2, 2000)
    for row, start in ((0, 700), (2, 40)):
        air[row, :, start:][:, : samples.shape[-1]] += samples[row]
    np.savez("air.npz", samples=air, bits=bits)
    assert list(decode(f"input=air.npz {SHORT_OFDM} sync=true")["row"]) == [0, 2]
    assert report()["ber"].max() < 0.01


def test_noise_alone_gives_empty_results_and_a_warning(capsys):
    noise(np.random.default_rng(4), 50_000).astype(np.complex64).tofile("noise.cf32")
    estimate = decode("input=noise.cf32 sync=true")
    assert estimate["bits"].shape == (0, 3296)
    assert "no frame was found" in capsys.readouterr().err
