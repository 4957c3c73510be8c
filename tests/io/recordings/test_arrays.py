"""NumPy and MATLAB files, in the layouts that people save."""

import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from unfolded.errors import UnfoldedError
from unfolded.io.recordings import open_recording, read_arrays
from unfolded.io.recordings.companions import read_companions

X = np.random.default_rng(0).normal(size=(3, 2, 100, 2)).view(complex)[..., 0]
V5_HEADER = b"MATLAB 5.0 MAT-file".ljust(124)


def save_v73(path, arrays):
    """As MATLAB does it: a 512-byte header, reversed axes, compound complex numbers and a class attribute."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            value = np.atleast_2d(value).T
            kind = {"float64": "double", "float32": "single", "bool": "logical"}.get(value.real.dtype.name)
            if value.dtype.kind == "c":
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            data = value.astype("u1") if kind == "logical" else value
            file.create_dataset(name, data=data, compression="gzip").attrs["MATLAB_class"] = np.bytes_(
                kind or value.dtype.name
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save(folder, kind, **arrays):
    path = folder / f"é {kind}.{kind[:3].upper()}"
    if kind == "mat73":
        save_v73(path, arrays)
        return path
    with path.open("wb") as file:
        if kind == "npy":
            np.save(file, *arrays.values())
        elif kind == "npz":
            np.savez(file, **arrays)
        else:
            scipy.io.savemat(file, arrays, do_compression=kind == "mat7")
    return path


def read(path, **keys):
    with open_recording(path, **{"min_samples": 90} | keys) as recording:
        return recording.read(0, recording.length)


def refused(match, path, **keys):
    with pytest.raises(UnfoldedError, match=match) as caught:
        read(path, **keys)
    assert "\n" not in str(caught.value)


@pytest.fixture(params=["npz", "mat5", "mat7", "mat73"])
def container(request):
    return request.param


LAYOUTS = {
    "native": (X, X, {}),
    "reversed": (X.T, X, {}),
    "time in the middle": (X.transpose(0, 2, 1), X, {}),
    "time, batch, rx": (X.transpose(2, 0, 1), X, {"rx": 2}),
    "no batch": (X[0], X[:1], {}),
    "time first": (X[0].T.copy(), X[:1], {}),
    "no frame length": (X[0].T, X[:1], {"min_samples": 1}),
    "vector": (X[0, 0], X[:1, :1], {}),
    "column": (X[0, 0, :, None], X[:1, :1], {"rx": 1}),
    "frames of one antenna": (X[:, 0], X[:, :1], {"rx": 1}),
    "I/Q last": (np.stack([X.real, X.imag], -1), X, {}),
    "I/Q rows": (np.stack([X.real[0, 0], X.imag[0, 0]]), X[:1, :1], {}),
    "I/Q first": (np.stack([X.real, X.imag]), X, {"iq_axis": 0}),
    "single": (X.astype("c8"), X.astype("c8"), {}),
    "big-endian": (X.astype(">c16"), X, {}),
    "tiny": (X * 1e-200, X * 1e-200, {}),
}


@pytest.mark.parametrize("kind", ["npy", "npz", "mat7", "mat73"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, kind, layout):
    stored, expected, keys = LAYOUTS[layout]
    np.testing.assert_array_equal(read(save(tmp_path, kind, capture=stored), **keys), expected, strict=True)


@pytest.mark.parametrize("kind", ["npy", "npz", "mat73"])
@pytest.mark.parametrize("arrange", [np.asarray, np.asfortranarray, lambda x: x.T.copy()])
def test_blocks_and_rows(tmp_path, kind, arrange):
    long = np.arange(3 * 2 * 2500).reshape(3, 2, 2500) * (1 + 2j)
    with open_recording(save(tmp_path, kind, x=arrange(long))) as recording:
        for rows in (slice(1, 2), slice(1, 9), slice(None, None, -2), slice(3, 3)):
            np.testing.assert_array_equal(recording.read(2400, 2600, rows), long[rows, :, 2400:], strict=True)


def test_ambiguous_layouts_name_their_key(tmp_path):
    square = np.resize(X, (100, 2, 95))
    path = save(tmp_path, "npz", x=square)
    refused("time_axis=0 or time_axis=2", path)
    np.testing.assert_array_equal(read(path, time_axis=0), square.T)
    refused("time_axis=3 is no axis", path, time_axis=3)
    refused("too short along time_axis=1", path, time_axis=1)
    np.testing.assert_array_equal(read(save(tmp_path, "npz", samples=square)), square)
    refused("iq_axis=0 or iq_axis=1", save(tmp_path, "npy", x=np.ones((2, 2, 100))))
    refused("set rx", save(tmp_path, "npy", x=np.ones((80, 100), complex)))
    refused("Q is missing", save(tmp_path, "npy", x=np.ones(100)), iq_axis=0)
    refused("contradicts rx=3", save(tmp_path, "npy", x=X), rx=3)
    refused("too short", save(tmp_path, "npy", x=X[..., :89]))
    refused("is empty", save(tmp_path, "npy", x=X[:0]))


def test_choosing_the_variable(tmp_path, container):
    others = {"t": np.arange(100.0), "taps": X[0, 0, :9], "symbols": X, "gain": 3.0}
    np.testing.assert_array_equal(read(save(tmp_path, container, y=X, **others)), X)
    np.testing.assert_array_equal(read(save(tmp_path, container, y=2 * X, samples=X)), X)
    path = save(tmp_path, container, sent=X[0, 0], taken=X[0])
    refused(r"several arrays .*\(sent, taken\).*variable=", path)
    refused("no array 'x', it holds sent, taken", path, variable="x")
    np.testing.assert_array_equal(read(path, variable="sent"), X[:1, :1])
    np.testing.assert_array_equal(read(path, rx=2), X[:1])
    refused("variable y.* too short", save(tmp_path, container, y=X[0, 0, :50], t=np.arange(100.0)))
    refused("has no samples", save(tmp_path, container, gain=3.0))


def test_separate_i_and_q(tmp_path, container):
    for i, q in (("I", "Q"), ("rxReal", "rxImag"), ("y_re", "y_im")):
        np.testing.assert_array_equal(read(save(tmp_path, container, **{q: X.imag, i: X.real})), X)
    np.testing.assert_array_equal(read(save(tmp_path, container, a=X.imag, b=X.real), variable=["b", "a"]), X)
    refused("one shape", save(tmp_path, container, I=X.real, Q=X.imag[:1]))
    codes = np.tile(np.int16([-32768, 16384]), (100, 1))
    np.testing.assert_array_equal(read(save(tmp_path, container, iq=codes)), np.full((1, 1, 100), -1 + 0.5j))


def test_companions_and_sample_rate(tmp_path, container):
    mask = X[0].real > 0
    path = save(tmp_path, container, samples=X, channel=X[..., :5], pilot_mask=mask, Fs=480e3)
    with open_recording(path) as recording:
        assert recording.sample_rate == 480e3
    companions = read_companions(path, ["bits", "channel", "pilot_mask"])
    assert companions.get("bits") is None
    np.testing.assert_array_equal(companions["channel"], X[..., :5], strict=True)
    np.testing.assert_array_equal(companions["pilot_mask"], mask, strict=True)
    np.testing.assert_array_equal(read_arrays(path)["channel"], X[..., :5], strict=True)
    refused("sample_rate=480000", path, sample_rate=960e3)


def test_matlab_structs_beside_text_and_cells(tmp_path):
    cell = np.array([[1.0, "a"]], dtype=object)
    classic = save(tmp_path, "mat7", capture={"y": X, "fs": 1e6, "note": "roof"}, title="x" * 100, cell=cell)
    modern = save(tmp_path, "mat73", **{"capture/y": X, "capture/fs": 1e6, "#refs#/a": X})
    for path in (classic, modern):
        with open_recording(path, min_samples=90) as recording:
            np.testing.assert_array_equal(recording.read(0, 100), X)
            assert recording.sample_rate == 1e6


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("matlab_class", "scale"), [(6, 1), (10, 32768)])
def test_mat_v5_scales_by_class_and_not_by_storage(tmp_path, order, matlab_class, scale):
    def element(kind, data):
        return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)

    def variable(name, flags, shape, *parts):
        head = element(6, struct.pack(f"{order}II", flags, 0)) + element(5, struct.pack(f"{order}ii", *shape))
        return element(14, head + element(1, name) + b"".join(element(2, part.tobytes()) for part in parts))

    i, q = np.arange(200, dtype="u1").reshape(2, 100)
    path = tmp_path / "compact.mat"
    version = struct.pack(f"{order}HH", 0x100, 0x4D49)
    complex_flag = 0x800
    z = variable(b"z", matlab_class | complex_flag, (1, 100), i, q)
    path.write_bytes(V5_HEADER + version + z + variable(b"iq", matlab_class, (100, 2), np.r_[i, q]))
    for name in ("z", "iq"):
        np.testing.assert_array_equal(read(path, variable=name)[0, 0], (i + 1j * q) / scale)


@pytest.mark.parametrize("kind", ["npy", "npz", "mat5", "mat7", "mat73"])
@pytest.mark.parametrize("kept", [0.001, 0.02, 0.5, 0.99])
def test_truncated_files(tmp_path, kind, kept):
    path = save(tmp_path, kind, samples=X)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    refused("truncated,", path)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array({"y": X}, dtype=object)
    refused("never unpickled", save(tmp_path, "npy", x=objects))
    refused("never unpickled", save(tmp_path, "npz", x=objects))
    path = save(tmp_path, "npz", y=X, settings=objects)
    np.testing.assert_array_equal(read(path), X)
    with pytest.raises(UnfoldedError, match="never unpickled"):
        read_arrays(path)


def test_sizes_are_judged_from_headers(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("samples.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c8", "fortran_order": False, "shape": (2, 10**10)})
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    (tmp_path / "big.mat").write_bytes(V5_HEADER + b"\x00\x01IM" + struct.pack("<II", 15, len(packed)) + packed)
    for path in (tmp_path / "big.npz", tmp_path / "big.mat"):
        refused("too large.*limit of 1,024 MiB", path)
        with pytest.raises(UnfoldedError, match="too large"):
            read_arrays(path)


def test_long_npy_and_v73_files_are_streamed(tmp_path):
    length = 2**27
    mapped = np.lib.format.open_memmap(tmp_path / "long.npy", "w+", "c8", (2, length))
    mapped[:, -100:] = X[0]
    del mapped
    with h5py.File(tmp_path / "long.mat", "w") as file:
        file.create_dataset("y", (length, 2), "c8", chunks=(1024, 2))[-100:] = X[0].T.astype("c8")
    tracemalloc.start()
    try:
        for name in ("long.npy", "long.mat"):
            with open_recording(tmp_path / name) as recording:
                np.testing.assert_array_equal(recording.read(length - 100, length), X[:1].astype("c8"))
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()
        (tmp_path / "long.npy").unlink()
