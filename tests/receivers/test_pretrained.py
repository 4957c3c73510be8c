"""The shipped receivers against the classical one and the bounds."""

import math
import warnings

import pytest
import torch

import unfolded as uf
from tests.receivers.common import build, errors
from unfolded.evaluation import evaluate
from unfolded.io.weights import SHIPPED
from unfolded.link import DelayProfile
from unfolded.receivers.presets import LEARNED

WAVEFORMS = [uf.FBMC, uf.OFDM]
pytestmark = pytest.mark.usefixtures("inference")


def scores(frame, channel, snr_db, names, frames=64, rx=2):
    receivers = {name: build(name, frame) for name in names}
    return evaluate(uf.Simulator(frame, channel, rx), receivers, snr_db, frames, seed=7, calibration=True)


def test_shipped_weights_are_small():
    sizes = [path.stat().st_size for path in SHIPPED.glob("*.safetensors")]
    assert len(sizes) == 11 and sum(sizes) < 1e6


@pytest.mark.parametrize("channel", ["vehb", "etu"])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_exact_model_has_no_floor(waveform, channel):
    frame = uf.Frame(waveform())
    at_30, at_50 = (scores(frame, channel, snr_db, ["unfolded_exact"], 32)["unfolded_exact"] for snr_db in (30, 50))
    assert at_30.nmse_db < -45 and at_50.nmse_db < at_30.nmse_db - 17
    assert at_30.ber < 1e-4 and at_50.bit_errors == 0


@pytest.mark.parametrize(("tx", "rx", "constellation"), [(2, 4, "qpsk"), (1, 2, "16qam"), (1, 8, "64qam")])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_shipped_weights_serve_other_lengths_antennas_and_constellations(waveform, tx, rx, constellation):
    frame = uf.Frame(waveform(), symbols=80, tx=tx, constellation=constellation)
    found = scores(frame, "vehb", 30, ["informed", "unfolded_exact", "genie"], 16, rx)
    assert found["unfolded_exact"].ber <= found["informed"].ber / 3
    assert found["unfolded_exact"].nmse_db < found["genie"].nmse_db + 7


@pytest.mark.parametrize(("rx", "snr_db"), [(2, 15), (4, 0)])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_two_streams_stay_stable_when_noisy_or_hard_to_separate(waveform, rx, snr_db):
    """Divergence shows on few channels, so the network, which is slow, gets as many draws in a shorter frame."""
    whole, short = uf.Frame(waveform(), tx=2), uf.Frame(waveform(), 14 * (1 + waveform().real), tx=2)
    for names, frame, frames in (
        (["unfolded_prior", "unfolded_exact"], whole, 96),
        (["unfolded_net"], short, 96),
        (["unfolded_adaptive"], whole, 8),
    ):
        found = scores(frame, "veha", snr_db, ["informed", *names], frames, rx)
        for name in names:
            assert found[name].nmse_db < found["informed"].nmse_db and found[name].ber < found["informed"].ber


@pytest.mark.parametrize(("snr_db", "frames"), [(0, 32), (12, 128)])  # errors are rare and bursty only at 12 dB
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_learned_receivers_improve_on_informed_with_calibrated_llrs(waveform, snr_db, frames):
    found = scores(uf.Frame(waveform()), "veha", snr_db, ["informed", *LEARNED], frames)
    for name in LEARNED:
        assert found[name].nmse_db < found["informed"].nmse_db and found[name].ber < 1.05 * found["informed"].ber
        assert 1 / 1.5 < found[name].predicted_ber / found[name].ber < 1.5


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("name", LEARNED)
def test_scale_changes_no_decision(name, waveform):
    frame = uf.Frame(waveform())
    samples = uf.Simulator(frame, "vehb")(4, 12, seed=4).samples
    scales = 1, 1e-6, 1e6
    estimate = uf.pretrained(name, frame)(torch.cat([samples * scale for scale in scales]))
    for scale, bits, channel in zip(scales, estimate.bits.split(4), estimate.channel.split(4), strict=True):
        assert torch.equal(bits, estimate.bits[:4])
        torch.testing.assert_close(channel / scale, estimate.channel[:4], atol=1e-4, rtol=0)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_a_channel_past_the_span_is_reported(waveform):
    frame = uf.Frame(waveform())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build("unfolded_exact", frame)(uf.Simulator(frame, "vehb")(16, [0, 50]).samples)
    with pytest.warns(uf.UnfoldedWarning, match="span of 24 taps"):
        build("unfolded_exact", frame)(uf.Simulator(frame, DelayProfile([0, 55000], [0, -10]))(16, 20).samples)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_genie_meets_theory_on_awgn(waveform):
    """One tap seen through n unit-power samples has the error σ²/n, and MRC on two antennas doubles the SNR."""
    frame = uf.Frame(waveform())
    genie = scores(frame, "awgn", 3, ["genie"], 256)["genie"]
    samples = frame.length if waveform is uf.OFDM else 53 * 32
    assert genie.nmse_db == pytest.approx(-3 - 10 * math.log10(samples), abs=0.7)
    assert genie.ber == pytest.approx(math.erfc(math.sqrt(10**0.3)) / 2, rel=0.04)


@pytest.mark.parametrize("channel", ["peda", "vehb"])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_perfect_csi_never_loses_to_an_estimate(waveform, channel):
    found = scores(uf.Frame(waveform()), channel, 5, ["informed", "perfect", "unfolded_exact", "genie"])
    assert found["perfect"].ber < found["informed"].ber
    assert found["genie"].ber < 1.01 * found["unfolded_exact"].ber
    assert found["genie"].nmse_db < found["unfolded_exact"].nmse_db


def test_a_prefix_as_long_as_the_symbol_is_decoded():
    """The spectra of neighbouring subcarriers then have nulls in common."""
    frame = uf.Frame(uf.OFDM(32, 32), symbols=12)
    sent = uf.Simulator(frame, "awgn")(2, 20)
    assert torch.equal(uf.make_receiver("unfolded_exact", frame, iterations=1)(sent.samples).bits, sent.bits)


@pytest.mark.parametrize("constellation", ["64qam", "256qam"])
@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_no_shipped_receiver_loses_to_informed_on_dense_constellations(waveform, constellation):
    frame = uf.Frame(waveform(), constellation=constellation)
    sent = uf.Simulator(frame, "peda")(6, 40, seed=1)
    most = errors(uf.make_receiver("informed", frame)(sent.samples), sent)
    for name in ("unfolded", "unfolded_prior", "unfolded_exact"):
        assert errors(uf.pretrained(name, frame)(sent.samples), sent) <= most


@pytest.mark.parametrize("constellation", ["64qam", "256qam"])
def test_the_true_noise_variance_does_not_hurt(constellation):
    frame = uf.Frame(uf.FBMC(), constellation=constellation)
    sent, receiver = uf.Simulator(frame, "vehb")(6, 60), uf.pretrained("unfolded_exact", frame)
    told = receiver(sent.samples, sent.noise_variance)
    assert errors(told, sent) <= 1.05 * errors(receiver(sent.samples), sent)
    assert told.noise_variance.tolist() == pytest.approx([1e-6] * 6, rel=1e-4)
