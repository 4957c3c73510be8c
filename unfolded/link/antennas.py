"""The correlation between the antennas at one end of a link."""

from typing import Any

import numpy as np

from unfolded.errors import UnfoldedError, check_number


def checked_correlation(key: str, value: Any) -> np.ndarray:
    """A number, which is that of neighbours, or a whole matrix."""
    if np.isscalar(value):
        check_number(key, value, -1, 1)
        return np.array(value, dtype=float)
    try:
        matrix = np.asarray(value).astype(complex)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1] and np.isfinite(matrix).all()
    hermitian = square and np.allclose(matrix, matrix.conj().T) and np.allclose(matrix.diagonal(), 1)
    if not hermitian or np.linalg.eigvalsh(matrix)[0] < -1e-6:
        raise UnfoldedError(
            f"{key} must be a number, or a Hermitian matrix with ones on its diagonal and no negative eigenvalue, "
            "as [[1,0.5],[0.5,1]]"
        )
    return matrix


def correlation_root(correlation: np.ndarray, antennas: int) -> np.ndarray:
    """The matrix that gives independent gains this correlation. Unlike Cholesky's, it exists at ρ = 1."""
    if not correlation.ndim:
        correlation = correlation ** np.abs(np.arange(antennas) - np.arange(antennas)[:, None])
    values, vectors = np.linalg.eigh(correlation.astype(complex))
    return vectors * np.sqrt(values.clip(0)) @ vectors.conj().T
