"""Linear systems, solved with no read by the host. A frame that holds NaN does not stop the others."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def cholesky(matrices: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrices).L


def forward_substitute(lower: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, values, upper=False)


def solve_loaded(matrices: Tensor, loading: Tensor, values: Tensor) -> Tensor:
    """(A + λI)⁻¹b for A [batch, n, n] and λ [batch]. With A = RG, b = Rz and λ = σ², the LMMSE fit under a prior R."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    loaded = torch.addcmul(matrices, loading.to(matrices.dtype)[:, None, None], identity)
    return torch.linalg.solve_ex(loaded, values).result


def conjugate_gradients(
    operator: Operator,
    residual: Tensor,
    steps: int,
    precondition: Operator | None = None,
    *,
    systems: int = 1,
    beyond_preconditioner: bool = False,
) -> Tensor:
    """x with A·x ≈ `residual` after so many steps, for a Hermitian A (Hestenes and Stiefel, 1952).

    Args:
        operator: applies A, or with `beyond_preconditioner` only A − P⁻¹. P⁻¹ itself is never needed, as it takes
            each direction back to a known sum of residuals.
        precondition: applies P.
        systems: the leading axes, along which the systems are independent.
    """

    def inner(left: Tensor, right: Tensor) -> Tensor:
        products = (left.conj() * right).real if left.is_complex() else left * right
        return products.sum(tuple(range(systems, left.ndim)), keepdim=True).clamp_min(1e-30)

    source, solution = residual, None
    direction = residual if precondition is None else precondition(residual)
    size = inner(residual, direction)
    for remaining in reversed(range(steps)):
        curved = source + operator(direction) if beyond_preconditioner else operator(direction)
        length = size / inner(direction, curved)
        solution = length * direction if solution is None else torch.addcmul(solution, length, direction)
        if remaining:
            residual = torch.addcmul(residual, length, curved, value=-1)
            preferred = residual if precondition is None else precondition(residual)
            earlier, size = size, inner(residual, preferred)
            memory = size / earlier
            direction = torch.addcmul(preferred, memory, direction)
            source = torch.addcmul(residual, memory, source) if beyond_preconditioner else source
    return torch.zeros_like(residual) if solution is None else solution
