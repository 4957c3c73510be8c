"""The Python call, conversions, SigMF's captures and annotations."""

import json
from pathlib import Path

import numpy as np
import pytest
import sigmf
from scipy.signal import resample

import unfolded as uf
from tests.air import Format, assert_right
from tests.cli.decoding import SHORT_OFDM, decode, folder, report, short_frames  # noqa: F401
from unfolded.io.recordings import conversion, open_recording

pytestmark = pytest.mark.usefixtures("folder")
RATE = 128 * 15e3


def save_sigmf(name, samples, captures=({},), annotations=(), **fields):
    def core(keys):
        return {f"core:{key}": value for key, value in keys.items()}

    samples.astype(np.complex64).tofile(f"{name}.sigmf-data")
    meta = {
        "global": core({"datatype": "cf32_le", "version": "1.2.0", "sample_rate": RATE} | fields),
        "captures": [core({"sample_start": 0} | capture) for capture in captures],
        "annotations": [core(note) for note in annotations],
    }
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
    return f"{name}.sigmf-meta"


def test_the_call_gives_what_the_verb_writes():
    samples, bits = short_frames(cfo=0.1)
    np.savez("in.npz", samples=samples, bits=bits)
    written, frame = decode(f"input=in.npz {SHORT_OFDM} track_cfo=true"), uf.Frame(uf.OFDM(), 12)
    receiver = uf.make_receiver("informed", frame)
    for result in (
        uf.decode("in.npz", frame, track_cfo=True),
        uf.decode(samples, frame, receiver, track_cfo=True, truth=bits),
    ):
        assert {*result, "format_version"} == written.keys()
        for name, values in result.items():
            np.testing.assert_array_equal(values, written[name], strict=True)
        assert "3 trusted" in str(result) and not result.table["bit_errors"].any() and result.cause is None
    assert report()["trusted"].all()
    assert receiver(samples).cfo is None
    result.save("saved", "mat")
    with pytest.raises(uf.UnfoldedError, match="overwrite"):
        result.save("saved")


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"start": 5}, "period"),
        ({"period": 500, "start": 10**6}, "start must be"),
        ({"max_cfo": 3}, "sync=true"),
        ({"sync": True, "max_cfo": 99}, "max_cfo"),
        ({"resample": True}, "input_rate"),
        ({"input_rate": -1}, "input_rate"),
        ({"offset_hz": 1e9}, "offset_hz"),
        ({"centre_hz": 2.4e9}, "core:frequency"),
        ({"datatype": "cs16"}, "for files"),
        ({"snyc": True}, "snyc"),
        ({"receiver": "genie"}, "evaluate"),
        ({"receiver": uf.ALS(uf.Frame(uf.OFDM()))}, "another frame"),
    ],
)
def test_bad_arguments_name_the_fix(keys, named):
    with pytest.raises(uf.UnfoldedError, match=named):
        uf.decode(short_frames()[0], uf.Frame(uf.OFDM(), 12), **keys)


@pytest.mark.parametrize(("ratio", "offset_hz"), [(25 / 16, 310e3), (0.8125, 0), (4, -2.2e6)])
def test_another_rate_and_centre(ratio, offset_hz):
    air = Format(levels=4)
    grids = air.grids(3)
    samples = air.recording(map(air.signal, grids), gap=704, snr_db=32)
    samples = resample(samples, round(len(samples) * ratio))
    samples = samples * np.exp(2j * np.pi * offset_hz / (RATE * ratio) * np.arange(len(samples)))
    name = save_sigmf("wide", samples, [{"frequency": 915e6}], sample_rate=RATE * ratio)
    with pytest.raises(uf.UnfoldedError, match="resample=true"):
        uf.decode(name, air.frame, sync=True)
    result = uf.decode(name, air.frame, sync=True, resample=True, centre_hz=915e6 + offset_hz)
    assert_right(result, grids)
    np.testing.assert_allclose(result.position, ratio * (700 + 2624 * np.arange(3)), atol=2 * ratio)
    keys = {"input_rate": RATE * ratio, "offset_hz": offset_hz, "period": 2624 * ratio, "start": 700 * ratio}
    assert_right(uf.decode(1j * samples.conj(), air.frame, swap_iq=True, **keys), grids)


@pytest.mark.parametrize("input_rate", [20e6, 7.3001e6])
def test_a_converted_stream_is_the_same_however_it_is_read_and_reads_little(input_rate, monkeypatch):
    time = np.arange(400_000)
    with open_recording(np.exp(2j * np.pi * 1.3e6 / input_rate * time)) as recording:
        (stream,) = conversion.Conversion(input_rate, 15.36e6, offset_hz=1e6).streams(recording)
        sizes, read = [], recording.read
        monkeypatch.setattr(recording, "read", lambda a, b, rows: sizes.append(b - a) or read(a, b, rows))
        block = stream.read(250_001, 251_000, slice(1))[0, 0]
    cycles = 0.3e6 / input_rate / float(stream.conversion.ratio)
    np.testing.assert_allclose(block, np.exp(2j * np.pi * cycles * np.arange(250_001, 251_000)), atol=1e-3)
    assert abs(stream.conversion.ratio * input_rate / 15.36e6 - 1) < 1e-7 and sum(sizes) < 70_000


@pytest.mark.parametrize("keys", [{"sync": True}, {"period": 1616, "start": 197}])
def test_no_frame_is_joined_across_lost_samples(keys):
    air = Format()
    grids = air.grids(5)
    samples = np.delete(air.recording(map(air.signal, grids), gap=200), range(2900, 3011))
    captures = [{"global_index": 7000}, {"sample_start": 900, "global_index": 7900}]
    name = save_sigmf("lossy", samples, [*captures, {"sample_start": 2900, "global_index": 10_011}])
    with pytest.warns(uf.UnfoldedWarning, match="at 1 place"):
        result = uf.decode(name, air.frame, **keys)
    assert_right(result, grids[[0, 2, 3, 4]])
    np.testing.assert_allclose(result.position, [197, 3318, 4934, 6550], atol=1)


@pytest.mark.filterwarnings("ignore:the recording lost")
def test_a_retune_is_followed_and_the_frames_are_annotated():
    air = Format(band=range(-20, 21))
    grids = air.grids(4)
    samples = air.recording(map(air.signal, grids), gap=200)
    samples[2500:] = air.shifted(samples[2500:], -30)
    captures = [{"sample_start": 50, "frequency": 1e9}, {"sample_start": 2550, "frequency": 1e9 + 450e3}]
    name = save_sigmf("hop", samples, captures, [{"sample_start": 3000, "label": "mine"}], offset=50)
    before = Path(name).read_bytes()
    result = uf.decode(name, air.frame, sync=True, centre_hz=1e9)
    assert_right(result, grids[[0, 2, 3]])

    result.save("out")
    marked = sigmf.fromfile("out/annotated.sigmf-meta")
    marked.validate()
    notes = marked.get_annotations()
    assert [note["core:label"] for note in notes] == ["frame 0", "mine", "frame 1", "frame 2"]
    assert [notes[index]["core:sample_start"] - 50 for index in (0, 2, 3)] == result.position.tolist()
    assert notes[3]["core:freq_upper_edge"] == pytest.approx(1e9 + 20.5 * 15e3, abs=200)
    np.testing.assert_array_equal(marked.read_samples(), samples)
    assert Path(name).read_bytes() == before
    with pytest.raises(uf.UnfoldedError, match="would replace the input"):
        uf.decode("out/annotated.sigmf-meta", air.frame, sync=True, centre_hz=1e9).save("out", overwrite=True)


def test_the_annotations_state_the_rate_that_was_given_in_place_of_the_files():
    air = Format(band=range(-20, 21))
    grids = air.grids(1)
    samples = air.recording(map(air.signal, grids), gap=200)
    name = save_sigmf("wrong", resample(samples, 2 * len(samples)), sample_rate=1e6)
    result = uf.decode(name, air.frame, sync=True, input_rate=2 * RATE)
    assert_right(result, grids)
    result.save("out", picture=False)
    rates = [
        json.loads(Path(path).read_text())["global"]["core:sample_rate"] for path in (name, "out/annotated.sigmf-meta")
    ]
    assert rates == [1e6, 2 * RATE]


@pytest.mark.parametrize("key", ["frequency", "global_index"])
def test_members_of_a_collection_must_be_antennas(key):
    names = [save_sigmf(f"rx{index}", np.ones(100), [{key: 5000 + 20 * index}]) for index in range(2)]
    sigmf.SigMFCollection(names).tofile("both")
    with pytest.raises(uf.UnfoldedError, match=f"differ in core:{key}"):
        open_recording("both.sigmf-collection")
    with open_recording([names[0], save_sigmf("rx2", np.ones(100), [{key: 5000}])]) as recording:
        assert recording.rx == 2
