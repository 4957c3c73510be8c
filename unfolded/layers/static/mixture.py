"""Fitting a Gaussian mixture to example channels."""

import torch
from torch import Tensor

ITERATIONS = 25
RESOLUTION = 1e-5  # tap powers below this, relative to the channel, play no part in the clustering


def fit_mixture(taps: Tensor, components: int) -> tuple[Tensor, Tensor]:
    """Covariance factors [component, tap, tap] and shares [component] for complex taps [frames, link, tap].

    All links of a frame come from one component, and frames are scaled to unit energy. Covariances are real, as
    those of uncorrelated paths are. General-purpose mixture models cannot tie the links of a frame together.
    """
    parts = torch.view_as_real(taps[:, :8]).double().transpose(2, 3).flatten(1, 2)
    frames, draws, span = parts.shape
    scatter = parts.mT @ parts
    scatter = scatter / scatter.diagonal(0, 1, 2).sum(-1).clamp_min(1e-30)[:, None, None]
    floor = RESOLUTION * torch.eye(span, dtype=torch.float64)

    # Start from equal groups, ordered by how long the channels are.
    extent = (scatter.diagonal(0, 1, 2) + RESOLUTION).log().sum(-1)
    belonging = torch.nn.functional.one_hot(extent.argsort().argsort() * components // frames, components).double()
    for _ in range(ITERATIONS):
        counts = belonging.sum(0) + 1e-9
        covariances = (belonging.T @ scatter.flatten(1) / counts[:, None]).view(-1, span, span)
        misfit = scatter.flatten(1) @ torch.linalg.inv(covariances + floor).flatten(1).T
        belonging = (counts.log() - draws / 2 * (misfit + torch.logdet(covariances + floor))).softmax(-1)
    eigenvalues, bases = torch.linalg.eigh(covariances)
    return bases * eigenvalues.clamp_min(0).sqrt()[:, None], counts / frames
