"""The parts of a file, and what is said of taps that would spoil a curve."""

import warnings

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.link import Paths, Replay, Responses, standard_frame
from unfolded.link.streams import Stream

FRAME = standard_frame("wifi_20", symbols=4)
TURNS = np.exp(2j * np.pi * np.arange(20) / 20)[:, None, None, None]  # the phase tells the entry
TONES = np.r_[-26:0, 1:27]
KINDS = {
    "taps": lambda **keys: Replay(TURNS, **keys),
    "paths": lambda **keys: Paths(TURNS, 0.0, **keys),
    "responses": lambda **keys: Responses(TURNS * np.ones(52), TONES, **keys),
}
pytestmark = pytest.mark.filterwarnings("error::unfolded.UnfoldedWarning")


def entries(taps):
    return ((taps.flatten(1).sum(1).angle() * 10 / np.pi).round().long() % 20).tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("split", "ends"), [(True, (16, 18)), ([0.5, 0.2, 0.3], (10, 14)), ([0.98, 0.01, 0.01], (18, 19))]
)
def test_each_split_cycles_through_its_own_part(kind, split, ends):
    simulator = uf.Simulator(FRAME, KINDS[kind](split=split), 1)
    for name, low, high in (("train", 0, ends[0]), ("validation", *ends), ("test", ends[1], 20)):
        expected = [low + index % (high - low) for index in range(3, 28)]
        assert entries(simulator(25, 20, split=name, start=3).taps) == expected
    assert set(entries(simulator.draw_taps(500, Stream(0, "prior", 0, torch.zeros(())))[0])) == set(range(ends[0]))


@pytest.mark.parametrize("kind", KINDS)
def test_training_on_the_tests_entries_is_flagged(kind):
    simulator = uf.Simulator(FRAME, KINDS[kind](), 1)
    assert entries(simulator(3, 20).taps) == [0, 1, 2]
    for split in ("train", "test"):
        with pytest.warns(uf.UnfoldedWarning, match="unfair: set channel.split"):
            assert entries(simulator(3, 20, split=split).taps) == [0, 1, 2]


@pytest.mark.parametrize("split", ["test", 0.8, [0.8, 0.2], [0.8, 0.2, 0], [8, 1, 1], ["a", "b", "c"], [[1], 2, 3]])
def test_bad_splits(split):
    with pytest.raises(uf.UnfoldedError, match=r"as \[0.8,0.1,0.1\]"):
        Replay(TURNS, split=split)


def test_a_split_needs_an_entry_for_each_part():
    with pytest.raises(uf.UnfoldedError, match="three entries"):
        Replay(TURNS[:2], split=True)


def early(samples):
    return np.fft.ifft(np.exp(2j * np.pi * samples * np.fft.fftfreq(64)))


@pytest.mark.parametrize("frame", [FRAME, uf.Frame(uf.FBMC(64), 8)], ids=["ofdm", "fbmc"])
@pytest.mark.parametrize(
    ("taps", "words"),
    [
        (early(5), "100.0% of their power.* wrapped"),
        (early(-0.4), "wrapped"),
        (np.eye(50)[40], "share a delay"),
        (np.eye(64)[[0] * 199 + [60], None, None], "in one frame 100%"),
        ([1e-4], "power of -80 dB"),
        (np.full(1, 1e-30, np.complex64), "power of -600 dB"),
        ([2**15], r"power of \+90 dB"),
        (np.full((400, 1, 1, 2), 1), r"power of \+3 dB"),
    ],
)
def test_wrapped_taps_and_odd_powers_are_explained(frame, taps, words):
    with pytest.warns(uf.UnfoldedWarning, match=words):
        replay = Replay(taps)
        uf.Simulator(frame, replay, 1)
    with pytest.warns(uf.UnfoldedWarning, match=words):
        uf.Simulator(frame, rx=1)(len(replay.taps), 20, taps=replay.taps)


def test_the_simulators_own_taps_are_not_flagged():
    frame = standard_frame("wifi_20", symbols=4, tx=2)
    with warnings.catch_warnings(record=True, action="always") as said:
        for seed in range(20):
            uf.Simulator(frame, Replay(uf.Simulator(frame, "peda")(4, 20, seed).taps))
    assert not said


@pytest.mark.parametrize(
    "build",
    [
        lambda gains, **keys: Replay(gains[..., None], normalize=True, **keys),
        lambda gains, **keys: Paths(gains[..., None, :], 0.0, **keys),
        lambda gains, **keys: Responses(gains[..., None] * np.ones(52), TONES, **keys),
    ],
    ids=list(KINDS),
)
def test_times_after_the_frame_do_not_count(build):
    rate_hz = 20 * FRAME.waveform.sample_rate / FRAME.length
    rising = 1 + np.arange(-21, 3000).clip(0)[None, None, None] ** 3 / 1e6
    sent = uf.Simulator(FRAME, build(rising, rate_hz=rate_hz), 1)(1, 20)
    assert sent.channel[..., TONES].abs().square().mean() == pytest.approx(1, rel=1e-3)
    with pytest.warns(uf.UnfoldedWarning, match="higher rate"):
        uf.Simulator(FRAME, build(np.exp(2.5j * np.arange(3000))[None, None, None], rate_hz=rate_hz), 1)


@pytest.mark.parametrize("kind", ["paths", "responses"])
def test_the_default_device_does_not_matter(kind):
    with torch.device("meta"):
        assert uf.Simulator(FRAME, KINDS[kind](), 1)(2, 20).samples.is_meta


def test_normalised_taps_keep_their_shape():
    taps = np.array([3e-5, 4e-5j]) * np.array([1, 100])[:, None, None, None]
    found = uf.Simulator(FRAME, Replay(taps, normalize=True), 1)(2, 20).taps
    torch.testing.assert_close(found, torch.tensor([0.6, 0.8j]).expand(2, 1, 1, 2))
