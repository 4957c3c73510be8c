"""Aligned frames: the results, the report and the refusals."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
import torch

import unfolded as uf
from tests.cli.decoding import SHORT_OFDM, decode, folder, refusal, report, run, short_frames  # noqa: F401
from unfolded.cli.verbs import decode as verb
from unfolded.io import spool
from unfolded.io.recordings import read_arrays, write_recording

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
