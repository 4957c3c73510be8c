"""Finding frames in recordings that are put together here, so that their places are known."""

import numpy as np
import pytest
import torch
from scipy.signal import firwin, lfilter

import unfolded as uf
from unfolded.receivers.sync import find_frames
from unfolded.sync import finder

PAPER = [uf.OFDM, uf.FBMC]
WAVEFORMS = [*PAPER, uf.FMT, uf.GFDM]
RANDOM = np.exp(2j * np.pi * np.random.default_rng(7).random(64))
SEQUENCES = {
    "random": RANDOM,
    "repeating": np.tile(RANDOM[:16], 10),
    "zadoff-chu": np.exp(-1j * np.pi * 25 * np.arange(63) * np.arange(1, 64) / 63),
}


def noise(*shape, seed=0):
    """Of unit variance."""
    parts = np.random.default_rng(seed).standard_normal((*shape, 2), dtype=np.float32)
    return parts.view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def record(frame, gaps, snr_db=None, channel="peda", rx=2, sequence=()):
    """A recording that ends with its last frame, each frame's first sample, and what was sent."""
    sent = uf.Simulator(frame, channel, rx, cfo=[-0.4, 0.4])(len(gaps), 300, seed=2)
    starts = np.cumsum(np.add(gaps, frame.length + len(sequence))) - frame.length
    recording = np.zeros((rx, starts[-1] + sent.samples.shape[-1]), dtype=np.complex64)
    for start, samples, taps, cfo in zip(
        starts, sent.samples.numpy(), sent.taps.numpy(), sent.cfo.numpy(), strict=True
    ):
        recording[:, start : start + samples.shape[-1]] += samples
        for antenna in range(rx if len(sequence) else 0):
            heard = np.convolve(sequence, taps[antenna, 0])
            time = np.arange(len(heard)) - len(sequence)
            recording[antenna, start + time] += heard * np.exp(2j * np.pi * cfo * time / frame.waveform.fft_size)
    if snr_db is not None:
        recording += noise(*recording.shape) * 10 ** (-snr_db / 20)
    return recording, starts, sent


def batches(frame, recording, **options):
    return list(find_frames(frame, lambda start, stop: recording[:, start:stop], recording.shape[1], **options))


def positions(frame, recording, **options):
    return [position for found in batches(frame, recording, **options) for position in found.positions.tolist()]


@pytest.mark.parametrize("waveform", PAPER)
def test_frames_with_unknown_gaps_are_found_and_decode_as_if_synchronised(waveform):
    frame = uf.Frame(waveform())
    recording, starts, sent = record(frame, np.random.default_rng(0).integers(0, 2500, 200), 15)
    found = batches(frame, recording + np.complex64(0.4 - 0.2j))
    places, cfo, samples = (torch.cat(parts) for parts in zip(*(vars(one).values() for one in found), strict=True))
    index = np.abs(places.numpy()[:, None] - starts).argmin(1)
    assert np.abs(places.numpy() - starts[index]).max() <= 2
    assert len(set(index)) == len(index) >= 198

    estimate = uf.ALS(frame, track_cfo=True)(samples)
    aligned = uf.ALS(frame)(uf.Simulator(frame)(200, 15, seed=2).samples)
    assert (estimate.bits != sent.bits[index]).sum() < 2 * (aligned.bits != sent.bits)[index].sum()
    assert (cfo + estimate.cfo - sent.cfo[index]).abs().quantile(0.99) < 1e-3


@pytest.mark.parametrize("waveform", PAPER)
def test_nothing_is_invented_in_ten_million_samples_of_noise(waveform):
    assert not positions(uf.Frame(waveform()), noise(1, 10**7))


@pytest.mark.parametrize("waveform", PAPER)
def test_nor_in_payload_or_interference(waveform):
    frame, hiss = uf.Frame(waveform()), noise(1, 10**5)
    clicks = hiss.copy()
    clicks[:, ::5000] *= 300
    others = {
        "payload": record(uf.Frame(waveform(), pilots="none"), [0, 300] * 50, 25)[0],
        "clicks": clicks,
        "narrow band": lfilter(firwin(63, 0.1), 1, hiss),
        "tone": np.exp(0.5j * np.pi * np.arange(10**4))[None],
        "barely driven converter": np.round(0.3 * hiss),
        "constant": np.ones((1, 5000)),
        "silence": np.zeros((2, 5000)),
        "too short": hiss[:, :3],
        "empty": hiss[:, :0],
    }
    assert not [name for name, recording in others.items() if positions(frame, recording)]


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("snr_db", [None, 25])
def test_ends_neighbours_silence_and_the_borders_of_stretches(waveform, snr_db, monkeypatch):
    monkeypatch.setattr(finder, "STRETCH", 1)
    frame, told = uf.Frame(waveform()), []
    recording, starts, _ = record(frame, [0, 0, 0, 1, 17, 30000, 0, 0, 0, 0, 0, 900, 0], snr_db)
    assert positions(frame, recording, progress=told.append) == starts.tolist()
    assert len(told) > 4
    assert sum(told) == recording.shape[1]


def test_a_frame_on_either_side_of_a_border_is_found_once(monkeypatch):
    monkeypatch.setattr(finder, "STRETCH", 20000)
    frame = uf.Frame(uf.FBMC())
    recording, _, _ = record(frame, [0], 25)
    for start in range(9990, 10003):
        assert positions(frame, np.pad(recording, ((0, 0), (start, 10000)))) == [start]


@pytest.mark.parametrize("waveform", PAPER)
def test_frames_that_are_cut_off_are_left_out(waveform):
    frame = uf.Frame(waveform())
    recording, starts, _ = record(frame, [0, 200, 200], 25)
    for lost in (30, 500):
        assert positions(frame, recording[:, 500:-lost]) == [starts[1] - 500]


def test_reads_are_bounded_however_long_the_recording():
    frame, sizes = uf.Frame(uf.OFDM()), []
    recording, _, _ = record(frame, [1000], 25)

    def read(start, stop):
        sizes.append(stop - start)
        return recording[:, np.arange(start, stop) % recording.shape[1]]

    assert len(next(find_frames(frame, read, 10**12)).positions) > 10
    assert sum(sizes) < 10**6


@pytest.mark.parametrize(("scale", "dtype"), [(1e-25, np.complex64), (1e25, np.complex64), (1e-200, np.complex128)])
def test_any_scale_and_a_large_dc_offset(scale, dtype):
    frame = uf.Frame(uf.OFDM())
    recording, starts, _ = record(frame, [4000, 0, 4000], 25)
    (plain,), (scaled,) = batches(frame, recording), batches(frame, (recording.astype(dtype) + 20j) * scale)
    assert scaled.positions.tolist() == starts.tolist()
    assert scaled.samples.numpy().dtype == dtype
    np.testing.assert_allclose(scaled.samples.numpy() / scale, plain.samples, atol=0.02)


@pytest.mark.parametrize("waveform", PAPER)
def test_the_cut_suits_the_exact_model_on_a_long_channel(waveform):
    frame = uf.Frame(waveform())
    recording, _, sent = record(frame, [0, 5, 400] * 6, 35, "vehb")
    (found,) = batches(frame, recording)
    assert (uf.ALS(frame, 6, model="exact", track_cfo=True)(found.samples).bits == sent.bits).all()


def test_no_lead_spares_one_tap_fbmc_the_delay():
    frame = uf.Frame(uf.FBMC(), constellation="16qam")
    recording, starts, sent = record(frame, [100, 100], 30, "awgn")
    (found,) = batches(frame, recording, lead=0)
    assert found.positions.tolist() == starts.tolist()
    assert (uf.ALS(frame, neighbourhood="exact", track_cfo=True)(found.samples).bits == sent.bits).all()


@pytest.mark.parametrize("waveform", PAPER)
def test_several_transmit_antennas(waveform):
    frame = uf.Frame(waveform(), tx=2)
    recording, starts, _ = record(frame, [50, 0, 900, 3], 15, rx=4)
    assert positions(frame, recording) == starts.tolist()


@pytest.mark.parametrize("name", SEQUENCES)
@pytest.mark.parametrize(("waveform", "pilots"), [(uf.OFDM, "comb"), (uf.FBMC, "preamble"), (uf.FBMC, "scattered")])
def test_a_sync_sequence(name, waveform, pilots):
    frame = uf.Frame(waveform(), pilots=pilots)
    recording, starts, sent = record(frame, [0, 0, 700, 31], 25, sequence=SEQUENCES[name])
    (found,) = batches(frame, recording, sequence=1000 * SEQUENCES[name])
    assert found.positions.tolist() == starts.tolist()
    assert (uf.ALS(frame, track_cfo=True)(found.samples).bits != sent.bits).float().mean() < 1e-3


def test_frames_without_the_sequence_are_passed_over():
    frame = uf.Frame(uf.OFDM())
    assert not positions(frame, record(frame, [300, 300], 25)[0], sequence=RANDOM)


@pytest.mark.parametrize(
    ("pilots", "options", "message"),
    [
        ("none", {}, "no pilots"),
        ("comb", {}, "no preamble"),
        ("scattered", {}, "no preamble"),
        ("preamble", {"sequence": RANDOM[:5]}, "too few"),
        ("preamble", {"sequence": [1.0]}, "sync sequence"),
        ("preamble", {"sequence": np.zeros(64)}, "not all zero"),
        ("preamble", {"sequence": RANDOM * np.nan}, "finite"),
        ("preamble", {"sequence": RANDOM.reshape(2, 32)}, "one row"),
        ("preamble", {"lead": -1}, "lead"),
    ],
)
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_what_cannot_be_found_is_refused_before_any_reading(waveform, pilots, options, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        find_frames(uf.Frame(waveform(), pilots=pilots), None, 10**6, **options)


def test_bad_recordings_are_refused():
    recording = noise(1, 9000)
    with pytest.raises(uf.UnfoldedError, match="cannot separate 2 streams"):
        batches(uf.Frame(uf.OFDM(), tx=2), recording)
    with pytest.raises(uf.UnfoldedError, match=r"must return \[rx"):
        list(find_frames(uf.Frame(uf.OFDM()), lambda start, stop: recording[0, start:stop], 9000))
    recording[0, 4321] = np.nan
    with pytest.raises(uf.UnfoldedError, match="sample 4321"):
        batches(uf.Frame(uf.OFDM()), recording)
