"""Step (b) of Algorithm 1: the posterior of the displacement field."""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from .parallel import chunks, parallel_map

_ROWS = 1024


def weighted_gram(factor: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Lᵀ diag(weights) L, for weights that are not negative."""

    def part(rows: slice) -> np.ndarray:
        scaled = factor[rows] * np.sqrt(weights[rows, None])
        return scaled.T @ scaled

    return sum(parallel_map(part, chunks(len(factor), max(_ROWS, len(factor) // 16))), start=np.zeros(1))


def fit_deformation(
    factor: np.ndarray, residuals: np.ndarray, precisions: np.ndarray, stiffness: float, *, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of v̂ = L c, and σ_m², from residuals that are observed with the given precisions.

    With G = L Lᵀ, the paper's M × M system for Σ becomes one of the rank's size.
    """
    system = weighted_gram(factor, precisions)
    # Once σ has collapsed, rounding in the product above can outweigh a small stiffness.
    system[np.diag_indices_from(system)] += max(stiffness, 1e-14 * system.trace())
    root = np.linalg.cholesky(system)
    coefficients = cho_solve((root, True), factor.T @ (precisions[:, None] * residuals), check_finite=False)
    if not with_variance:
        return coefficients, np.zeros(len(factor))
    return coefficients, (solve_triangular(root, factor.T, lower=True, check_finite=False) ** 2).sum(0)
