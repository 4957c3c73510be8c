"""Raw IQ and SigMF, built byte by byte."""

import hashlib
import json
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest

from unfolded.errors import UnfoldedError
from unfolded.io.recordings import open_recording

# [time, rx, I/Q], in steps of 1/128 so that every type holds them exactly
PARTS = np.random.default_rng(0).integers(-128, 128, (50, 2, 2)) / 128
EXPECTED = (PARTS[..., 0] + 1j * PARTS[..., 1]).T[None]


def encode(code, parts=PARTS):
    dtype = np.dtype(code)
    half = 2 ** (8 * dtype.itemsize - 1)
    return {"f": parts, "i": parts * float(half), "u": (parts + 1) * float(half)}[dtype.kind].astype(dtype).tobytes()


def read(paths, **keys):
    with open_recording(paths, **keys) as recording:
        return recording.read(0, recording.length)


def refused(match, paths, **keys):
    with pytest.raises(UnfoldedError, match=match) as caught:
        read(paths, **keys)
    assert "\n" not in str(caught.value)


def save_sigmf(folder, data, captures=({"sample_start": 0},), name="take", **fields):
    def core(values):
        return {f"core:{key}": value for key, value in values.items()}

    fields = {"datatype": "cf32_le", "version": "1.2.0", "num_channels": 2, "sample_rate": 480e3} | fields
    meta = folder / f"{name}.sigmf-meta"
    meta.write_text(json.dumps({"global": core(fields), "captures": [core(c) for c in captures], "annotations": []}))
    (folder / fields.get("dataset", f"{name}.sigmf-data")).write_bytes(data)
    return meta


@pytest.mark.parametrize(
    ("name", "datatype", "code"),
    [
        ("a.cf32", None, "<f4"),
        ("prise été 1.CFILE", None, "<f4"),
        ("a.cs16", None, "<i2"),
        ("a.cs8", None, "i1"),
        ("a.cu8", None, "u1"),
        ("a.dat", "sc16", "<i2"),
        ("a", "complex128", "<f8"),
        ("a.cs16", "CS16_BE", ">i2"),
    ],
)
def test_raw_types_share_one_scale(tmp_path, name, datatype, code):
    (tmp_path / name).write_bytes(encode(code))
    np.testing.assert_array_equal(read(str(tmp_path / name), rx=2, datatype=datatype), EXPECTED)


def test_one_file_per_antenna(tmp_path):
    paths = [tmp_path / "0.cs16", tmp_path / "1.cf32"]
    paths[0].write_bytes(encode("<i2", PARTS[:, 0]))
    paths[1].write_bytes(encode("<f4", PARTS[:, 1]))
    np.testing.assert_array_equal(read(paths), EXPECTED)
    np.testing.assert_array_equal(read(paths[1]), EXPECTED[:, 1:])
    refused("contradicts rx=3", paths, rx=3)
    paths[1].write_bytes(encode("<f4", PARTS[:-1, 1]))
    refused("same length", paths)


def test_bad_raw_files(tmp_path):
    path = tmp_path / "a.cf32"
    refused("does not exist", path)
    refused("is a folder", tmp_path)
    refused("input must be", [])
    path.write_bytes(b"")
    refused("is empty", path)
    path.write_bytes(encode("<f4")[:-3])
    refused("truncated", path)
    path.write_bytes(encode("<f4"))
    refused("too short, 100 samples .* 101", path, min_samples=101)
    refused("unknown datatype", path, datatype="cs12")
    refused("rx must be", path, rx=0)
    refused("time_axis must be", path, time_axis="first")
    refused("set datatype", path.rename(tmp_path / "a.bin"))


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "Inf")])
def test_non_finite_samples_are_located(tmp_path, value, word):
    parts = PARTS.copy()
    parts[37, 1, 1] = value
    (tmp_path / "a.cf32").write_bytes(encode("<f4", parts))
    with open_recording(tmp_path / "a.cf32", rx=2) as recording:
        np.testing.assert_array_equal(recording.read(5, 37), EXPECTED[..., 5:37])
        with pytest.raises(UnfoldedError, match=f"{word} at sample 37 of antenna 1"):
            recording.read(30, 50)
    with pytest.raises(UnfoldedError, match="closed"):
        recording.read(0, 1)


def test_a_long_file_is_read_in_blocks_and_never_whole(tmp_path):
    path = tmp_path / "long.cs16"
    with path.open("wb") as file:
        file.seek(2**31)
        file.write(encode("<i2"))
    tracemalloc.start()
    try:
        with open_recording(path, rx=2) as recording:
            tail = recording.read(2**28, 2**28 + 1000)
            with pytest.raises(UnfoldedError, match="too large"):
                recording.read(0, recording.length)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        path.unlink()
    np.testing.assert_array_equal(tail, EXPECTED)
    assert peak < 2**20


@pytest.mark.parametrize(("order", "mark"), [("_le", "<"), ("_be", ">")])
@pytest.mark.parametrize("kind", ["f32", "f64", "i32", "i16", "i8", "u32", "u16", "u8"])
def test_every_sigmf_datatype(tmp_path, kind, order, mark):
    size = int(kind[1:]) // 8
    meta = save_sigmf(tmp_path, encode(f"{mark}{kind[0]}{size}"), datatype=f"c{kind}{order * (size > 1)}")
    samples = read(meta)
    np.testing.assert_array_equal(samples, EXPECTED)
    assert samples.dtype == (np.complex128 if size == 8 else np.complex64)


def test_either_file_of_a_pair_in_any_case(tmp_path):
    meta = save_sigmf(tmp_path, encode("<f4"), name="é 2.4GHz")
    data = meta.with_suffix(".sigmf-data").rename(meta.with_suffix(".SIGMF-DATA"))
    meta = meta.rename(meta.with_suffix(".SIGMF-META"))
    for paths in (meta, data, [meta, data]):
        np.testing.assert_array_equal(read(paths), EXPECTED)


@pytest.mark.parametrize("suffix", [".sigmf", ".SIGMF", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_sigmf_archives(tmp_path, suffix):
    meta = save_sigmf(tmp_path, encode(">i2"), datatype="ci16_be")
    path, compression = tmp_path / f"renamed{suffix}", suffix[7:]
    with zipfile.ZipFile(path, "w") if compression == "zip" else tarfile.open(path, f"w:{compression}") as archive:
        for member in (meta, meta.with_suffix(".sigmf-data")):
            (archive.write if compression == "zip" else archive.add)(member, f"take/{member.name}")
    with open_recording(path) as recording:
        np.testing.assert_array_equal(recording.read(7, 31), EXPECTED[..., 7:31])
    path.write_bytes(path.read_bytes()[:200])
    refused("truncated", path)


def test_several_recordings_in_a_collection_or_an_archive(tmp_path):
    for antenna in range(2):
        save_sigmf(tmp_path, encode("<f4", PARTS[:, antenna]), name=f"rx.{antenna}", num_channels=1)
    with tarfile.open(tmp_path / "both.sigmf", "w") as archive:
        for member in sorted(tmp_path.glob("rx*")):
            archive.add(member, member.name)
    refused("rx.0, rx.1: choose one with variable", tmp_path / "both.sigmf")
    np.testing.assert_array_equal(read(tmp_path / "both.sigmf", variable="rx.1"), EXPECTED[:, 1:])
    collection = tmp_path / "array.sigmf-collection"
    collection.write_text(json.dumps({"collection": {"core:streams": [{"name": "rx.0"}, {"name": "rx.1"}]}}))
    np.testing.assert_array_equal(read(collection), EXPECTED)


@pytest.mark.parametrize("offset", [0, 1000])
def test_sigmf_header_and_trailing_bytes(tmp_path, offset):
    data = b"head!" + encode("<f4", PARTS[:20]) + b"mid" + encode("<f4", PARTS[20:]) + b"the end"
    captures = [{"sample_start": offset, "header_bytes": 5}, {"sample_start": offset + 20, "header_bytes": 3}]
    meta = save_sigmf(tmp_path, data, captures, dataset="take.dat", trailing_bytes=7, offset=offset)
    np.testing.assert_array_equal(read(tmp_path / "take.dat"), EXPECTED)
    with open_recording(meta) as recording:
        for start, stop in ((18, 23), (20, 50), (0, 20)):
            np.testing.assert_array_equal(recording.read(start, stop), EXPECTED[..., start:stop])


def test_sigmf_against_the_config(tmp_path):
    meta = save_sigmf(tmp_path, encode("<f4"))
    with open_recording(meta, sample_rate=480_001) as recording:
        assert (recording.batch, recording.rx, recording.length, recording.sample_rate) == (1, 2, 50, 480e3)
    refused("480000 Hz .* 1000000 Hz.*sample_rate", meta, sample_rate=1e6)
    refused("contradicts rx=1", meta, rx=1)


def test_bad_sigmf(tmp_path):
    data = encode("<f4")
    refused("truncated", save_sigmf(tmp_path, data[:-4]))
    refused("truncated", save_sigmf(tmp_path, data, [{"sample_start": 0}, {"sample_start": 60}]))
    refused("checksum", save_sigmf(tmp_path, data[:-16], sha512=hashlib.sha512(data).hexdigest()))
    assert open_recording(save_sigmf(tmp_path, data, datatype="rf32_le")).real
    refused("num_channels", save_sigmf(tmp_path, data, num_channels=0))
    meta = save_sigmf(tmp_path, data)
    meta.write_text("{")
    refused("damaged", meta)
    meta.write_text("{}")
    refused("no core:datatype", meta)
    meta.unlink()
    refused("sigmf-meta is missing", meta.with_suffix(".sigmf-data"))
    np.testing.assert_array_equal(read(meta.with_suffix(".sigmf-data"), datatype="cf32", rx=2), EXPECTED)
    save_sigmf(tmp_path, data).with_suffix(".sigmf-data").unlink()
    refused("sigmf-data is missing", meta)
