"""Linear systems, solved with no read by the host. A frame that holds NaN does not stop the others."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def cholesky(matrices: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrices).L


def forward_substitute(lower: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, values, upper=False)


def inverse_root(matrices: Tensor) -> Tensor:
    """L⁻¹ of A = L·Lᴴ, so that A⁻¹ = L⁻ᴴ·L⁻¹."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.real.dtype, device=matrices.device)
    return forward_substitute(cholesky(matrices), identity.to(matrices.dtype))


def solve_loaded(matrices: Tensor, loading: Tensor, values: Tensor) -> Tensor:
    """(A + λI)⁻¹b for A [batch, n, n] and λ [batch]. With A = RG, b = Rz and λ = σ², the LMMSE fit under a prior R."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    loaded = torch.addcmul(matrices, loading.to(matrices.dtype)[:, None, None], identity)
    return torch.linalg.solve_ex(loaded, values).result


def conjugate_gradients(
    operator: Operator, residual: Tensor, steps: int, precondition: Operator | None = None, *, systems: int = 1
) -> Tensor:
    """x with A·x ≈ `residual` after so many steps, for a Hermitian A (Hestenes and Stiefel, 1952).

    Args:
        operator: applies A.
        precondition: applies a matrix that is near A⁻¹.
        systems: the leading axes, along which the systems are independent.
    """
    return conjugate_steps(operator, residual, steps, precondition, systems)[0]


def conjugate_steps(
    operator: Operator, residual: Tensor, steps: int, precondition: Operator | None = None, systems: int = 1
) -> tuple[Tensor, Tensor]:
    """The x of `conjugate_gradients`, and what it leaves of the residual."""

    def inner(left: Tensor, right: Tensor) -> Tensor:
        products = (left.conj() * right).real if left.is_complex() else left * right
        return products.sum(tuple(range(systems, left.ndim)), keepdim=True).clamp_min(1e-30)

    solution, direction = None, residual if precondition is None else precondition(residual)
    size = inner(residual, direction)
    for remaining in reversed(range(steps)):
        curved = operator(direction)
        length = size / inner(direction, curved)
        solution = length * direction if solution is None else torch.addcmul(solution, length, direction)
        residual = torch.addcmul(residual, length, curved, value=-1)
        if remaining:
            preferred = residual if precondition is None else precondition(residual)
            earlier, size = size, inner(residual, preferred)
            direction = torch.addcmul(preferred, size / earlier, direction)
    return torch.zeros_like(residual) if solution is None else solution, residual
