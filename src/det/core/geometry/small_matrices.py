"""Linear algebra on many D × D matrices. The plane is written out: there LAPACK's overhead is most of its time."""

import numpy as np
from scipy.linalg import solve_triangular


def determinants(matrices: np.ndarray) -> np.ndarray:
    """The determinant of each matrix."""
    if matrices.shape[1] == 2:
        return matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
    return np.linalg.det(matrices)


def principal_axes(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues of each symmetric matrix, and its eigenvectors as columns."""
    if matrices.shape[1] != 2:
        return np.linalg.eigh(matrices)
    (xx, xy), (_, yy) = matrices.T
    mean = (xx + yy) / 2
    half_gap = (xx - yy) / 2
    radius = np.hypot(half_gap, xy)
    angle = np.arctan2(xy, half_gap) / 2
    cos = np.cos(angle)
    sin = np.sin(angle)
    return np.array([mean - radius, mean + radius]).T, np.array([[-sin, cos], [cos, sin]]).T


def solve_lower(lower: np.ndarray, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """lower⁻¹ right, or lower⁻ᵀ right, for a lower triangular matrix."""
    return solve_triangular(lower, right, lower=True, trans=int(transposed), check_finite=False)
