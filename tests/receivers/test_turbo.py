"""The decoder in the loop, with a repetition code in place of Sionna's."""

import itertools

import pytest
import torch
from torch import nn

import unfolded as uf
from unfolded.layers.network.slope import slope_of
from unfolded.link import Constellation

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")


class Repetition(nn.Module):
    """Each bit is sent in every part of the frame, on another subcarrier in each."""

    def __init__(self, bits, copies=3):
        super().__init__()
        self.order, self.copies = torch.randperm(bits, generator=torch.Generator().manual_seed(0)), copies
        self.scale, self.batches = nn.Parameter(torch.ones(())), []

    def encode(self, frames):
        message = torch.randint(2, (frames, len(self.order) // self.copies), generator=torch.Generator().manual_seed(1))
        return message.repeat(1, self.copies)[:, self.order]

    def forward(self, llr):
        self.batches.append(len(llr))
        parts = llr[:, self.order.argsort()].unflatten(1, (self.copies, -1))
        return self.scale * (parts.sum(1, keepdim=True) - parts).flatten(1)[:, self.order]


def link(waveform, symbols, snr_db, frames=8, constellation="qpsk", tx=1):
    frame = uf.Frame(waveform, symbols, constellation, tx=tx)
    code = Repetition(frame.bits)
    return frame, code, uf.Simulator(frame, "veha")(frames, snr_db, bits=code.encode(frames))


@pytest.mark.parametrize(("name", "real"), [("bpsk", False), ("qpsk", False), ("64qam", False), ("16qam", True)])
def test_posterior_and_llrs_under_a_prior_are_those_of_enumeration(name, real):
    torch.manual_seed(0)
    constellation = Constellation(name, real)
    labels = torch.tensor(list(itertools.product((0, 1), repeat=constellation.bits)), dtype=torch.float64)
    points = constellation.map(labels, torch.float64)[:, 0]
    values, variance = torch.randn(50, dtype=points.dtype), torch.rand(50, dtype=torch.float64) + 0.05
    prior = 3 * torch.randn(50, constellation.bits, dtype=torch.float64)
    probabilities = (prior @ labels.T - (values[:, None] - points).abs() ** 2 / (2 * variance[:, None])).softmax(1)
    mean, spread = constellation.posterior(values, variance, prior)
    assert torch.allclose(mean, (probabilities * points).sum(1))
    assert torch.allclose(spread, (probabilities * (points - mean[:, None]).abs() ** 2).sum(1))
    expected = (probabilities @ labels).log() - (probabilities @ (1 - labels)).log() - prior
    assert torch.allclose(constellation.llr(values, variance, prior), expected.flatten())


@pytest.mark.parametrize(("name", "variance"), [("qpsk", 0.15), ("qpsk", 1.0), ("16qam", 0.06), ("64qam", 0.02)])
def test_slope_under_a_prior_is_near_the_measured_one(name, variance):
    torch.manual_seed(0)
    constellation, count = Constellation(name), 40_000
    bits = torch.randint(2, (count, constellation.bits))
    prior = 4.5 * (2 * bits - 1) + 3 * torch.randn(bits.shape)  # the LLRs of a Gaussian channel
    values = constellation.map(bits)[:, 0] + (2 * variance) ** 0.5 * torch.randn(count, dtype=torch.complex64)
    variance, slope = torch.full((count,), variance), slope_of(constellation)
    measured = (constellation.posterior(values, variance, prior)[1] / (2 * variance)).mean()
    assert 0.6 < slope(variance, prior).mean() / measured < 1.4 and slope(variance).mean() > 2 * measured
    assert torch.allclose(slope(variance, 0 * prior), slope(variance))


def test_a_prior_lands_on_the_points_of_its_bits():
    frame = uf.Frame(uf.OFDM(), 10, "16qam", tx=2, pilots="scattered", guards=(2, 1))
    sent = uf.Simulator(frame)(2, 10)
    llr = 60.0 * sent.bits - 30
    mean, _ = frame.constellation.posterior(0 * sent.symbols, torch.ones(sent.symbols.shape), frame.spread(llr))
    assert torch.allclose(frame.with_pilots(mean), sent.symbols, atol=1e-5)
    assert torch.equal(frame.gather(frame.spread(llr)).flatten(1), llr)


@torch.inference_mode()
@pytest.mark.parametrize(
    ("name", "options", "waveform", "symbols", "constellation", "snr_db"),
    [
        ("unfolded_adaptive", {}, uf.OFDM(), 13, "qpsk", -1),
        ("unfolded_adaptive", {}, uf.FBMC(), 27, "16qam", 6),
        ("unfolded_exact", {}, uf.FBMC(), 27, "qpsk", 0),
        ("informed", {"soft": True}, uf.OFDM(), 13, "qpsk", 1),
    ],
)
def test_the_channel_gains_from_the_decoder(name, options, waveform, symbols, constellation, snr_db):
    frame, code, sent = link(waveform, symbols, snr_db, constellation=constellation)
    plain, looped = (
        uf.make_receiver(name, frame, decoder=code, turbo=turbo, **options)(sent.samples) for turbo in (0, 2)
    )
    errors = [(estimate.channel - sent.channel).abs().square().mean() for estimate in (plain, looped)]
    assert errors[1] < 0.85 * errors[0] and plain.prior is None


@torch.inference_mode()
def test_genie_separates_streams_better_with_the_decoder():
    frame, code, sent = link(uf.OFDM(), 14, 4, tx=2)
    plain, looped = (uf.make_receiver("genie", frame, decoder=code, turbo=turbo)(sent) for turbo in (0, 2))
    assert (looped.bits != sent.bits).sum() < 0.85 * (plain.bits != sent.bits).sum()


@torch.inference_mode()
def test_llrs_leave_out_the_prior():
    frame, _, sent = link(uf.OFDM(), 13, 0)
    receiver = uf.make_receiver("genie", frame, decoder=lambda llr: (2.0 * sent.bits - 1) * torch.inf, turbo=1)
    receiver.turbo.doubt = 0
    estimate, plain = receiver(sent), uf.make_receiver("genie", frame)(sent)
    assert torch.equal(estimate.prior > 0, sent.bits > 0)
    assert int(((estimate.llr > 0) != sent.bits).sum()) == pytest.approx(int((plain.bits != sent.bits).sum()), rel=0.05)


@torch.inference_mode()
def test_decoded_frames_leave_as_they_were_and_none_depends_on_its_batch():
    frame = uf.Frame(uf.OFDM(), 13, pilots="scattered")
    code = Repetition(frame.bits, 2)
    simulator = uf.Simulator(frame, "veha", speed_kmh=(0, 300)).double()
    samples = torch.cat([simulator(2, snr_db, bits=code.encode(2)).samples for snr_db in (0, 45, 3)])
    receiver = uf.make_receiver("unfolded_adaptive", frame, decoder=code, turbo=2)
    plain, looped = uf.make_receiver("unfolded_adaptive", frame)(samples), receiver(samples)
    assert code.batches[:2] == [6, 4] and (looped.iterations - plain.iterations).tolist() == [4, 4, 0, 0, 4, 4]
    assert len(plain.iterations.unique()) > 1 and torch.allclose(looped.llr[2:4], plain.llr[2:4])
    receiver.turbo.doubt = 0  # all leave at once, but converged in another order
    assert torch.allclose(receiver(samples).llr[[0, 1, 4, 5]], looped.llr[[0, 1, 4, 5]], atol=1e-3)
    assert torch.allclose(receiver(samples[4:5]).llr, looped.llr[4:5], atol=1e-3)


def test_the_decoder_is_no_part_of_the_weights_and_gets_a_gradient(tmp_path):
    frame, code, sent = link(uf.OFDM(), 13, 0, frames=2)
    receiver = uf.pretrained("unfolded", frame, decoder=code, turbo=1, compiled=True)
    uf.save_weights(receiver, tmp_path / "weights")
    assert uf.pretrained("unfolded", frame, tmp_path / "weights").turbo is None
    receiver(sent.samples).channel.abs().sum().backward()
    assert code.scale.grad.isfinite() and code.scale.grad != 0
    with torch.no_grad():
        assert receiver(sent.samples).prior is not None


@pytest.mark.parametrize(
    ("name", "options", "fix"),
    [
        ("informed", {}, "receiver.soft=true"),
        ("lmmse", {}, "no loop"),
        ("blind", {}, "no loop"),
        ("perfect", {}, "no loop"),
        ("unfolded", {"iterations": 0}, "needs layers"),
        ("unfolded", {"decoder": None}, "needs a decoder"),
        ("genie", {"turbo": None}, "pass turbo"),
        ("unfolded", {"turbo": 1.5}, "whole number"),
        ("unfolded", {"decoder": lambda llr: llr[:, ::2]}, "for each bit"),
        ("unfolded", {"decoder": lambda llr: llr > 0}, "for each bit"),
    ],
)
def test_what_cannot_work_is_refused(name, options, fix):
    frame, code, sent = link(uf.OFDM(), 13, 0, frames=1)
    with pytest.raises(uf.UnfoldedError, match=fix):
        uf.make_receiver(name, frame, **({"decoder": code, "turbo": 2} | options))(sent.samples)
