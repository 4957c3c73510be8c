"""Several users, and a neighbour."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.special import j0

import unfolded as uf
from unfolded.evaluation import evaluate
from unfolded.link import Fading, Replay
from unfolded.link.metrics import channel_error
from unfolded.link.streams import Stream
from unfolded.tensors import power

PAIR = uf.Frame(uf.OFDM(), 12, tx=2)
HALF = uf.Frame(uf.OFDM(), 12, guards=(8, 8), empty_dc=True)
APART = [uf.User(cfo=0.05), uf.User(cfo=-0.03, delay=3, power_db=-6)]
TIME_VARYING = [uf.User(channel="vehb", speed_kmh=[50, 200], cfo=[-0.2, 0.2]), uf.User(channel="tdl_d", delay=[0, 4])]


def test_each_user_is_shifted_delayed_and_scaled_on_its_own():
    sent = uf.Simulator(PAIR, "veha", 3, users=APART).double()(2, 300)
    together = uf.Simulator(PAIR, "veha", 3, users=[uf.User(), uf.User()]).double()(2, 300)
    signal, expected = PAIR.waveform.modulate(sent.symbols), torch.zeros_like(sent.samples)
    turns = 2j * math.pi * torch.arange(expected.shape[-1], dtype=torch.float64) / 32
    for index, user in enumerate(APART):
        own = torch.zeros_like(expected)
        for delay, tap in enumerate(together.taps[:, :, index].unbind(-1), user.delay):
            own[..., delay : delay + PAIR.length] += tap[..., None] * signal[:, None, index]
        expected += own * torch.exp(user.cfo * turns) * 10 ** (user.power_db / 20)
    assert torch.allclose(sent.samples, expected) and torch.equal(sent.bits, together.bits)
    steps = sent.channel_over_time[..., 1:] / sent.channel_over_time[..., :-1]
    assert torch.allclose(steps.angle(), 2 * math.pi * 40 / 32 * sent.users.cfo[:, None, :, None, None])


def test_each_user_has_its_own_profile_power_and_doppler():
    users = [uf.User(channel="rayleigh", doppler_hz=400, power_db=3), uf.User(delay=2)]
    simulator = uf.Simulator(PAIR, "vehb", 4, doppler_hz=100, users=users)
    taps = simulator(256, 10).multipath.taps_at(torch.tensor([0.0, 400]).numpy())
    assert power(taps).sum(-1).mean((0, 1, 3)).tolist() == pytest.approx([1, 0.5], rel=0.08)
    assert not taps[:, :, 0, :, 1:].any() and not taps[:, :, 1, :, :2].any() and taps[:, :, 1, :, 19].all()
    correlation = (taps[..., 0, :] * taps[..., 1, :].conj()).real.sum((0, 1, 3)) / power(taps).sum((0, 1, 4)).mean(-1)
    assert correlation.tolist() == pytest.approx([j0(2 * math.pi * hz / 1200) for hz in (400, 100)], abs=0.05)
    drawn, paths = simulator.draw_taps(512, Stream(0, "prior", 0, simulator.anchor))
    assert torch.allclose(power(drawn).mean((0, 1, 2)), paths[0].square().sum(-1), rtol=0.12)


def test_frames_do_not_depend_on_the_batch_and_run_on_meta():
    frame = uf.Frame(uf.FBMC(), 12, tx=2, guards=(4, 4))
    link = {"users": TIME_VARYING, "neighbour": uf.Neighbour(cfo=0.3, delay=[0, 50]), "radio": uf.Radio(clock_ppm=20)}
    simulator = uf.Simulator(frame, **link)
    samples = simulator(20, 10).samples
    assert torch.allclose(simulator.with_frame(frame)(4, 10, start=14).samples, samples[14:18], atol=1e-5)
    assert simulator.to("meta")(20, 10).samples.shape == samples.shape


@pytest.mark.parametrize("waveform", [uf.OFDM(), uf.FBMC()], ids=["ofdm", "fbmc"])
@pytest.mark.parametrize(
    "users", [APART, TIME_VARYING, [uf.User(channel="vehb"), uf.User(delay=3)]], ids=["a", "b", "c"]
)
def test_bounds_know_each_user(users, waveform):
    frame = uf.Frame(waveform, 16, tx=2)
    sent = uf.Simulator(frame, "veha", 4, cfo=0.1, users=users).double()(3, 40)
    estimate = uf.make_receiver("genie", frame)(sent)
    assert torch.equal(estimate.bits, sent.bits) and channel_error(frame, estimate, sent).max() < 1e-4
    grid = torch.zeros(1, 2, 32, 16, dtype=torch.float64)
    grid[0, 0, 5, 8] = 1
    true = power(sent.multipath.apply(waveform.modulate(grid))).sum((1, 2))
    energy = uf.make_receiver("matched_filter", frame).energy(sent.multipath)
    assert torch.allclose(energy[:, 0, 5, 8], true, rtol=2e-3)


def test_a_users_large_offset_costs_the_matched_filter_nothing():
    frame = uf.Frame(uf.GFDM(), 15, tx=2)
    links = ([uf.User(cfo=cfo, speed_kmh=100), uf.User(cfo=-3 * cfo)] for cfo in (0, 0.5))
    sent = (uf.Simulator(frame, "veha", users=users)(2, 10) for users in links)
    steady, shifted = map(uf.make_receiver("matched_filter", frame), sent)
    assert torch.allclose(steady.variance, shifted.variance, rtol=1e-3)


def test_genie_warns_of_a_user_beyond_the_prefix():
    sent = uf.Simulator(PAIR, "veha", 4, users=[uf.User(), uf.User(delay=16)])(2, 40)
    assert torch.equal(uf.make_receiver("matched_filter", PAIR)(sent).bits, sent.bits)
    with pytest.warns(uf.UnfoldedWarning, match="use matched_filter"):
        uf.make_receiver("genie", PAIR)(sent)


def test_each_users_errors_follow_its_own_snr():
    simulator = uf.Simulator(PAIR, "awgn", users=[uf.User(), uf.User(power_db=-6, cfo=0.001)])
    score = evaluate(simulator, {"perfect": uf.make_receiver("perfect", PAIR)}, 6, 128)["perfect"]
    assert sum(user.bit_errors for user in score.users) == score.bit_errors
    for user, snr in zip(score.users, (10**0.6, 1), strict=True):
        assert user.ber_low < math.erfc((snr / 2) ** 0.5) / 2 < user.ber_high < 1.1 * user.ber


def test_neighbour_fills_the_empty_band_and_spares_a_synchronised_user():
    sent = uf.Simulator(HALF, "awgn", neighbour=uf.Neighbour(power_db=10, gap=2, delay=8))(4, 20)
    assert torch.allclose(sent.samples - sent.interference, uf.Simulator(HALF, "awgn")(4, 20).samples, atol=1e-5)
    levels = power(HALF.waveform.demodulate(sent.interference, 12)).mean((0, 1, 3))
    assert levels.tolist() == pytest.approx([0] * 10 + [10] * 12 + [0] * 10, abs=1e-3)


def test_an_unsynchronised_neighbour_hurts_ofdm_and_not_fbmc():
    neighbour, leaked = uf.Neighbour(cfo=[-0.3, 0.3], delay=[0, 39], gap=1), []
    for waveform in (uf.OFDM(), uf.FBMC()):
        frame = uf.Frame(waveform, 24, guards=(8, 8))
        interference = uf.Simulator(frame, "awgn", neighbour=neighbour)(16, 20).interference
        leaked.append(power(waveform.demodulate(interference, 24))[:, :, frame.active].mean())
    assert leaked[0] > 5e-3 and leaked[1] < leaked[0] / 100


def test_only_perfect_hears_the_neighbour():
    sent = uf.Simulator(HALF, "awgn", neighbour=uf.Neighbour(power_db=20, cfo=0.5))(2, 30)
    assert (uf.make_receiver("perfect", HALF)(sent).bits != sent.bits).any()
    with pytest.warns(uf.UnfoldedWarning, match="spared the interference"):
        assert torch.equal(uf.make_receiver("matched_filter", HALF)(sent).bits, sent.bits)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"users": [uf.User()]}, "one for each antenna"),
        ({"users": [{}, {}]}, "list of unfolded.User"),
        ({"users": [uf.User(), uf.User(delay=1.5)]}, "whole number"),
        ({"users": [uf.User(), uf.User(delay=-1)]}, "from 0"),
        ({"users": [uf.User(), uf.User(doppler_hz=1, speed_kmh=1)]}, "only one of them"),
        ({"users": [uf.User(), uf.User(channel="awgn", speed_kmh=1)]}, "such as rayleigh"),
        ({"users": APART, "channel": Fading("veha", tx_correlation=0.5)}, "leave out tx_correlation"),
        ({"users": APART, "channel": Replay(torch.ones(1, 2, 2, 3))}, "name a channel"),
        ({"neighbour": uf.Neighbour()}, "widen frame.guards"),
    ],
)
def test_bad_users(link, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        uf.Simulator(PAIR, **link)


@pytest.mark.parametrize("pilots", ["scattered", "superimposed"])
def test_interferers_reuse_the_pilots_of_each_antenna_in_turn(pilots):
    frame = uf.Frame(uf.OFDM(16, 4), 14, tx=2, pilots=pilots)
    cells = [uf.Interferer(sir_db=sir_db, reuses_pilots=True, channel="awgn") for sir_db in (0, 20, 40)]
    sent = uf.Simulator(frame, "peda", 2, interferer=cells)(4000, 10, seed=1)
    heard = frame.waveform.demodulate(sent.interference, frame.symbols)[:, 0]
    assert heard.abs().square().mean() == pytest.approx(1.0101, rel=0.02)
    assert np.allclose(heard.mean(0), 1.01 * frame.pilots[0] + 0.1 * frame.pilots[1], atol=0.06)
    own = (heard * sent.symbols[:, 0].conj())[:, frame.payload_mask].mean()
    assert abs(own - frame.pilot_share * frame.superimposed) < 0.01  # its payload is another


def test_a_contaminated_pilot_biases_the_pilots_estimate_and_not_the_networks():
    frame = uf.Frame(uf.OFDM(), pilots="scattered")
    link = uf.Simulator(frame, "peda", 8, interferer=uf.Interferer(sir_db=10, reuses_pilots=True))
    sent = link(8, 25, seed=1)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        estimates = [uf.make_receiver("lmmse", frame)(sent.samples), uf.pretrained("unfolded_net", frame)(sent.samples)]
    plain, ours = ((one.channel - sent.channel).abs().square().mean() for one in estimates)
    assert plain == pytest.approx(0.1, rel=0.3) and ours < plain / 10
    with pytest.raises(uf.UnfoldedError, match="no bandwidth"):
        uf.Simulator(frame, interferer=uf.Tone(reuses_pilots=True))
