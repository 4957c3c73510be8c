import numpy as np
import torch
from scipy.special import j0

from unfolded.layers.time_varying import karhunen_loeve


def test_the_karhunen_loeve_functions_give_the_jakes_correlation_and_are_orthogonal():
    cycles = torch.tensor([[0.0], [0.3], [5.0]]) * torch.linspace(0, 1, 60, dtype=torch.float64)
    shares = torch.arange(60, dtype=torch.float64).sqrt().softmax(0)
    powers, functions = karhunen_loeve(cycles, shares, 1e-13)
    np.testing.assert_allclose(
        functions.mT @ functions, j0(2 * np.pi * (cycles[:, None] - cycles[..., None]).numpy()), atol=1e-7
    )
    torch.testing.assert_close(functions * shares @ functions.mT, powers.diag_embed())
    assert (powers.diff() <= 0).all()
