"""The motion coherence prior: a low-rank factor L of G = L Lᵀ, so that the field is L times a few coefficients."""

import math
from dataclasses import dataclass

import numpy as np

from det.core.geometry.small_matrices import solve_lower
from det.core.runtime.jit import kernel
from det.core.runtime.parallel import chunks
from det.core.transform.fields import GaussianField

_EXACT = 1e-11  # a variance this small is float64's noise in the field's weights
_PRODUCTS_AT_ONCE = 2**28  # few enough for Ctrl-C to be felt


@dataclass(frozen=True)
class GaussianCoherence:
    """A pivoted Cholesky factor of the Gaussian kernel."""

    factor: np.ndarray
    pivots: np.ndarray
    centres: np.ndarray
    width: float

    def field(self, coefficients: np.ndarray) -> GaussianField:
        """The field that is `factor @ coefficients` at the points, and its Gaussian-process interpolation elsewhere."""
        weights = solve_lower(self.factor[self.pivots], coefficients, transposed=True)
        return GaussianField(self.centres, np.ascontiguousarray(weights), self.width)


def gaussian_coherence(
    points: np.ndarray, width: float, rank: int | None = None, tolerance: float = _EXACT
) -> GaussianCoherence:
    """Add the point with the most unexplained variance as a pivot, until `rank` or until none has over `tolerance`."""
    rank = min(rank or len(points), len(points))
    scaled = np.ascontiguousarray((points - points.mean(0)).T / width)
    remoteness = (scaled**2).sum(0) / 2
    rows = np.empty((rank, len(points)))
    pivots = np.zeros(rank + 1, np.intp)
    pivots[0] = remoteness.argmin()
    # Far from every pivot the variances tie at 1: distance from the centre breaks the tie, whatever the row order.
    shared = scaled, 1 + 1e-9 * remoteness, float(tolerance), np.ones(len(points)), rows, pivots
    for some in chunks(rank, 1 + _PRODUCTS_AT_ONCE // rows.size):
        if (count := _add_pivots(some.start, some.stop, *shared)) < some.stop:
            break
    return GaussianCoherence(rows[:count].T, pivots[:count], points[pivots[:count]], width)


@kernel
def _add_pivots(
    first: int,
    stop: int,
    points: np.ndarray,
    preference: np.ndarray,
    tolerance: float,
    unexplained: np.ndarray,
    rows: np.ndarray,
    pivots: np.ndarray,
) -> int:
    """Fill the factor's `rows` from `first` to `stop`, each with the next pivot. Return how many there are then."""
    n_dims, n_points = points.shape
    for k in range(first, stop):
        pivot = pivots[k]
        if k and unexplained[pivot] <= tolerance:
            return k
        for i in range(n_points):
            squared = 0.0
            for d in range(n_dims):
                squared += (points[d, i] - points[d, pivot]) * (points[d, i] - points[d, pivot])
            rows[k, i] = math.exp(-squared / 2)
        for j in range(0, k, 4):  # four rows at a time, so that row k is loaded and stored less often
            j1 = j + 1 if j + 1 < k else j
            j2 = j + 2 if j + 2 < k else j
            j3 = j + 3 if j + 3 < k else j
            s0 = rows[j, pivot]
            s1 = rows[j1, pivot] * (j1 > j)
            s2 = rows[j2, pivot] * (j2 > j)
            s3 = rows[j3, pivot] * (j3 > j)
            for i in range(n_points):
                rows[k, i] -= s0 * rows[j, i] + s1 * rows[j1, i] + s2 * rows[j2, i] + s3 * rows[j3, i]
        scale = 1 / math.sqrt(unexplained[pivot])
        most = -1.0
        for i in range(n_points):
            rows[k, i] *= scale
            unexplained[i] -= rows[k, i] * rows[k, i]
            if unexplained[i] * preference[i] > most:
                pivots[k + 1], most = i, unexplained[i] * preference[i]
    return stop
