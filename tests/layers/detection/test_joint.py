"""Joint detection against sums over every vector of symbols, written out in complex numbers."""

import functools

import pytest
import torch

import unfolded as uf
from unfolded.layers.detection import joint
from unfolded.layers.detection.joint import JointDetector, JointLikelihood
from unfolded.link import Constellation


class Points:
    """Independent uses of a Rayleigh channel, y = H·x + noise."""

    def __init__(self, name, real, tx, rx, snr_db, count, prior=0.0):
        self.constellation, self.noise = Constellation(name, real), 10 ** (-snr_db / 10)
        random = {"generator": torch.Generator().manual_seed(1)}
        self.bits = torch.randint(2, (count, tx, self.constellation.bits), **random)
        self.channel = torch.randn(count, rx, tx, dtype=torch.complex128, **random) / tx**0.5
        noise = torch.randn(count, rx, 1, dtype=torch.complex128, **random) * self.noise**0.5
        self.received = self.channel @ self.mapped(self.bits) + noise
        spread = torch.randn(self.bits.shape, dtype=torch.float64, **random) * (2 * prior) ** 0.5
        self.prior = prior * (2 * self.bits - 1) + spread  # as consistent LLRs are
        self.start = self.mapped(torch.randint(2, self.bits.shape, **random))  # no result may depend on it

    def mapped(self, bits):
        return self.constellation.map(bits.flatten(1), torch.float64).to(torch.complex128)[..., None]

    def arguments(self, channel=None):
        channel = self.channel if channel is None else channel
        parts = self.start, channel.mH @ channel, channel.mH @ (self.received - channel @ self.start)
        start, gram, slope = (part.movedim(0, -1)[None, ..., None] for part in parts)
        likelihood = JointLikelihood.around(
            self.constellation, start[:, :, 0], gram / self.noise, slope[:, :, 0] / self.noise
        )
        return likelihood, self.prior.transpose(0, 1)[None, :, :, None] if self.prior.any() else None

    def detected(self, channel=None):
        """LLRs, mean and covariance, with the points first."""
        detector, arguments = JointDetector(self.constellation), self.arguments(channel)
        mean, covariance = (part[0, ..., 0].movedim(-1, 0) for part in detector.posterior(*arguments))
        return detector.llr(*arguments)[0, :, :, 0].transpose(0, 1), mean, covariance

    def enumerated(self):
        labels = torch.cartesian_prod(*[torch.arange(2)] * self.bits[0].numel())
        vectors, labels = self.mapped(labels)[..., 0], labels.double()
        distances = torch.view_as_real(self.received - self.channel @ vectors.T).square_().sum(1)
        scores = self.prior.flatten(1) @ labels.T - (distances[..., 0] + distances[..., 1]) / self.noise
        posterior = scores.log_softmax(1).clamp_min(-300).exp()  # less would be subnormal, and slow
        llr = (posterior @ labels).log() - (posterior @ (1 - labels)).log()
        mean = posterior.to(vectors.dtype) @ vectors
        second = torch.tensordot(posterior.to(vectors.dtype), vectors[:, :, None] * vectors[:, None].conj(), 1)
        return llr.view_as(self.prior) - self.prior, mean, second - mean[:, :, None] * mean[:, None].conj()

    def errors(self, llr):
        return int(((llr > 0) != self.bits).sum())


@pytest.mark.parametrize("prior", [0.0, 1.5])
@pytest.mark.parametrize(
    ("name", "real", "tx"), [("bpsk", False, 3), ("qpsk", False, 4), ("16qam", False, 2), ("16qam", True, 4)]
)
def test_few_hypotheses_are_summed_exactly(name, real, tx, prior):
    points = Points(name, real, tx, tx, 4, 40, prior)
    for ours, exact in zip(points.detected(), points.enumerated(), strict=True):
        torch.testing.assert_close(ours.to(exact.dtype), exact, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("prior", [0.0, 1.5])
@pytest.mark.parametrize(("name", "tx", "snr_db"), [("16qam", 3, 14), ("64qam", 2, 20)])
def test_expectation_propagation_is_near_the_sum(name, tx, snr_db, prior, monkeypatch):
    monkeypatch.setattr(joint, "EXACT_LLRS", joint.EXACT_MOMENTS)
    points = Points(name, False, tx, tx + 1, snr_db, 400, prior)
    (llr, mean, covariance), (exact_llr, exact_mean, exact_covariance) = points.detected(), points.enumerated()
    assert 50 < points.errors(llr) < 1.25 * points.errors(exact_llr)
    variance = exact_covariance.diagonal(0, 1, 2).real.sum()
    assert (mean - exact_mean).abs().square().sum() < 0.25 * variance
    assert covariance.diagonal(0, 1, 2).real.sum() == pytest.approx(variance, rel=0.25)
    crossed = (torch.view_as_real(part[:, 0, 1]).flatten() for part in (covariance, exact_covariance))
    assert torch.cosine_similarity(*crossed, 0) > 0.6


def test_four_streams_of_64qam_beat_lmmse_and_know_their_errors():
    points = Points("64qam", False, 4, 4, 26, 1500)
    llr, channel = points.detected()[0], points.channel
    combiner = torch.linalg.solve(channel.mH @ channel + points.noise * torch.eye(4), channel.mH)
    linear = (combiner @ points.received)[..., 0] / (combiner @ channel).diagonal(0, 1, 2).real
    assert points.errors(llr) < 0.6 * points.errors(points.constellation.unmap(linear).view_as(points.bits))
    assert 1 / 1.5 < points.errors(llr) / torch.sigmoid(-llr.abs()).sum() < 1.5


@pytest.mark.parametrize(("name", "tx"), [("qpsk", 2), ("64qam", 3)])
def test_gradients_are_those_of_finite_differences(name, tx):
    points = Points(name, False, tx, tx, 5, 2, prior=0.5)
    assert torch.autograd.gradcheck(points.detected, points.channel.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("name", "tx"), [("16qam", 2), ("64qam", 4)])
def test_no_noise_and_a_dead_stream_leave_all_finite(name, tx):
    points = Points(name, False, tx, 6, 60, 20)
    llr, _, covariance = points.detected()
    assert not points.errors(llr) and llr.isfinite().all() and covariance.abs().max() < 1e-5
    dead = points.detected(points.channel * (torch.arange(tx) > 0))
    assert all(part.isfinite().all() for part in dead) and dead[0][:, 0].abs().max() < 1e-3


@functools.cache
def adaptive(waveform, symbols, tx):
    return uf.pretrained("unfolded_adaptive", uf.Frame(waveform(), symbols, tx=tx))


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize(("tx", "rx"), [(2, 2), (2, 4), (4, 4)])
@pytest.mark.parametrize(("waveform", "symbols"), [(uf.OFDM, 20), (uf.FBMC, 40)])
@torch.no_grad()
def test_the_receivers_llrs_predict_its_errors(waveform, symbols, tx, rx):
    receiver = adaptive(waveform, symbols, tx)
    simulator = uf.Simulator(receiver.frame, "veha", rx)
    for snr_db, frames in ((0, 1), (12 if rx == tx else 7, 4)):
        sent = simulator(frames, snr_db, seed=5)
        estimate = receiver(sent.samples)
        errors = (estimate.bits != sent.bits).sum()
        assert 1 / 1.5 < errors / torch.sigmoid(-estimate.llr.abs()).sum() < 1.5
        assert 20 < errors < (0.03 if snr_db else 0.3) * sent.bits.numel()
