"""Frames of a format that the package did not design, from a transmitter that shares no code with it."""

import numpy as np
import pytest

import unfolded as uf
from tests import foreign_transmitter as radio
from unfolded.receivers.sync import find_frames

ECHOES = (1, 0, 0.5j, 0, -0.3)


def receiver_for(burst, constellation, name="informed"):
    frame = uf.Frame(uf.OFDM(64, 16), constellation=constellation, **burst.layout)
    return uf.make_receiver(name, frame, track_cfo=True)


def test_the_known_symbol_is_that_of_802_11a():
    body = np.fft.ifft(radio.layout()["pilots"][0, :, 0])
    np.testing.assert_allclose(body[:3], [0.156, -0.005 - 0.120j, 0.040 - 0.111j], atol=1e-3)


@pytest.mark.parametrize(("constellation", "snr_db"), [("bpsk", 18), ("16qam", 30)])
@pytest.mark.parametrize("comb", [False, True])
@pytest.mark.parametrize(
    "path",
    [
        {},
        {"drift": 0.08},
        {"taps": ECHOES, "late": 4, "dc": 0.3},
        {"taps": ECHOES, "late": -6, "dc": 3j, "cfo": -0.4},
    ],
)
def test_a_capture_that_is_cut_to_the_frame(constellation, snr_db, comb, path):
    rng = np.random.default_rng(1)
    bursts = [radio.transmit(rng, constellation, comb=comb) for _ in range(12)]
    captures = [radio.to_int16(radio.capture(rng, burst.samples, snr_db=snr_db, **path)) for burst in bursts]
    samples = np.stack([radio.from_int16(capture) for capture in captures])[:, None]
    estimate = receiver_for(bursts[0], constellation)(samples)
    np.testing.assert_array_equal(estimate.bits, [burst.bits for burst in bursts])
    np.testing.assert_allclose(estimate.cfo, path.get("cfo", 0.1), atol=0.015)


def test_a_long_frame_whose_phase_walks_round_the_circle():
    rng = np.random.default_rng(2)
    burst = radio.transmit(rng, "16qam", data_symbols=400)
    estimate = receiver_for(burst, "16qam")(radio.capture(rng, burst.samples, snr_db=28, drift=0.07)[None, None])
    assert np.ptp(estimate.phase.numpy()) > 1
    assert (estimate.bits[0].numpy() != burst.bits).mean() < 1e-4


@pytest.mark.parametrize("name", ["informed", "unfolded_exact"])
def test_bursts_in_a_recording(name):
    rng = np.random.default_rng(3)
    bursts = [radio.transmit(rng, "16qam", comb=True) for _ in range(6)]
    gaps = [0, 700, 0, 35, 2000, 90]
    stream = np.concatenate([np.pad(burst.samples, (gap, 0)) for burst, gap in zip(bursts, gaps, strict=True)])
    recording = radio.from_int16(radio.to_int16(radio.capture(rng, stream, snr_db=30, taps=ECHOES, dc=0.5)))[None]
    receiver = receiver_for(bursts[0], "16qam", name)
    (found,) = find_frames(receiver.frame, lambda start, stop: recording[:, start:stop], recording.shape[1])
    np.testing.assert_allclose(found.positions, np.cumsum(gaps) + 880 * np.arange(6), atol=4)
    np.testing.assert_array_equal(receiver(found.samples).bits, [burst.bits for burst in bursts])
