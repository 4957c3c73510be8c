"""The rate and the goodput, against theory and counts by hand."""

import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import norm
from torch import nn

import unfolded as uf
from unfolded.evaluation import evaluate, required_snr
from unfolded.link.metrics import time_bandwidth

PAIR = uf.Frame(uf.OFDM(16, 4), 10, tx=2)  # two pilot symbols, so 256 bits a user, in 200 samples


@pytest.fixture(scope="module")
def phy():
    return pytest.importorskip("sionna.phy")


class Given(nn.Module):
    """A user's receiver that returns these LLRs."""

    def __init__(self, llr):
        super().__init__()
        self.llr = llr

    def forward(self, samples):
        return self.llr[: len(samples)]


def bicm_capacity(order, snr_db):
    """In bits a symbol, of square QAM with Gray labels, by Gauss-Hermite quadrature on one axis."""
    count = math.isqrt(order)
    levels, labels = (
        np.arange(1 - count, count, 2) * (1.5 / (order - 1)) ** 0.5,
        np.arange(count) ^ np.arange(count) >> 1,
    )
    (nodes, weights), noise = np.polynomial.hermite.hermgauss(60), 10 ** (-snr_db / 10)
    scores = -((levels[:, None, None] + noise**0.5 * nodes[:, None] - levels) ** 2) / noise  # [sent, node, level]
    alike = [((labels[:, None] ^ labels) >> bit & 1 == 0)[:, None] for bit in range(count.bit_length() - 1)]
    losses = [(logsumexp(scores, -1) - logsumexp(scores, -1, b=same)).mean(0) @ weights for same in alike]
    return 2 * sum(1 - loss / math.log(2) / math.pi**0.5 for loss in losses)


@pytest.mark.parametrize(
    ("frame", "order", "snr_db", "symbols_per_second_hertz"),
    [
        (uf.Frame(uf.OFDM(), 20), 4, 0, 32 / 40 * 19 / 20),
        (uf.Frame(uf.OFDM(fft_size=64), 14, "16qam", pilots="dmrs", guards=(4, 4)), 16, 8, 64 / 72 * 12 / 14 * 24 / 32),
        (uf.Frame(uf.OFDM(), 14, "16qam", pilots="superimposed", pilot_share=0.2), 16, 6, 32 / 40),
        (uf.Frame(uf.FBMC(), 40, "64qam"), 64, 14, 37 / 2 * 32 / (129 + 39 * 16)),
    ],
)
def test_the_rate_on_awgn_is_the_bicm_capacity_less_the_overhead(frame, order, snr_db, symbols_per_second_hertz):
    assert bicm_capacity(4, 0) == pytest.approx(0.972, abs=1e-3)  # twice the binary input's 0.486
    score = evaluate(uf.Simulator(frame, "awgn", 1), {"": uf.make_receiver("perfect", frame)}, snr_db, 128)[""]
    snr_db += 10 * math.log10(0.8) * frame.superimposed  # these pilots cost energy, and no points
    expected, margin = bicm_capacity(order, snr_db) * symbols_per_second_hertz, score.rate_high - score.rate
    assert abs(score.rate - expected) < 2 * margin < 0.03 * expected and math.isnan(score.goodput)


def test_time_and_bandwidth_are_those_of_wifi():
    frame = uf.link.standard_frame("wifi_20")  # 4 µs a symbol, in 20 MHz
    assert time_bandwidth(frame) == pytest.approx(frame.symbols * 4e-6 * 20e6)


@pytest.mark.filterwarnings("ignore:.*returns NaN")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("towards_the_bit", "information"),
    [(math.log(3), math.log2(1.5)), (-math.log(3), -1), (0, 0), (math.nan, 0), (math.inf, 1), (1e30, 1)]
    + [(wrong, 1 - 100 / math.log(2)) for wrong in (-1e30, -math.inf)],
)
def test_each_users_rate_is_that_of_its_llrs(towards_the_bit, information, dtype):
    simulator = uf.Simulator(PAIR).to(dtype)
    llr = (2 * simulator(3, 10).bits.to(dtype) - 1) * torch.tensor([towards_the_bit, 50]).repeat_interleave(256)
    (row,) = evaluate(simulator, {"own": Given(llr)}, [10], 3)
    expected = np.array([information, 1, information + 1]) * 256 / 200
    assert [row["user1_rate"], row["user2_rate"], row["rate"]] == pytest.approx(expected, abs=1e-5, rel=1e-5)


def test_goodput_counts_the_message_bits_of_right_blocks(phy):
    simulator = uf.Simulator(PAIR, code=uf.LDPC(PAIR, 0.75))
    llr = math.inf * (2.0 * simulator(4, 10).bits - 1)
    llr[0, :256] *= -1
    llr[:3, 256:] *= -1
    (row,) = evaluate(simulator, {"own": Given(llr)}, [10], 4)
    right_blocks = np.array([3, 1, 4])
    assert [row["user1_goodput"], row["user2_goodput"], row["goodput"]] == pytest.approx(right_blocks * 192 / 800)
    assert row["goodput_low"] == pytest.approx((1 - row["bler_high"]) * 384 / 200) and row["pilot_share"] == 0.2


def test_a_point_that_stops_early_counts_only_its_frames_whatever_the_workers(phy):
    simulator, receivers = uf.Simulator(PAIR, rx=4, code=uf.LDPC(PAIR)), {"": uf.make_receiver("perfect", PAIR)}
    stopped = evaluate(simulator, receivers, 0, 1000, block_errors=5, batch=48, workers=2)[""]
    sent = simulator(stopped.frames, 0)
    llr = receivers[""](sent).llr
    entropy = nn.functional.binary_cross_entropy_with_logits(llr, sent.bits.float()).item() / math.log(2)
    right = (simulator.code.decode(llr) == sent.message).view(-1, 128).all(1).float().mean().item()
    assert stopped.frames == 64 and 0 < right < 1
    assert (stopped.rate, stopped.goodput) == pytest.approx(((1 - entropy) * 512 / 200, right * 256 / 200), rel=1e-5)


def test_links_with_different_pilots_send_the_same_message_with_the_same_energy_through_the_same_slot(phy):
    frames = [uf.Frame(uf.OFDM(72, 14), 14, "16qam", tx=2, pilots=name) for name in ("dmrs", "sparse", "superimposed")]
    first = uf.Simulator(frames[0], "veha", doppler_hz=(0, 400), code=uf.LDPC(frames[0], message_bits=3728))
    links = [first.with_frame(frame) for frame in frames]
    assert [(link.code.n, link.code.k) for link in links] == [(3456, 1864), (3912, 1864), (4032, 1864)]
    sent = [link(32, 10) for link in links]
    signals = [frame.waveform.modulate(own.symbols) for frame, own in zip(frames, sent, strict=True)]
    noises = [own.samples - own.multipath.apply(signal) for own, signal in zip(sent, signals, strict=True)]
    for link, own, signal, noise in zip(links, sent, signals, noises, strict=True):
        assert torch.equal(own.message, sent[0].message) and torch.equal(own.moving_channel, sent[0].moving_channel)
        assert torch.allclose(noise, noises[0], atol=1e-5)
        assert torch.equal(link.code.decode(9.0 * own.bits[:2] - 4), own.message[:2])
        energy = signal.abs().square().sum(-1).mean().item()
        assert energy == pytest.approx(14 * 86, rel=0.01)
        assert link.snr_db(0) == pytest.approx(10 * math.log10(3728 / energy), abs=0.04)


def test_a_long_message_is_split_as_its_rate_would_be(phy):
    frame = uf.Frame(uf.OFDM(127), 102, "16qam")
    for rate in (0.2, 0.3, 1 / 3, 0.5, 948 / 1024):
        code = uf.LDPC(frame, rate)
        fitted = uf.LDPC(frame, message_bits=code.message_bits)
        assert (fitted.n, fitted.k, fitted.blocks) == (code.n, code.k, code.blocks) and code.blocks > 1


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"message_bits": 476}, "from 104 to 474"),
        ({"message_bits": 102}, "from 104 to 474"),
        ({"message_bits": 201}, "set it to 200"),
        ({"message_bits": 200.5}, "whole number"),
        ({"message_bits": 200, "rate": 0.5}, "takes the place of"),
    ],
)
def test_a_message_that_does_not_fit_is_refused(options, fix):
    with pytest.raises(uf.UnfoldedError, match=fix):
        uf.LDPC(PAIR, **options)


def test_the_required_snr_of_a_gaussian_waterfall():
    def curve(name, blers):
        return [
            {"receiver": name, "snr_db": 2.0 * place, "blocks": 50, "bler": bler, "bler_low": low, "bler_high": high}
            for place, (bler, low, high) in enumerate(np.broadcast_to(blers, (3, len(blers[0]))).T)
        ]

    waterfall = norm.sf([0, 2, 4, 6], loc=[[2], [1.5], [3]])
    rows = curve("a", waterfall) + curve("step", [[1, 0]]) + curve("bad", [[0.05, 0.4]]) + curve("good", [[0.02, 0]])
    found = required_snr(rows)
    assert found["a"] == pytest.approx((3.2816, 2.7816, 4.2816), abs=1e-4)
    assert found["step"].db == pytest.approx(1 + 1.2816 / 2.3263, abs=1e-4)
    assert (found["bad"].db, found["good"].db) == (math.inf, -math.inf)
