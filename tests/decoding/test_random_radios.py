import numpy as np
import pytest
import torch
from scipy.io import wavfile
from scipy.signal import hilbert

import unfolded as uf
from tests.random_radios import draw
from tests.scoring import frame_of, tally
from unfolded.io.recordings import open_recording

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")


@pytest.mark.parametrize("index", range(36))
def test_a_random_transmitter_is_found_and_no_wrong_frame_is_trusted(index):
    counts = tally(draw([1, index]), learned=index < 12)
    assert not counts["missed"] and not counts["wrong and trusted"] and not counts["worse beyond chance"]


@pytest.mark.parametrize(
    "index", [69, 740, 418, 779], ids=["BPSK header", "short, with a header", "OQAM's image", "that image after a lead"]
)
def test_no_slip_to_other_valid_symbols_is_trusted(index):
    counts = tally(draw([12, index]))
    assert not counts["wrong and trusted"] and not counts["worse beyond chance"]


@pytest.mark.parametrize("copy", ["joined", "prefixed"])
@pytest.mark.parametrize("comb", [None, "steady", "signs"])
def test_the_last_of_equal_training_symbols_is_taken(copy, comb):
    capture = draw(5, waveform="ofdm", size=64, band="guarded", training="bpsk", copy=copy, comb=comb, snr_db=28)
    result = uf.decode(capture.samples, frame_of(capture), sync=True)
    assert np.abs(result.position - capture.starts).max() <= 12


@pytest.mark.parametrize("index", [69, 198], ids=["a chirp's ridge spreads each copy", "only the first stands out"])
def test_a_copy_of_the_training_symbol_misplaces_no_frame(index):
    capture = draw([13, index])
    result = uf.decode(capture.samples, frame_of(capture), sync=True)
    assert len(result.position) >= 3 and np.abs(result.position[:, None] - capture.starts).min(1).max() <= 8
    assert np.abs(result.cfo - capture.traits["offset"]).max() < 0.05


@pytest.mark.parametrize("offset", [-0.52, 0.45, 1.48])
@pytest.mark.parametrize("root", [1, 40])
def test_a_chirp_gives_the_right_integer_cfo(offset, root):
    capture = draw(3, waveform="ofdm", size=256, band="guarded", training="two chirps", root=root, offset=offset)
    assert uf.decode(capture.samples, frame_of(capture), sync=True).cfo == pytest.approx([offset] * 4, abs=0.03)


@pytest.mark.parametrize("receiver", ["informed", "unfolded_adaptive"])
def test_pilots_of_the_wrong_sign_are_not_tracked_away(receiver):
    capture = draw(2, waveform="ofdm", size=64, band="guarded", training="bpsk", comb="signs", header=False, symbols=16)
    right = uf.decode(capture.samples, frame_of(capture), receiver, sync=True)
    capture.layout["pilots"][..., 1:] *= np.array([1, -1, -1, 1, -1] * 3)
    assert right.trusted.all() and not uf.decode(capture.samples, frame_of(capture), receiver, sync=True).trusted.any()


def test_equally_likely_hypotheses_are_not_trusted():
    """A chirp on a band with no edge takes a whole offset for a delay, and nothing else is known."""
    pilots = np.zeros((1, 64, 8), complex)
    pilots[0, :, 0] = np.exp(1j * np.pi * np.arange(64) ** 2 / 64)
    frame = uf.Frame(uf.OFDM(64, 16), pilots=pilots, pilot_mask=pilots[0] != 0)
    air = np.pad(uf.Simulator(frame, "awgn", 1, cfo=1.0)(1, 25).samples[0].numpy(), ((0, 0), (300, 300)))
    with pytest.warns(uf.UnfoldedWarning, match="fit the pilots alike"):
        assert uf.decode(air, frame, sync=True, max_cfo=2).trusted.tolist() == [False]


def test_a_user_a_fifth_of_a_spacing_off_is_not_trusted_unless_right():
    frame = uf.Frame(uf.OFDM(64, 16), 20, tx=2)
    sent = uf.Simulator(frame, "veha", 4, users=[uf.User(cfo=(0.17, 0.23)), uf.User()])(10, 18, 4)
    estimate = uf.pretrained("unfolded_adaptive", frame, track_cfo=True)(sent.samples)
    wrong = (estimate.bits != sent.bits).float().mean(1) > 0.1
    assert wrong.any() and not estimate.trusted[wrong].any()


def stream(frames, noise, gap=0, ppm=0, seed=0):
    """19 of 144 subcarriers with one pilot symbol in eight: 19 known values a frame."""
    rng, pilots = np.random.default_rng(seed), np.zeros((1, 144, 8))
    pilots[0, 20:39, 0] = rng.choice([-1, 1], 19)
    waveform = uf.OFDM(144, 16, spacing=8000 / 144)
    frame = uf.Frame(waveform, pilots=pilots, pilot_mask=pilots[0] != 0, active=pilots[0].any(1))
    bits = rng.integers(2, size=(frames, frame.bits))
    bodies = np.fft.ifft(frame.map(torch.from_numpy(bits))[:, 0].numpy().swapaxes(1, 2), norm="ortho")
    rows = np.concatenate([bodies[..., -16:], bodies], -1).reshape(frames, -1)
    starts = 3000 + np.round(np.arange(frames) * (1280 + gap) * (1 + ppm / 1e6)).astype(int)
    samples = np.zeros(starts[-1] + 6000, complex)
    for start, row in zip(starts, rows, strict=True):
        samples[start : start + 1280] += row
    return frame, samples + (noise / 2) ** 0.5 * (rng.normal(size=(len(samples), 2)) @ [1, 1j]), starts, bits


@pytest.mark.parametrize(("gap", "ppm", "period"), [(0, 0, None), (0, 300, None), (200, 100, 1480)])
def test_a_faint_stream_is_found_by_its_period(gap, ppm, period):
    frame, samples, starts, _ = stream(60, 0.25, gap, ppm)
    found = uf.decode(samples, frame, sync=True, period=period, max_cfo=0.5).position
    assert len(found) >= 57 and np.abs(found[:, None] - starts).min(1).max() <= 16


def test_where_nothing_is_found_the_best_match_and_a_remedy_are_named():
    frame, samples, *_ = stream(4, 100)
    with pytest.warns(uf.UnfoldedWarning, match=r"best match .* is at sample .* give their period"):
        assert not len(uf.decode(samples, frame, sync=True).position)


@pytest.mark.parametrize("kind", ["mono", "stereo", "float", "ri16", "npy", "csv", "array"])
def test_audio_and_real_samples_are_decoded(tmp_path, kind):
    frame, samples, _, bits = stream(3, 1e-3)
    pcm = (8000 * np.stack([samples.real, samples.imag], 1)).astype(np.int16)
    source = tmp_path / f"air.{kind if kind in ('ri16', 'npy', 'csv') else 'wav'}"
    if kind in ("mono", "stereo", "float"):
        wavfile.write(source, 8000, {"mono": pcm[:, 0], "stereo": pcm, "float": pcm / np.float32(2**15)}[kind])
    elif kind == "ri16":
        pcm[:, 0].tofile(source)
    elif kind == "array":
        source = samples.real
    else:
        (np.save if kind == "npy" else np.savetxt)(source, samples.real)
    assert (uf.decode(source, frame, period=1280, start=2996).bits[:3] == bits).all()


def test_the_analytic_signal_is_the_same_however_it_is_read():
    real = stream(3, 0)[1].real
    with open_recording(real) as recording:
        whole, part = recording.read(0, len(real))[0, 0], recording.read(4000, 4100)[0, 0]
    assert np.allclose(part, whole[4000:4100]) and np.abs(whole - hilbert(real)).max() < 0.02


def test_real_samples_of_a_band_about_zero_are_refused():
    frame = uf.Frame(uf.OFDM())
    with pytest.raises(uf.UnfoldedError, match=r"offset_hz.*Q is missing"):
        uf.decode(np.ones(frame.length), frame)


def test_symbols_turn_as_in_5g():
    """TS 38.211 section 5.4: each symbol's carrier starts from phase zero where its prefix ends."""
    carrier, prefixes = 3.51234e9, [10, 9, 9, 9]
    plain, turned = (uf.OFDM(128, prefixes, spacing=30e3, carrier_hz=hz) for hz in (None, carrier))
    frame = uf.Frame(turned, 8, "16qam", guards=(10, 10))
    sent = uf.Simulator(frame, "awgn", 1)(1, 40)
    lengths = 128 + np.resize(prefixes, 8)
    ends = np.repeat(np.cumsum(lengths) - 128, lengths) / (128 * 30e3)
    theirs = plain.modulate(sent.symbols).numpy() * np.exp(-2j * np.pi * (carrier * ends % 1))
    assert np.allclose(turned.modulate(sent.symbols), theirs, atol=1e-4)
    for name in ("informed", "unfolded_adaptive"):
        assert (uf.decode(theirs, frame, name).bits == sent.bits.numpy()).all()
    assert (uf.decode(theirs, uf.Frame(plain, 8, "16qam", guards=(10, 10))).bits != sent.bits.numpy()).mean() > 0.1
