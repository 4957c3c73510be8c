import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

from tests.waveforms.examples import random_complex
from unfolded import UnfoldedError
from unfolded.link import Constellation

NAMES = ("bpsk", "qpsk", "16qam", "64qam", "256qam")


@pytest.fixture(params=itertools.product(NAMES, (False, True)), ids=str)
def constellation(request):
    return Constellation(*request.param)


def table(constellation):
    """Every label [point, bit] and its point."""
    labels = np.array(list(itertools.product((0, 1), repeat=constellation.bits)))
    return labels, constellation.map(torch.from_numpy(labels), torch.float64).numpy()[:, 0]


def observed(constellation):
    """Noisy values, their variances, and the log-likelihood of every point as [value, point]."""
    values = random_complex(200).real if constellation.real else random_complex(200)
    variance = torch.logspace(-3, 0.5, 200, dtype=torch.float64)
    distances = np.abs(values.numpy()[:, None] - table(constellation)[1])
    return values, variance, -(distances**2) / (2 * variance.numpy()[:, None])


def test_the_mean_energy_is_one_or_half_for_oqam(constellation):
    assert np.mean(np.abs(table(constellation)[1]) ** 2) == pytest.approx(0.5 if constellation.real else 1)


def test_neighbours_differ_in_one_bit(constellation):
    labels, points = table(constellation)
    distances = np.abs(points[:, None] - points)
    assert distances[~np.eye(len(points), dtype=bool)].min() == pytest.approx(2 * constellation.step)
    assert ((labels[:, None] != labels).sum(-1)[np.isclose(distances, 2 * constellation.step)] == 1).all()


def test_the_labels_are_those_of_ts_38_211():
    labels, points = table(Constellation("64qam"))
    s = 1 - 2 * labels.T
    expected = (s[0] * (4 - s[2] * (2 - s[4])) + 1j * s[1] * (4 - s[3] * (2 - s[5]))) / 42**0.5
    np.testing.assert_allclose(points, expected)


def test_decisions_are_the_nearest_points(constellation):
    labels, points = table(constellation)
    values, _, scores = observed(constellation)
    np.testing.assert_allclose(constellation.decide(values), points[scores.argmax(1)])
    np.testing.assert_array_equal(constellation.unmap(values), labels[scores.argmax(1)].ravel())


def test_llrs_equal_brute_force(constellation):
    values, variance, scores = observed(constellation)
    ones = table(constellation)[0].T == 1
    expected = np.stack([logsumexp(scores[:, one], 1) - logsumexp(scores[:, ~one], 1) for one in ones], axis=1)
    np.testing.assert_allclose(constellation.llr(values, variance), expected.ravel(), rtol=1e-8, atol=1e-9)


def test_the_posterior_equals_brute_force(constellation):
    values, variance, scores = observed(constellation)
    points, probabilities = table(constellation)[1], softmax(scores, axis=1)
    mean, spread = constellation.posterior(values, variance)
    np.testing.assert_allclose(mean, probabilities @ points, atol=1e-9)
    np.testing.assert_allclose(
        spread, probabilities @ np.abs(points) ** 2 - np.abs(probabilities @ points) ** 2, atol=1e-9
    )


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(UnfoldedError, match="bpsk, qpsk, 16qam"):
        Constellation("8psk")
