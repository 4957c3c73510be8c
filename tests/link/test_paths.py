"""Paths of the user's own, against their Fourier sum, Sionna's conversion and a traced scene.

street_canyon.npz is from Sionna RT 2.2's scene simple_street_canyon at 3.5 GHz: `cir` and `cfr` of the uplink
from eight users at 20 m/s to two antennas, six times at 24 kHz. Three of the users stand inside buildings.
"""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.link import Paths

FRAME = uf.Frame(uf.OFDM(64, 24), 6, guards=(12, 11))
RATE = FRAME.waveform.sample_rate
TONES = np.fft.fftfreq(64, 1 / 64)[FRAME.active]
SCENE = dict(np.load(Path(__file__).with_name("street_canyon.npz")))
pytestmark = pytest.mark.filterwarnings("error::unfolded.UnfoldedWarning")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def nmse_db(found, true):
    return 10 * np.log10((np.abs(np.asarray(found) - true) ** 2).sum() / (np.abs(true) ** 2).sum())


def two(frame=FRAME):
    return uf.Frame(frame.waveform, frame.symbols, guards=(12, 11), tx=2)


def taps_of(paths, frames=1, frame=FRAME, rx=2, **keys):
    return uf.Simulator(frame, paths, rx)(frames, 20, **keys).taps


@pytest.mark.parametrize("level", [1e-4, 1e-25, 1e12])
def test_each_frame_gets_unit_power_and_zero_delay(level):
    gains = normal(5, 3, 2, 4) * np.logspace(0, 3, 5)[:, None, None, None]
    late = np.sort(np.random.default_rng(1).random((5, 1, 2, 4)) * 9, -1)
    flight = np.arange(5)[:, None, None, None] * 317.3
    sent = uf.Simulator(two(), Paths((level * gains).astype(np.complex64), (late + flight) / RATE), 3)(5, 30)
    late = late - late.min((1, 2, 3), keepdims=True) + 4
    true = (gains[..., None] * np.exp(-2j * np.pi * late[..., None] * TONES / 64)).sum(3)
    for found, own in zip(sent.channel[..., FRAME.active].numpy(), true, strict=True):
        assert nmse_db(found, own * np.linalg.norm(found) / np.linalg.norm(own)) < -24
    assert sent.taps.abs().square().sum((2, 3)).mean(1) == pytest.approx([1] * 5, rel=1e-5)
    assert (uf.make_receiver("lmmse", two())(sent.samples).bits != sent.bits).float().mean() < 5e-3


def test_unnormalised_taps_are_those_of_sionna():
    channel = pytest.importorskip("sionna.phy.channel")
    a = torch.tensor(normal(3, 1, 2, 2, 1, 5, 1) / 10**0.5).to(torch.complex64)
    tau = torch.rand(3, 1, 2, 5, generator=torch.Generator().manual_seed(0)) * 8 / RATE
    taps = taps_of(Paths(a, tau, normalize=False), 3, two())
    theirs = channel.cir_to_time_channel(RATE, a, tau, -4, taps.shape[-1] - 5)
    torch.testing.assert_close(taps, theirs[:, 0, :, :, 0, 0], atol=1e-5, rtol=0)


def test_a_traced_scene_gives_the_tracers_own_response():
    frame = uf.Frame(uf.OFDM(128, 32), 6, guards=(32, 31))
    frame.waveform.sample_rate = 128 * 120e3
    with pytest.warns(uf.UnfoldedWarning, match="3 of 8 users"):
        paths = Paths(SCENE["a"][..., :1], SCENE["tau"])
    tones = (SCENE["frequencies"] / 120e3).round().astype(int)
    found = uf.Simulator(frame, paths)(6, 20).channel[:, :, 0, tones].numpy() * np.exp(2j * np.pi * 4 * tones / 128)
    assert paths.blocked == 3
    for own, user in zip(found, (0, 1, 3, 4, 7, 0), strict=True):
        true = SCENE["cfr"][0, :, user, 0]
        assert nmse_db(own, true * np.linalg.norm(own) / np.linalg.norm(true)) < -22


def test_users_are_dealt_out_and_receivers_are_entries():
    a, tau = SCENE["a"][..., :1], SCENE["tau"]
    warnings.filterwarnings("ignore", ".*blocked")
    pairs = taps_of(Paths(a, tau), 3, two())
    for found, users in zip(pairs, ([0, 1], [3, 4], [0, 1]), strict=True):
        alone = taps_of(Paths(a[..., 0, :, 0][:, :, users], tau[:, None, users]), 1, two())[0]
        torch.testing.assert_close(found[..., : alone.shape[-1]], alone)
    receivers = Paths(a.swapaxes(0, 2), tau.swapaxes(0, 1))
    torch.testing.assert_close(taps_of(receivers, 6), taps_of(Paths(a, tau), 6))


@pytest.mark.parametrize(("gain", "delay"), [(7, -1), (np.nan, -1), (0, 5.0), (0, 0), (np.nan, np.nan), (0, np.inf)])
def test_an_unused_path_changes_nothing(gain, delay):
    gains, delays = normal(1, 2, 1, 3), np.array([3e-4, 3.02e-4, delay])
    gains[..., 2] = gain
    torch.testing.assert_close(taps_of(Paths(gains, delays)), taps_of(Paths(gains[..., :2], delays[:2])))


def test_a_blocked_user_takes_its_frame_with_it():
    gains, delays = normal(4, 2, 2, 1), np.zeros((4, 1, 2, 1))
    delays[1, :, 0], gains[2, 0] = -1, 0  # a dead antenna blocks nobody
    with pytest.warns(uf.UnfoldedWarning, match=r"1 of 8 users .* 1 frame"):
        paths = Paths(gains, delays)
    torch.testing.assert_close(taps_of(paths, 4, two()), taps_of(Paths(gains[[0, 2, 3, 0]], 0.0), 4, two()))


@pytest.mark.parametrize("shape", [(3,), (1, 3), (3, 1), (2, 1, 1, 3), (2, 2, 1, 3), (2, 1, 1, 3, 1)])
def test_delays_broadcast(shape):
    gains, delays = normal(2, 2, 1, 3, 1), np.array([0, 1e-6, 2.5e-6])
    given = np.resize(delays, shape)
    torch.testing.assert_close(taps_of(Paths(gains, given), 2), taps_of(Paths(gains[..., 0], delays), 2))


def test_a_delay_for_each_user_is_not_taken_for_one_for_each_path():
    taps = taps_of(Paths(np.ones((1, 2, 2, 2)), np.array([0, 5]).reshape(1, 1, 2, 1) / RATE), 1, two())
    assert (taps[0, 0].abs() > 0.01).nonzero().tolist() == [[0, 4], [1, 9]]


@pytest.mark.parametrize("waveform", [uf.OFDM(64, 24), uf.FBMC(64), uf.GFDM(64, prefix=24)], ids=type)
@pytest.mark.parametrize("step", ["symbol", 1, 23.7, 150], ids=str)
def test_moving_paths_follow_their_doppler_shifts(waveform, step):
    frame = uf.Frame(waveform, 10)
    shifts, late = np.array([4e-4, -2.5e-4]), np.array([0, 3])
    times = waveform.symbol_times(10) if step == "symbol" else np.arange(0, frame.length + 3 * step + 20, step)
    first = np.array([[0.8, 0.6j], [0.6, -0.8]])
    gains = first[..., None] * np.exp(2j * np.pi * shifts[:, None] * times)
    paths = Paths(gains[None, :, None], late / RATE, rate_hz=None if step in ("symbol", 1) else RATE / step)
    simulator = uf.Simulator(frame, paths)
    sent = simulator(2, 200)
    signal, time = waveform.modulate(sent.symbols).numpy(), np.arange(sent.samples.shape[-1])
    echoes = np.stack([np.pad(signal, ((0, 0), (0, 0), (4 + own, 7 - own))) for own in late], 2)
    true = (first[..., None] * np.exp(2j * np.pi * shifts[:, None] * time) * echoes).sum(2)
    assert simulator.moves and nmse_db(sent.samples, true) < -50
    noisy = simulator(2, 30)
    genie = uf.make_receiver("genie", frame)(noisy)
    assert (genie.bits == noisy.bits).float().mean() > 0.99
    assert nmse_db(genie.channel_over_time, noisy.channel_over_time.numpy()) < -30


def test_gains_that_jump_from_symbol_to_symbol_are_flagged():
    with pytest.warns(uf.UnfoldedWarning, match="higher rate"):
        uf.Simulator(FRAME, Paths(normal(8, 2, 1, 1, 6), 0.0))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Paths(normal(2, 3), [0, 0, 0]), "frame, rx, tx, path"),
        (lambda: Paths(normal(5, 2, 1, 3), np.zeros((5, 3))), r"\[frame, 1, 1, path\]"),
        (lambda: Paths(np.zeros((1, 2, 1, 3)), normal(1, 2, 1, 3)), "real delays"),
        (lambda: Paths(np.stack([SCENE["a"].real, SCENE["a"].imag]), SCENE["tau"]), "out_type"),
        (lambda: Paths(np.full((1, 2, 1, 1), np.nan), 0.0), "NaN"),
        (lambda: Paths(normal(1, 2, 1, 1), np.nan), "NaN"),
        (lambda: Paths(normal(1, 2, 1, 1), -1), "no user has a path"),
        (lambda: Paths(normal(1, 2, 1, 0), np.zeros(0)), "no user has a path"),
        (lambda: Paths(normal(1, 2, 1, 1), -1e-6, normalize=False), "negative"),
        (lambda: Paths(normal(1, 2, 1, 2), [0, 300]), "in seconds"),
        (lambda: Paths(normal(1, 4, 1, 1), 0.0), "rx=4"),
        (lambda: Paths(normal(1, 2, 2, 1), 0.0), "tx=2"),
        (lambda: Paths(np.ones((1, 2, 1, 1, 5)), 0.0), "6 symbols"),
        (lambda: Paths(np.ones((1, 2, 1, 1, 5)), 0.0, rate_hz=RATE / 88), "takes 6 times"),
        (lambda: Paths(np.ones((1, 2, 1, 1)), 0.0, rate_hz=1e3), "leave it out"),
    ],
)
def test_bad_paths(build, words):
    with pytest.raises(uf.UnfoldedError, match=words):
        uf.Simulator(FRAME, build())
