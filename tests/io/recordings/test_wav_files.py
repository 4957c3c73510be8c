"""WAV files, built byte by byte: whole ones, and those that a recorder or a copy left unfinished."""

import struct
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy.io import wavfile

from tests.cli.decoding import SHORT_OFDM, decode, run
from tests.io.recordings.test_streams import EXPECTED, PARTS, encode, read, refused
from unfolded.errors import UnfoldedWarning
from unfolded.io.recordings import open_recording

pytestmark = pytest.mark.filterwarnings("error::unfolded.errors.UnfoldedWarning")
DATA, UNKNOWN = encode("<i2"), 0xFFFFFFFF  # 50 samples of 8 bytes


def chunk(name, body, order="<", pad=b"\0"):
    return name + struct.pack(f"{order}I", len(body)) + body + pad * (len(body) % 2)


INFO, ID3 = chunk(b"LIST", b"INFO" + chunk(b"ISFT", b"radio\0")), b"ID3\3\0\0\0\0\0\5title"
TRAILERS = {
    "list": INFO,
    "auxi": chunk(b"auxi", bytes(68)),
    "own": chunk(b"Xy 1", b"abcd"),
    "several": chunk(b"id3 ", ID3) + chunk(b"cue ", bytes(4)) + chunk(b"none", b"") + INFO,
    "unpadded": chunk(b"id3 ", ID3, pad=b"") + INFO + chunk(b"note", b"odd", pad=b""),
    "space": chunk(b"iXML", b"<a/> ", pad=b" ") + INFO,
}


def header(size, after=0, total=None, form=b"RIFF", channels=4, width=2, tag=1, extensible=False, rate=48000):
    """That of a file with `size` bytes of samples and `after` bytes behind them, unless `total` gives its RIFF size."""
    order, block = ">" if form == b"RIFX" else "<", channels * width
    fields = struct.pack(
        f"{order}HHIIHH", 0xFFFE if extensible else tag, channels, rate, rate * block, block, 8 * width
    )
    if extensible:
        fields += struct.pack(f"{order}HHIIHH", 22, 8 * width, 0, tag, 0, 16) + bytes.fromhex("800000aa00389b71")
    chunks = chunk(b"JUNK", b"odd", order) + chunk(b"fmt ", fields, order)
    total = 12 + len(chunks) + 36 * (form == b"RF64") + size + after if total is None else total
    if form == b"RF64":
        chunks, total, size = chunk(b"ds64", struct.pack("<QQQI", total, size, 0, 0)) + chunks, UNKNOWN, UNKNOWN
    total, size = (struct.pack(f"{order}I", value % 2**32) for value in (total, size))
    return form + total + b"WAVE" + chunks + b"data" + size


@pytest.fixture
def save(tmp_path):
    def write(*parts):
        (tmp_path / "a.wav").write_bytes(b"".join(parts))
        return tmp_path / "a.wav"

    return write


def recovered(match, path, **keys):
    with pytest.warns(UnfoldedWarning, match=match) as said:
        samples = read(path, **keys)
    assert len(said) == 1
    return samples


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
@pytest.mark.parametrize("extensible", [False, True])
@pytest.mark.parametrize("form", [b"RIFF", b"RIFX", b"RF64"])
@pytest.mark.parametrize(("tag", "width"), [(1, 1), (1, 2), (1, 3), (1, 4), (1, 6), (1, 8), (3, 4), (3, 8)])
def test_every_type_reads_as_in_scipy(save, tag, width, form, extensible):
    order = ">" if form == b"RIFX" else "<"
    data = encode(f"{order}f{width}") if tag == 3 else np.random.default_rng(0).bytes(200 * width)
    after = chunk(b"cue ", bytes(4), order)
    path = save(header(len(data), len(after), form=form, width=width, tag=tag, extensible=extensible), data, after)
    rate, values = wavfile.read(path)
    with open_recording(path) as recording:
        assert (recording.sample_rate, recording.rx, recording.length) == (rate, 2, 50)
        np.testing.assert_array_equal(recording.read(7, 50), read(values.reshape(50, 2, 2), iq_axis=2)[..., 7:])


@pytest.mark.parametrize("form", [b"RIFF", b"RF64"])
@pytest.mark.parametrize("after", TRAILERS.values(), ids=TRAILERS)
def test_chunks_after_the_samples_are_no_samples(save, after, form):
    whole = header(400, len(after), form=form) + DATA + after
    np.testing.assert_array_equal(read(save(whole)), EXPECTED)
    np.testing.assert_array_equal(recovered("longer", save(whole, bytes(64))), EXPECTED)
    for missing in range(2, len(after) + 1):
        np.testing.assert_array_equal(recovered("shorter", save(whole[:-missing])), EXPECTED)
    for total in (0, UNKNOWN):
        np.testing.assert_array_equal(recovered("all 50", save(header(400, 0, total, form), DATA, after)), EXPECTED)


@pytest.mark.parametrize("tag", [ID3, b"TAG" + bytes(125), ID3 + b"TAG" + bytes(125)])
def test_a_tag_behind_the_file_is_no_samples(save, tag):
    np.testing.assert_array_equal(read(save(header(400), DATA, tag)), EXPECTED)


@pytest.mark.parametrize("after", [b"", b"\0", INFO, b"\0" + INFO])
def test_a_pad_byte_is_no_sample(save, after):
    assert read(save(header(49, len(after), channels=1, width=1), DATA[:49], after)).shape == (1, 1, 49)


@pytest.mark.parametrize("after", [b"", INFO])
@pytest.mark.parametrize("form", [b"RIFF", b"RF64"])
@pytest.mark.parametrize(
    ("size", "total", "word"),
    [
        (160, None, "longer"),
        (392, None, "longer"),
        (163, None, "longer"),
        (0, None, "longer"),
        (0, 0, "longer"),
        (160, UNKNOWN, "longer"),
        (UNKNOWN, UNKNOWN, "shorter"),
        (0x7FFFF000, None, "shorter"),
        (4000, None, "shorter"),
    ],
)
def test_wrong_sizes_lose_no_sample(save, size, total, word, form, after):
    path = save(header(size, 0, total, form), DATA, after)
    np.testing.assert_array_equal(recovered(f"a.wav is {word} than its header says.* all 50 whole", path), EXPECTED)


@pytest.mark.parametrize("size", [0, 397, 400])
def test_a_cut_sample_is_left_out(save, size):
    np.testing.assert_array_equal(recovered("within a sample", save(header(size), DATA[:397])), EXPECTED[..., :49])


@pytest.mark.parametrize("total", [None, 0, UNKNOWN, len(header(0)) + 392])
@pytest.mark.parametrize(
    "rest",
    [bytes(240), b"A" * 240, INFO.ljust(240, b"\0"), chunk(b"abcd", b"").ljust(240, b"\x80"), ID3.ljust(240, b"\0")],
    ids=["silence", "letters", "list", "empty", "tag"],
)
def test_samples_that_look_like_a_chunk_are_samples(save, rest, total):
    data = DATA[:160] + rest
    found = recovered("longer", save(header(160, 0, total), data))
    np.testing.assert_array_equal(found, read(save(header(400), data)))


def test_only_a_usual_chunk_may_lie_beyond_the_stated_end(save):
    assert recovered("longer", save(header(160), DATA[:160], chunk(b"abcd", DATA[168:]))).shape[2] == 50
    assert recovered("longer", save(header(160), DATA[:160], chunk(b"auxi", DATA[168:]))).shape[2] == 20


@pytest.mark.parametrize(
    ("stated", "width", "after"), [(None, 2, b""), (None, 3, TRAILERS["own"]), (UNKNOWN, 2, b""), (0, 3, INFO)]
)
def test_a_file_past_4_gib_is_streamed(save, stated, width, after):
    length = 2**32 // (4 * width) + 1000
    size = 4 * width * length
    path = save(header(size if stated is None else stated, len(after), width=width))
    with path.open("r+b") as file:
        file.seek(size - 200 * width, 2)
        file.write(np.frombuffer(encode("<i4"), "u1").reshape(-1, 4)[:, -width:].tobytes() + after)
    tracemalloc.start()
    try:
        with pytest.warns(UnfoldedWarning, match="4 GiB"), open_recording(path) as recording:
            tail = recording.read(length - 50, length + 50)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        path.unlink()
    np.testing.assert_array_equal(tail, EXPECTED)
    assert peak < 2**21


def test_channels_pair_up_unless_each_is_an_antenna(save):
    path = save(header(300, channels=3), DATA[:300])
    refused("set rx=3", path)
    np.testing.assert_array_equal(read(path, rx=3)[0].real.T, PARTS.ravel()[:150].reshape(50, 3))


def test_bad_files(save):
    refused("0 samples.*record it again", save(header(0)))
    refused("0 samples.*record it again", save(header(0, len(INFO)), INFO))
    refused("save it as PCM", save(header(400, tag=7), DATA))
    refused("0 x 16 bits", save(header(400, channels=0), DATA))
    refused("no WAV header", save(DATA))
    for size in range(1, len(header(400, form=b"RF64"))):
        refused("again", save(header(400, form=b"RF64")[:size]))


def test_the_command_decodes_every_frame_and_warns_once(save, tmp_path, capsys, unsaved_figures):
    run(f"simulate {SHORT_OFDM} frames=3 snr_db=40 format=cs16 out={tmp_path}")
    path = save(header(4000, rate=480_000), (tmp_path / "frames.cs16").read_bytes())
    warnings.simplefilter("always", UnfoldedWarning)
    sent = np.load(tmp_path / "frames.truth.npz")
    found = decode(
        f"input={path} {SHORT_OFDM} period={(tmp_path / 'frames.cs16').stat().st_size // 24}", tmp_path / "o"
    )
    np.testing.assert_array_equal(found["bits"], sent["bits"])
    assert capsys.readouterr().err.count(f"unfolded: warning: {path} is longer than its header says") == 1
