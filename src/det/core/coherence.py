"""The motion coherence prior: a low-rank factor L of G = L Lᵀ, so that the field is L times a few coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .fields import GaussianField

_EXACT = 1e-11  # a variance this small is float64's noise in the field's weights


@dataclass(frozen=True)
class GaussianCoherence:
    """A pivoted Cholesky factor of the Gaussian kernel."""

    factor: np.ndarray
    pivots: np.ndarray
    centres: np.ndarray
    width: float

    def field(self, coefficients: np.ndarray) -> GaussianField:
        """The field that is `factor @ coefficients` at the points, and its Gaussian-process interpolation elsewhere."""
        weights = solve_triangular(self.factor[self.pivots], coefficients, lower=True, trans="T", check_finite=False)
        return GaussianField(self.centres, np.ascontiguousarray(weights), self.width)


def gaussian_coherence(
    points: np.ndarray, width: float, rank: int | None = None, tolerance: float = _EXACT
) -> GaussianCoherence:
    """Add the point with the most unexplained variance as a pivot, until `rank` or until none has over `tolerance`."""
    rank = min(rank or len(points), len(points))
    scaled = np.ascontiguousarray((points - points.mean(0)).T / width)
    halved_squares = (scaled**2).sum(0) / 2
    rows, unexplained = np.empty((rank, len(points))), np.ones(len(points))
    pivots, pivot = [], int(halved_squares.argmin())
    for k in range(rank):
        column = np.exp(scaled[:, pivot] @ scaled - halved_squares - halved_squares[pivot])
        rows[k] = (column - rows[:k, pivot] @ rows[:k]) / np.sqrt(unexplained[pivot])
        unexplained -= rows[k] ** 2
        pivots.append(pivot)
        # Far from every pivot the variances tie at 1: distance from the centre breaks the tie, whatever the row order.
        pivot = int((unexplained * (1 + 1e-9 * halved_squares)).argmax())
        if unexplained[pivot] <= tolerance:
            break
    return GaussianCoherence(rows[: len(pivots)].T, np.array(pivots), points[pivots], width)
