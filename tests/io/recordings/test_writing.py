"""What is written reads back, here and in other people's readers."""

import numpy as np
import pytest
import scipy.io
import sigmf

from unfolded.errors import UnfoldedError
from unfolded.io.recordings import FORMATS, open_recording, read_arrays, write_arrays, write_recording

X = np.random.default_rng(0).normal(size=(3, 2, 40, 2)).astype("f4").view("c8")[..., 0]
STREAM = np.concatenate(list(X), axis=-1)[None]
BITS = np.array([[0, 1, 1], [1, 0, 0], [1, 1, 0]], "u1")


@pytest.mark.parametrize("format", FORMATS)
def test_round_trip(tmp_path, format):
    paths = write_recording(tmp_path / "run 2.5", X, format, 480e3, {"bits": BITS})
    assert sorted(paths) == sorted(tmp_path.iterdir())
    with open_recording(paths[0], rx=2, sample_rate=480e3, min_samples=40) as recording:
        samples = recording.read(0, recording.length)
    expected = X if format in ("npz", "npy", "mat") else STREAM
    if half := {"cs16": 2**15, "cs8": 128, "cu8": 128}.get(format):
        gain = (half - 1) / half / np.abs(X.view("f4")).max()
        np.testing.assert_allclose(samples, gain * expected, atol=0.72 / half)
    else:
        np.testing.assert_array_equal(samples.astype("c8"), expected)
    np.testing.assert_array_equal(read_arrays(paths[-1])["bits"], BITS)


@pytest.mark.parametrize("format", ["npz", "npy", "mat", "sigmf", "csv"])
@pytest.mark.parametrize("gain", [1e-200, 1e200])
def test_double_precision_survives(tmp_path, format, gain):
    samples = STREAM.astype(complex) * gain
    with open_recording(write_recording(tmp_path / "a", samples, format, 1.0, {})) as recording:
        np.testing.assert_array_equal(recording.read(0, 120), samples, strict=True)


def test_other_readers_agree(tmp_path):
    theirs = sigmf.fromfile(write_recording(tmp_path / "a", X, "sigmf", 480e3, {})[0])
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), STREAM[0].T)
    assert theirs.get_global_field("core:sample_rate") == 480e3
    (path,) = write_recording(tmp_path / "a", np.array([[[4 - 4j, 1j]]]), "cu8", 1.0, {})
    assert list(path.read_bytes()) == [255, 1, 128, 160]
    write_arrays(tmp_path / "a.mat", {"channel": X})
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["channel"], X)


@pytest.mark.parametrize("name", ["a.npz", "a.NPZ", "a.mat", "a.MAT"])
def test_arrays_keep_shape_and_type(tmp_path, name):
    arrays = {"pilots": X, "pilot_mask": BITS > 0, "bits": BITS}
    write_arrays(tmp_path / name, arrays)
    loaded = read_arrays(tmp_path / name)
    assert loaded.keys() == arrays.keys()
    for key, array in arrays.items():
        np.testing.assert_array_equal(loaded[key], array, strict=True)


@pytest.mark.parametrize(
    ("samples", "format", "message"),
    [
        (X, "wav", "unknown format"),
        (X[0], "npy", r"\[batch, rx, time\]"),
        (X * np.nan, "cs16", "NaN"),
        (X.astype(complex) * 1e100, "cf32", "single precision"),
    ],
)
def test_refusals_leave_no_file(tmp_path, samples, format, message):
    with pytest.raises(UnfoldedError, match=message):
        write_recording(tmp_path / "a", samples, format, 1.0, {})
    assert not list(tmp_path.iterdir())


def test_arrays_need_a_known_suffix(tmp_path):
    with pytest.raises(UnfoldedError, match=r"\.npz or \.mat"):
        write_arrays(tmp_path / "a.csv", {"bits": BITS})
    np.save(tmp_path / "a.npy", BITS)
    with pytest.raises(UnfoldedError, match=r"not a \.npz or \.mat"):
        read_arrays(tmp_path / "a.npy")
