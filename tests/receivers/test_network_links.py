"""Properties of the network that hold on any link, tried on random links and on hard ones."""

import functools
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.receivers.common import ber, build, errors
from unfolded.evaluation import evaluate
from unfolded.link import Fading, Replay, make_channel

NET, ADAPTIVE = "unfolded_net", "unfolded_adaptive"
LINKS = Path(__file__).parents[3] / "shared" / "cases" / "links.py"
CASES = runpy.run_path(str(LINKS))["CASES"] if LINKS.exists() else {}
pytestmark = [pytest.mark.usefixtures("inference"), pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")]


@functools.cache
def hard_links():
    """They draw from one generator in turn."""
    rng = np.random.default_rng(0)
    return {case: make(rng) for case, make in CASES.items()}


def random_link(index):
    rng = np.random.default_rng([24, index])
    waveform = [uf.OFDM(48, 14), uf.FBMC(32), uf.OFDM(32, 12), uf.FMT(32)][index % 4]
    (tx, rx), order, guard = [(1, 1), (1, 2), (2, 3), (2, 6)][rng.integers(4)], rng.integers(3), rng.choice([0, 4])
    options = {"tx": tx, "pilots": str(rng.choice(["preamble", "scattered"])), "guards": (int(guard),) * 2}
    frame = uf.Frame(waveform, 14 * (1 + waveform.real), ("qpsk", "16qam", "64qam")[order], **options)
    channel = Fading(make_channel(str(rng.choice(["epa", "eva", "tdl_d"]))), rx_correlation=rng.choice([0, 0.9]))
    return uf.Simulator(frame, channel, rx, speed_kmh=float(rng.choice([0, 30]))), 8 + 6 * int(order)


@pytest.mark.parametrize("index", range(12))
def test_errors_rise_neither_with_the_snr_nor_with_the_depth(index):
    simulator, snr_db = random_link(index)
    frame, sent = simulator.frame, [simulator(6, snr_db + more) for more in (0, 12, 50)]
    noisy, slack = sent[0], 5 / sent[0].bits.numel()
    samples, bits = torch.cat([one.samples for one in sent]), torch.cat([one.bits for one in sent])
    by_snr = (uf.pretrained(NET, frame)(samples).bits != bits).view(3, -1).double().mean(1)
    assert by_snr[2] <= by_snr[1] + slack and by_snr[1] <= by_snr[0] + slack
    assert by_snr[0] <= 1.2 * ber(uf.make_receiver("lmmse", frame)(noisy.samples), noisy.bits) + slack
    deep = uf.pretrained(NET, frame, iterations=16)
    by_depth = np.array([ber(estimate, noisy.bits) for estimate in deep.trace(noisy.samples)[::4]])
    assert (by_depth <= 1.15 * np.minimum.accumulate(by_depth) + slack).all()


@pytest.mark.parametrize("index", range(6))
def test_the_gains_of_the_receive_chains_do_not_matter_nor_does_a_dead_or_copied_chain(index):
    simulator, snr_db = random_link(index)
    receiver, samples = uf.pretrained(NET, simulator.frame), simulator.double()(2, snr_db).samples
    rx, plain = samples.shape[1], receiver(samples)
    gains = torch.polar(torch.logspace(-2, 1, rx), torch.arange(rx).float()).to(samples.dtype)[:, None]
    changed = receiver(torch.cat([0 * samples[:, :1], samples * gains, 2j * samples[:, :1]], 1))
    torch.testing.assert_close(changed.llr, plain.llr, atol=0.02, rtol=0.01)
    expected = torch.cat([0 * plain.channel[:, :1], plain.channel * gains[..., None], 2j * plain.channel[:, :1]], 1)
    torch.testing.assert_close(changed.channel, expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("name", ["lmmse", NET])
@pytest.mark.parametrize("delay", [0, 4, 7])
@pytest.mark.parametrize(
    ("size", "options"), [(64, {"pilots": "scattered", "pilot_spacing": 32}), (16, {"pilots": "comb"})]
)
def test_paths_that_fit_between_the_aliases_are_found_wherever_they_lie(size, options, delay, name):
    frame, taps = uf.Frame(uf.OFDM(size, 12), 14, "16qam", **options), torch.zeros(8, 2, 1, 9, dtype=torch.complex64)
    taps[..., delay : delay + 2] = torch.tensor([[[1, 0.2j]], [[-0.8j, 0.1]]])
    sent = uf.Simulator(frame, Replay(taps))(8, 25)
    assert ber(build(name, frame)(sent.samples), sent.bits) < 1e-3


def test_a_frame_with_more_unknowns_than_samples_stays_finite_and_is_not_trusted():
    frame = uf.Frame(uf.FBMC(16), 30, "256qam", tx=3, pilots="scattered")
    sent = uf.Simulator(frame, Fading(make_channel("tdl_d"), rx_correlation=0.95), 4, speed_kmh=25)(6, 32)
    estimate = uf.pretrained(NET, frame, iterations=24)(sent.samples)
    assert estimate.llr.isfinite().all() and estimate.channel.abs().max() < 30 * sent.channel.abs().max()
    assert not estimate.trusted[((estimate.bits != sent.bits).float().mean(1) > 0.2).numpy()].any()


def test_a_tone_on_the_pilots_of_a_grid_is_not_taken_for_a_step():
    frame = uf.Frame(uf.OFDM(64, 16), 14, "16qam", pilots="dmrs", guards=(8, 8))
    sent = uf.Simulator(frame, "veha", interferer=uf.Tone(sir_db=0))(128, 25, seed=5)
    assert uf.pretrained(ADAPTIVE, frame).from_grid(frame.waveform.demodulate(sent.samples, 14)).one_tap.sum() <= 1


@pytest.mark.parametrize(
    ("constellation", "width", "deviation"),
    [("64qam", 3, 0.05), ("64qam", 48, 0.05), ("qpsk", 4, 0.42)],
    ids=["many steps", "two, which the verdict passes", "subcarriers that lock to a rotation"],
)
def test_a_frequency_response_that_is_not_smooth_falls_back_to_the_one_tap_model_on_a_grid(
    constellation, width, deviation
):
    frame, generator = uf.Frame(uf.OFDM(96, 8), 14, constellation), torch.Generator().manual_seed(0)
    steps = torch.randn(16, 2, 96 // width, 1, dtype=torch.complex64, generator=generator).sgn()
    bits = torch.randint(2, (16, frame.bits), generator=generator)
    noise = deviation * torch.randn(16, 2, 96, 14, dtype=torch.complex64, generator=generator)
    grid = steps.repeat_interleave(width, 2) * frame.map(bits) + noise
    ours, plain = uf.pretrained(ADAPTIVE, frame).from_grid(grid), uf.make_receiver("training", frame).from_grid(grid)
    assert (ours.bits != bits).sum() <= (plain.bits != bits).sum()


@pytest.mark.parametrize(("speed_kmh", "snr_db", "expected"), [(1500, 30, True), (30, 30, False), (30, -5, False)])
def test_evaluate_says_when_frames_are_not_trusted_and_noise_is_not_the_reason(speed_kmh, snr_db, expected):
    frame = uf.Frame(uf.OFDM(), 14)
    with warnings.catch_warnings(record=True, action="always") as said:
        evaluate(uf.Simulator(frame, "veha", speed_kmh=speed_kmh), {"mine": uf.pretrained(NET, frame)}, snr_db, 8)
    assert any("mine does not trust many" in str(warning.message) for warning in said) == expected


@pytest.mark.parametrize("case", CASES or [pytest.param(None, marks=pytest.mark.skip("../shared/cases is absent"))])
def test_the_networks_keep_up_with_lmmse_on_hard_links_and_trust_no_lost_frame(case):
    frame, simulator, snr_db, frames, front_end = hard_links()[case]
    sent = simulator(min(frames, 16), snr_db, 0)
    samples = front_end(sent.samples)

    def by_frame(estimate):
        return (estimate.bits != sent.bits).double().mean(1)

    lmmse, genie = by_frame(build("lmmse", frame)(samples)), by_frame(build("genie", frame)(sent))
    for name in NET, ADAPTIVE:
        estimate = uf.pretrained(name, frame)(samples)
        assert by_frame(estimate).mean() <= 1.2 * lmmse.mean() + 5 / sent.bits.numel(), name
        assert not (estimate.trusted & (by_frame(estimate) > 0.05 + 2 * genie)).any(), name


def test_the_doppler_spectrum_settles_on_a_fast_channel():
    frame = uf.Frame(uf.FBMC(), pilots="scattered")
    sent = uf.Simulator(frame, "vehb", speed_kmh=300)(48, 20, seed=3)
    *_, before, last = (estimate.doppler_hz for estimate in uf.pretrained(NET, frame, iterations=8).trace(sent.samples))
    assert (last / before).log().abs().max() < 0.3 and (last > sent.doppler_hz / 2).all()


def test_no_frame_is_lost_to_a_doppler_spectrum_that_oscillates_between_layers():
    """Without the spectrum's damping, one of these frames has over 100 wrong bits."""
    frame = uf.Frame(uf.FBMC(), pilots="scattered")
    sent = uf.Simulator(frame, "vehb", speed_kmh=300)(192, 20, seed=101)
    assert (uf.pretrained(NET, frame)(sent.samples).bits != sent.bits).sum(1).max() < 15


@pytest.mark.parametrize(
    ("frame", "snr_db"),
    [
        (uf.Frame(uf.OFDM(64, 16), 14, "256qam", pilots="scattered", guards=(16, 16)), 41),
        (uf.Frame(uf.FBMC(256), 28, "64qam", pilots="comb", guards=(25, 25)), 35),
    ],
    ids=["decision errors", "intrinsic interference"],
)
def test_a_signal_from_one_direction_is_not_nulled_as_interference(frame, snr_db):
    channel = Fading(make_channel("tdl_d"), rx_correlation=0.97)
    sent = uf.Simulator(frame, channel)(1024 // frame.subcarriers, snr_db, seed=7)
    assert ber(uf.pretrained(NET, frame)(sent.samples), sent.bits) < 1e-4


@pytest.mark.parametrize(
    ("frame", "channel", "rx", "speed_kmh"),
    [
        (uf.Frame(uf.FBMC(64), 60, "64qam", tx=2), "veha", 4, 30),
        (uf.Frame(uf.FBMC(128), 60, "64qam"), "peda", 2, 30),
        (uf.Frame(uf.FMT(32), 30, "16qam"), "pedb", 2, 120),
    ],
)
def test_tracking_from_a_preamble_nears_the_genie_on_dense_constellations(frame, channel, rx, speed_kmh):
    sent = uf.Simulator(frame, channel, rx, speed_kmh=speed_kmh)(6, 2 + 3 * 2 * frame.constellation.axis_bits, seed=8)
    ours, genie = uf.pretrained(NET, frame)(sent.samples), uf.make_receiver("genie", frame)(sent)
    assert 0 < errors(ours, sent) < 1.3 * errors(genie, sent)


def test_the_isi_of_a_delay_between_oqam_pilots_is_not_taken_for_doppler():
    frame, taps = uf.Frame(uf.FBMC(64), 40, "64qam", tx=2), torch.zeros(4, 4, 2, 8, dtype=torch.complex64)
    taps[..., 5:7] = torch.randn(4, 4, 2, 2, dtype=taps.dtype, generator=torch.Generator().manual_seed(1)) / 2
    sent = uf.Simulator(frame, uf.link.Replay(taps), 4)(4, 40)
    first = uf.make_receiver(NET, frame, iterations=0)(sent.samples).channel_over_time[..., :6]
    assert (first - sent.channel[..., None]).abs().square().mean() < 3e-3 * sent.channel.abs().square().mean()


def test_an_unreliable_symbol_beside_the_preamble_keeps_the_weights_of_later_ones_low():
    frame = uf.Frame(uf.FMT(32), None, "16qam")
    receiver, weights = uf.make_receiver(NET, frame, iterations=1), []
    receiver.layers[0].register_forward_hook(lambda _, __, state: weights.append(state.model.symbol_reliability))
    receiver(uf.Simulator(frame, "pedb", 2, speed_kmh=120)(12, 17, seed=12).samples)
    assert torch.cat(weights)[..., 6:].max() < 0.5
