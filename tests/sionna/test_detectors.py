"""`unfolded.detectors` against Sionna's own, on the same input."""

import pytest
import torch

from tests.detectors.links import entropy, rayleigh, symbol_errors
from unfolded.detectors import make_detector

mimo = pytest.importorskip("sionna.phy.mimo")

OPTIONS = {"device": "cpu", "precision": "double"}
pytestmark = pytest.mark.usefixtures("inference")


def both(name, theirs, link, **options):
    (y, h, variance), bits = rayleigh(*link, torch.complex128)
    covariance = (variance[..., None, None] * torch.eye(y.shape[-1])).to(y.dtype)
    return make_detector(name, link[0], **options)(y, h, variance), theirs(y, h, covariance), bits


def agreement(ours, theirs):
    return ((ours > 0) == (theirs > 0)).double().mean()


@pytest.mark.parametrize(("name", "kind", "size"), [("bpsk", "pam", 1), ("qpsk", "qam", 2), ("64qam", "qam", 6)])
def test_linear_and_ml_have_sionnas_llrs(name, kind, size):
    link, constellation = (name, 2, 3, 2 * size, 100), {"constellation_type": kind, "num_bits_per_symbol": size}
    ours, theirs, _ = both("linear", mimo.LinearDetector("lmmse", "bit", "app", **constellation, **OPTIONS), link)
    torch.testing.assert_close(ours, theirs, atol=1e-6, rtol=1e-6)
    ours, theirs, _ = both("ml", mimo.MaximumLikelihoodDetector("bit", "app", 2, **constellation, **OPTIONS), link)
    torch.testing.assert_close(ours.clamp(-40, 40), theirs.clamp(-40, 40), atol=1e-6, rtol=1e-6)


def test_a_full_k_best_list_has_the_llrs_of_sionnas_ml():
    exact = mimo.MaximumLikelihoodDetector("bit", "app", 2, "qam", 4, **OPTIONS)
    ours, theirs, _ = both("kbest", exact, ("16qam", 2, 2, 10, 100), k=256)
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=1e-6)


@pytest.mark.parametrize(
    "link", [("16qam", 8, 8, 20, 1000), ("qpsk", 4, 6, 6, 1000), ("64qam", 4, 8, 18, 1000)], ids=str
)
def test_ep_and_k_best_decide_as_sionnas_with_llrs_no_worse(link):
    size = {"qpsk": 2, "16qam": 4, "64qam": 6}[link[0]]
    sionnas = {
        "ep": (mimo.EPDetector("bit", size, **OPTIONS), {}),
        "kbest": (mimo.KBestDetector("bit", link[1], 16, "qam", size, **OPTIONS), {"k": 16}),
    }
    for name, (detector, options) in sionnas.items():
        ours, theirs, bits = both(name, detector, link, **options)
        assert agreement(ours, theirs) > 0.99, name
        assert 0 < symbol_errors(ours, bits) < 1.1 * symbol_errors(theirs, bits), name
        assert entropy(ours, bits) < 1.05 * entropy(theirs, bits), name
