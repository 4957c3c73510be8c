"""The classical presets beyond the paper's simulations: other waveforms, MIMO, pilots and the other receivers."""

import contextlib

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.devices import Strict
from tests.waveforms.examples import WAVEFORMS
from unfolded.evaluation.monte_carlo import evaluate
from unfolded.layers import ChannelFit, Combining, State, Unstructured

PRESETS = ("blind", "krf", "equal_gain", "ilse", "weighted")
OVERSAMPLED = {f"{name}, P > M": (name, 24) for name in ("ofdm", "fbmc", "fmt", "gfdm_zf")}
SIZED = {name: (name, 32) for name in ("fmt", "fmt_critical", "gfdm_zf", "gfdm_mf")} | OVERSAMPLED


def scores_of(frame, names, snr_db, frames, rx=2, channel="peda", **options):
    receivers = {name: uf.make_receiver(name, frame, **options) for name in names}
    return evaluate(uf.Simulator(frame, channel, rx), receivers, snr_db, frames, seed=21).values()


@pytest.mark.parametrize("case", SIZED)
def test_informed_beats_training_on_every_waveform(case):
    name, subcarriers = SIZED[case]
    frame = uf.Frame(WAVEFORMS[name](subcarriers, fft_size=32))
    training, informed = scores_of(frame, ["training", "informed"], 10, 64)
    assert informed.nmse_db < training.nmse_db - 4
    assert informed.ber < training.ber


@pytest.mark.parametrize(("name", "gain"), [("ofdm", 9), ("fbmc", 5)])
def test_two_streams_into_four_antennas(name, gain):
    frame = uf.Frame(WAVEFORMS[name](), tx=2)
    training, informed, ilse, perfect = scores_of(frame, ["training", "informed", "ilse", "perfect"], 10, 48, rx=4)
    assert informed.nmse_db < training.nmse_db - gain
    assert informed.ber < 2 * perfect.ber
    assert ilse.ber < informed.ber
    assert ilse.nmse_db < informed.nmse_db


@pytest.mark.parametrize("name", ["fbmc", "gfdm_zf"])
def test_enumeration_does_not_lose_where_the_model_sets_the_floor(name):
    informed, ilse = scores_of(uf.Frame(WAVEFORMS[name](), tx=2), ["informed", "ilse"], 30, 8, rx=4, channel="vehb")
    assert ilse.ber < 1.15 * informed.ber


def test_the_tree_search_gains_on_a_large_alphabet():
    frame = uf.Frame(uf.OFDM(8), constellation="16qam", tx=4)
    informed, ilse = scores_of(frame, ["informed", "ilse"], 25, 8, rx=4, iterations=4)
    assert ilse.ber < informed.ber / 3


@pytest.mark.parametrize("name", ["ofdm", "fbmc"])
@pytest.mark.parametrize(("tx", "rx", "snr_db"), [(4, 8, 15), (2, 64, 3)])
def test_large_arrays(name, tx, rx, snr_db):
    training, *iterated = scores_of(uf.Frame(WAVEFORMS[name](), tx=tx), ["training", "informed", "ilse"], snr_db, 2, rx)
    for score in iterated:
        assert score.nmse_db < training.nmse_db - 6
        assert score.ber < 5e-3


@pytest.mark.parametrize("name", WAVEFORMS)
@pytest.mark.parametrize("pilots", ["comb", "scattered"])
@pytest.mark.parametrize("tx", [1, 2])
def test_pilots_among_the_payload(name, pilots, tx):
    (informed,) = scores_of(uf.Frame(WAVEFORMS[name](), tx=tx, pilots=pilots), ["informed"], 25, 4, rx=2 * tx)
    assert informed.nmse_db < -22
    assert informed.ber < 1e-3


@pytest.mark.parametrize("name", ["ofdm", "fbmc"])
@pytest.mark.parametrize(("tx", "rx"), [(1, 2), (1, 1), (2, 5)])
def test_converged_blind_equals_krf(name, tx, rx):
    frame = uf.Frame(WAVEFORMS[name](16), tx=tx)
    samples = uf.Simulator(frame, "peda", rx).double()(3, 20, seed=2).samples
    closed = uf.make_receiver("krf", frame)(samples)
    iterated = uf.make_receiver("blind", frame, iterations=100, tolerance=1e-11)(samples)
    torch.testing.assert_close(iterated.channel, closed.channel)
    assert torch.equal(iterated.bits, closed.bits)


def test_krf_is_the_best_rank_one_approximation():
    frame = uf.Frame(uf.FBMC(8), 20)
    grid = frame.waveform.demodulate(uf.Simulator(frame, rx=3).double()(1, 5).samples, 20)
    channel = uf.make_receiver("krf", frame).from_grid(grid).channel[0, :, 0].numpy()
    for m in range(8):
        rows = grid[0, :, m].numpy()
        left, values, right = np.linalg.svd(rows)
        projected = channel[:, m, None] @ np.linalg.pinv(channel[:, m, None]) @ rows
        np.testing.assert_allclose(projected, values[0] * np.outer(left[:, 0], right[0]), atol=1e-10)


def test_the_cost_of_blind_als_never_rises():
    frame = uf.Frame(uf.FBMC(8), 20, tx=2)
    state = State.start(frame, frame.waveform.demodulate(uf.Simulator(frame, rx=4).double()(4, 0).samples, 20))
    state, costs = uf.ALS(frame).initialiser(state), []
    for step in [torch.nn.Sequential(Combining(), Unstructured()), ChannelFit()] * 6:
        state = step(state)
        costs.append((state.grid - torch.einsum("brtm,btmn->brmn", state.channel, state.virtual)).norm())
    assert (torch.stack(costs).diff() < 0).all()


def test_equal_gain_lies_between_training_and_informed():
    training, equal_gain, informed = scores_of(uf.Frame(uf.OFDM()), ["training", "equal_gain", "informed"], 25, 32)
    assert informed.nmse_db < equal_gain.nmse_db < training.nmse_db


@pytest.mark.parametrize(("channel", "least_gain"), [("rayleigh", 4), ("peda", -0.5)])
def test_weighting_gains_where_one_tap_is_exact_and_costs_little_elsewhere(channel, least_gain):
    options = {"channel": channel, "neighbourhood": "exact", "iterations": 3}
    informed, weighted = scores_of(uf.Frame(uf.FBMC()), ["informed", "weighted"], 20, 8, **options)
    assert weighted.nmse_db < informed.nmse_db - least_gain


@pytest.mark.parametrize("name", ["ilse", "weighted"])
def test_with_one_stream_of_ofdm_it_is_informed(name):
    frame = uf.Frame(uf.OFDM(8))
    samples = uf.Simulator(frame).double()(4, 8).samples
    own, informed = (uf.make_receiver(preset, frame)(samples) for preset in (name, "informed"))
    torch.testing.assert_close(own.channel, informed.channel)
    torch.testing.assert_close(own.llr, informed.llr)


@pytest.mark.parametrize("receiver", ["informed", "blind", "krf", "ilse", "weighted"])
@pytest.mark.parametrize(("name", "constellation"), [("ofdm", "qpsk"), ("ofdm", "64qam"), ("fbmc", "64qam")])
def test_rank_deficiency_gives_no_nan(receiver, name, constellation):
    frame = uf.Frame(WAVEFORMS[name](8), 12, constellation, tx=3)
    simulator = uf.Simulator(frame, rx=4)
    taps = simulator(4, 0).taps.clone()
    taps[0], taps[1, :, 1], taps[2] = taps[0, :, :1].clone(), 0, 0  # twin streams, a lost stream, and silence
    samples = simulator(4, 300, taps=taps, bits=torch.zeros(4, frame.bits)).samples
    estimate = uf.make_receiver(receiver, frame, **({} if receiver == "krf" else {"iterations": 3}))(samples)
    assert estimate.channel.isfinite().all()
    assert estimate.llr.isfinite().all()


def fixed_depth(name, **options):
    frame = uf.Frame(uf.FBMC(8), 20, tx=1 if name == "equal_gain" else 2)
    depth = {} if name == "krf" else {"iterations": 2, "tolerance": 0}
    return uf.make_receiver(name, frame, **depth, **options), uf.Simulator(frame, "rayleigh", rx=4)


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_gradients_reach_the_samples(name, device):
    receiver, simulator = fixed_depth(name)
    samples = simulator(2, 10).samples.to(device).requires_grad_()
    with Strict() if device == "meta" else contextlib.nullcontext():
        receiver.to(device)(samples).llr.tanh().sum().backward()
    assert samples.grad.shape == samples.shape
    assert device == "meta" or (samples.grad.isfinite().all() and samples.grad.any())


def test_the_tree_search_runs_on_the_meta_device():
    frame = uf.Frame(uf.OFDM(8), 6, "64qam", tx=2)
    samples = torch.zeros(3, 2, frame.length, device="meta")
    assert uf.make_receiver("ilse", frame, iterations=1)(samples).llr.shape == (3, frame.bits)


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("option", [{"track_cfo": True}, {"compiled": True}, {"neighbourhood": (3, 7)}], ids=str)
def test_the_shared_options_are_accepted(name, option):
    receiver, simulator = fixed_depth(name, **option)
    sent = simulator(2, 40, seed=1)
    samples = sent.samples.clone().requires_grad_()  # a gradient keeps the slow compiler out of this test
    assert torch.equal(receiver(samples).bits, sent.bits)


SAME_PILOTS = {"pilots": np.ones((2, 8, 6)), "pilot_mask": np.arange(48).reshape(8, 6) % 6 < 2}


@pytest.mark.parametrize(
    ("name", "waveform", "layout", "options", "message"),
    [
        ("equal_gain", "ofdm", {"tx": 2}, {}, "equal_gain cannot separate"),
        ("krf", "ofdm", {}, {"iterations": 3}, "closed form"),
        ("ilse", "ofdm", {}, {"model": "exact"}, "ilse works on the one-tap model"),
        ("ilse", "ofdm", {}, {"survivors": 0}, "survivors"),
        ("weighted", "fbmc", {}, {"loading": 0}, "loading"),
        ("informed", "ofdm", {"pilots": "none"}, {}, "needs pilots"),
        ("informed", "ofdm", SAME_PILOTS, {}, "too few pilots"),
        ("blind", "ofdm", {"pilots": "none", "tx": 2}, {}, "blind cannot separate"),
        ("krf", "ofdm", {"pilots": "none"}, {"track_cfo": True}, "krf cannot track"),
        ("krf", "gfdm_mf", {"pilots": "none"}, {}, "interference of this GFDM"),
        ("blind", "fmt_critical", {"pilots": "none"}, {}, "interference of this FMT"),
        ("mmse", "ofdm", {}, {}, "unknown receiver"),
    ],
)
def test_unsupported_combinations_are_refused_by_name(name, waveform, layout, options, message):
    frame = uf.Frame(WAVEFORMS[waveform](8), **layout)
    with pytest.raises(uf.UnfoldedError, match=message):
        uf.make_receiver(name, frame, **options)
