"""Step (b) of Algorithm 1: the posterior of the displacement field."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from det.core.runtime.parallel import chunks, parallel_map

_ROWS = 1280


def field_at(factor: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """v̂ = L c, stored by column."""
    # One axis at a time: for a product of two matrices BLAS would first copy the factor.
    return np.array([factor @ along for along in coefficients.T]).T


def _normal_equations(factor: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lᵀ W L and Lᵀ W r, for weights that are not negative, from one product."""
    rank = factor.shape[1]
    roots = np.sqrt(weights)

    def part(rows: slice) -> np.ndarray:
        scaled = np.empty((rank + residuals.shape[1], rows.stop - rows.start))
        np.multiply(factor[rows].T, roots[rows], out=scaled[:rank])
        np.multiply(residuals[rows].T, roots[rows], out=scaled[rank:])
        return scaled @ scaled.T

    both = sum(parallel_map(part, chunks(len(factor), max(_ROWS, len(factor) // 16))), start=np.zeros(1))
    return both[:rank, :rank], both[:rank, rank:]


def fit_deformation(
    factor: np.ndarray, residuals: np.ndarray, precisions: np.ndarray, stiffness: float, *, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of v̂ = L c, and σ_m², from residuals that are observed with the given precisions.

    With G = L Lᵀ, the paper's M × M system for Σ becomes one of the rank's size.
    """
    system, pull = _normal_equations(factor, residuals, precisions)
    # Once σ has collapsed, rounding in the product above can outweigh a small stiffness.
    system.flat[:: len(system) + 1] += max(stiffness, 1e-14 * system.trace())
    root, coefficients, failed = lapack.dposv(system, pull, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The deformation's system is not positive definite. Raise the level's stiffness.")
    if not with_variance:
        return coefficients, np.zeros(len(factor))
    return coefficients, (solve_triangular(root, factor.T, lower=True, check_finite=False) ** 2).sum(0)
