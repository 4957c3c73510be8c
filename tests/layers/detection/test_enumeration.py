import itertools

import pytest
import torch

from unfolded.layers.detection import enumeration


def problem(size, order, rows, noise, points=60):
    """Levels, and the normal equations and the plain form of 8 noisy real systems."""
    generator = torch.Generator().manual_seed(size * order)
    levels = torch.arange(1.0 - order, order, 2, dtype=torch.float64)
    channel = torch.randn(8, rows, size, generator=generator, dtype=torch.float64)
    received = levels[torch.randint(order, (8, points, size), generator=generator)] @ channel.mT
    received += noise * torch.randn(received.shape, generator=generator)
    return (channel.mT @ channel, received @ channel, levels), channel, received


@pytest.mark.parametrize(("size", "order"), [(1, 4), (2, 2), (3, 4), (4, 4), (6, 2)])
def test_both_searches_find_the_closest_point(size, order):
    equations, channel, received = problem(size, order, size, noise=1.5)
    candidates = torch.tensor(list(itertools.product(equations[2].tolist(), repeat=size)), dtype=torch.float64)
    expected = candidates[torch.cdist(received, candidates @ channel.mT).argmin(-1)]
    assert torch.equal(enumeration.exhaustive(*equations), expected)
    assert torch.equal(enumeration.k_best(*equations, survivors=order**size), expected)


@pytest.mark.parametrize(("size", "order", "rows"), [(4, 8, 8), (6, 4, 6), (10, 2, 10)])
def test_the_tree_search_nearly_always_agrees_with_the_exhaustive_one(size, order, rows):
    equations, *_ = problem(size, order, rows, noise=1.0)
    assert order**size > enumeration.EXHAUSTIVE_LIMIT
    best = enumeration.exhaustive(*equations)
    agreement = (enumeration.closest(*equations) == best).all(-1).double().mean()
    assert agreement > 0.99
    assert agreement > (enumeration.closest(*equations, survivors=1) == best).all(-1).double().mean()


def test_working_in_parts_changes_nothing(monkeypatch):
    equations, *_ = problem(4, 4, 4, noise=1.0)
    whole = enumeration.closest(*equations)
    monkeypatch.setattr(enumeration, "MAX_SCORES", 15000)
    assert torch.equal(enumeration.closest(*equations), whole)
