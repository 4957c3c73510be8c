"""The detectors alone: the published error rates, calibration, and input at the edges."""

import pytest
import torch

import unfolded as uf
from tests.detectors.links import NAMES, entropy, overconfidence, rayleigh, symbol_errors
from unfolded.detectors import make_detector
from unfolded.link import Constellation

pytestmark = pytest.mark.usefixtures("inference")


@pytest.mark.parametrize(
    ("name", "link", "published"),
    [("linear", (8, 8, 25, 4000), 8.6e-2), ("ep", (8, 8, 20, 6000), 2.1e-2), ("oamp_net", (32, 64, 14, 1500), 4.1e-3)],
)
def test_the_published_symbol_error_rates(name, link, published):
    arguments, bits = rayleigh("16qam", *link)
    assert 0.6 < symbol_errors(make_detector(name, "16qam")(*arguments), bits) / published < 1.3


@pytest.mark.parametrize(
    "link",
    [("16qam", 2, 4, 10), ("qpsk", 4, 4, 10), ("16qam", 4, 16, 8), ("16qam", 8, 8, 17), ("256qam", 2, 2, 32)],
    ids=str,
)
def test_all_beat_the_linear_detector_and_know_their_errors(link):
    arguments, bits = rayleigh(*link, 1500)
    linear = make_detector("linear", link[0])(*arguments)
    assert overconfidence(linear, bits) == pytest.approx(1, abs=0.15)
    for name, options, most in (
        ("ep", {}, 2),
        ("kbest", {"k": 4}, 1.5),
        ("kbest", {"k": 16}, 1.3),
        ("oamp_net", {}, 2.5),
    ):
        llr = make_detector(name, link[0], **options)(*arguments)
        assert symbol_errors(llr, bits) < symbol_errors(linear, bits), name
        assert entropy(llr, bits) < entropy(linear, bits) and 0.7 < overconfidence(llr, bits) < most, name


def test_the_shipped_weights_beat_none():
    arguments, bits = rayleigh("16qam", 4, 4, 20, 2000)
    shipped, untrained = (make_detector("oamp_net", "16qam", weights=word) for word in ("shipped", "untrained"))
    assert len(shipped.gamma()) == 10
    assert entropy(shipped(*arguments), bits) < 0.8 * entropy(untrained(*arguments), bits)


def test_a_layer_of_oamp_net_is_the_papers_in_dense_matrices():
    (y, h, variance), _ = rayleigh("qpsk", 3, 4, 8, 20, torch.complex128)
    detector, constellation = (
        make_detector("oamp_net", "qpsk", iterations=2, weights="untrained").double(),
        Constellation("qpsk"),
    )
    for part in (detector.gamma, detector.theta, detector.phi, detector.xi):
        part.logit += torch.linspace(0.2, 0.5, len(part.logit))
    detector.share.low, detector.share.high = -200, 200
    detector.share.logit.copy_(torch.tensor([-9, 9]))  # only the last layer counts
    noise, x, v = variance[..., None, None], 0 * h[..., :1, :].mT, 1.0
    for gamma, theta in zip(detector.gamma(), detector.theta(), strict=True):
        w = v * h.mH @ torch.linalg.inv(v * h @ h.mH + noise * torch.eye(4))
        w = w / (w @ h).diagonal(0, -2, -1)[..., None]
        r, c = x + gamma * w @ (y[..., None] - h @ x), torch.eye(3) - theta * w @ h
        tau = (v * c @ c.mH + theta**2 * noise * w @ w.mH).diagonal(0, -2, -1).real[..., None]
        x = detector.phi() * (constellation.posterior(r, tau / 2)[0] - detector.xi() * r)
        left, trace = (part.abs().square().sum((-2, -1), keepdim=True) for part in (y[..., None] - h @ x, h))
        v = ((left - 4 * noise) / trace).clamp(1e-6, 2)
    torch.testing.assert_close(detector(y, h, variance), constellation.llr(r, tau / 2), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "constellation", ["bpsk", "64qam", Constellation("16qam", real=True)], ids=["bpsk", "qam", "pam"]
)
def test_one_stream_has_the_demappers_llrs(name, constellation):
    (y, h, variance), _ = rayleigh(constellation, 1, 2, 6, 200, torch.complex128)
    detector = make_detector(name, constellation)
    gain = h.abs().square().sum(-2)
    exact = detector.constellation.llr((h.mH @ y[..., None])[..., 0] / gain, variance[..., None] / gain / 2)
    ours = detector(y, h, variance)[:, :, 0]
    assert ours.dtype == torch.float64
    tolerance = 0.1 if name == "oamp_net" else 1e-3
    assert (ours.sigmoid() - exact.sigmoid()).abs().max() < tolerance


@pytest.mark.parametrize("name", NAMES)
def test_the_scale_of_the_input_does_not_matter(name):
    (y, h, variance), _ = rayleigh("16qam", 2, 3, 12, 100)
    detector = make_detector(name, "16qam")
    for scale in 1e-15, 1e15:
        scaled = detector(y * scale, h * scale, variance * scale**2)
        torch.testing.assert_close(scaled, detector(y, h, variance), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("name", NAMES)
def test_no_noise_a_dead_stream_and_a_copied_one_leave_all_finite(name):
    tx, rx = (2, 2) if name == "ml" else (32, 64)
    (y, h, _), bits = rayleigh("64qam", tx, rx, 300, 4)
    detector = make_detector(name, "64qam")
    assert symbol_errors(detector(y, h, 0.0), bits) == 0
    for faulty in h, 0 * h, h * (torch.arange(tx) > 0), h[..., :1].expand_as(h):
        assert detector(y, faulty, 0.0).isfinite().all()


@pytest.mark.parametrize("name", NAMES)
def test_gradients_reach_the_channel(name):
    with torch.inference_mode(False), torch.enable_grad():
        (y, h, variance), _ = rayleigh("16qam", 2, 2, 8, 2, torch.complex128)
        detector = make_detector(name, "16qam", **{"k": 8} if name == "kbest" else {})
        assert torch.autograd.gradcheck(lambda h: detector(y, h, variance), h.requires_grad_(), fast_mode=True)


def test_weights_come_from_a_file(tmp_path):
    (arguments, _), path = rayleigh("qpsk", 2, 2, 5, 10), tmp_path / "own.safetensors"
    own = make_detector("oamp_net", "qpsk", iterations=3, weights="untrained")
    own.gamma.logit += 0.5
    uf.save_weights(own, path)
    assert torch.equal(make_detector("OAMP-Net", "qpsk", iterations=3, weights=path)(*arguments), own(*arguments))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("zf", {}, "choose one of linear, ep, kbest, ml, oamp_net"),
        ("ml", {}, r"8 streams of 16qam have 2\^32: use kbest or ep"),
        ("ep", {"k": 4}, "no option k: it takes iterations and damping"),
        ("ep", {"iterations": 0}, "at least 1"),
        ("kbest", {"k": 2.5}, "whole number"),
        ("oamp_net", {"iterations": 5}, "weights=untrained"),
        ("oamp_net", {"weights": "absent"}, "not a weights file"),
    ],
)
def test_what_cannot_work_is_refused(name, options, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        make_detector(name, "16qam", **options)(*rayleigh("16qam", 8, 8, 10, 2)[0])


def test_wrong_shapes_are_refused():
    (y, h, variance), _ = rayleigh("qpsk", 2, 3, 10, 4)
    for arguments in (y, h.mT, variance), (y, h, variance[0]), (y, h, variance[..., None]):
        with pytest.raises(uf.UnfoldedError, match=r"h \[batch, point, rx, tx\]"):
            make_detector("ep", "qpsk")(*arguments)
