"""Tissue that is sampled in rows or planes, such as a line scan of mass spectra, or a volume of serial sections.

A point's nearest neighbours then all lie in its own row. Judged by them alone, each row is a tissue of its own, with
glass on both sides.
"""

from collections.abc import Callable

import numpy as np

_N_SAMPLED, _N_NEAREST, _MOST_NEIGHBOURS = 64, 8, 1024
# Shares of the neighbours' squared distances that lie on the emptier side of a row. Below the first, to the power of
# the dimension, they lie in a row: real cells and square arrays have more. Above the second, they reach the next rows.
_FLAT, _FILLED = 0.2, 0.1


def row_spacing(points: np.ndarray, query: Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]) -> float:
    """The distance from row to row, or 0 if the points lie in no rows. `query` finds their nearest neighbours.

    A curve or a surface is no row: it has tissue on one side at most.
    """
    most = min(len(points) // 8, _MOST_NEIGHBOURS)
    if most <= _N_NEAREST:
        return 0.0
    sample = points[np.random.default_rng(0).integers(len(points), size=_N_SAMPLED)]
    nearest = points[query(sample, _N_NEAREST + 1)[1]] - sample[:, None]
    normals = np.linalg.eigh(nearest.mT @ nearest)[1][..., :1]
    if _emptier_side(nearest, normals)[-1] > _FLAT ** points.shape[1]:
        return 0.0
    distances, near = query(sample, most)
    shares = _emptier_side(points[near] - sample[:, None], normals)
    filled = _N_NEAREST + np.flatnonzero(shares[_N_NEAREST:] > _FILLED)
    return float(np.median(distances[:, filled[0]])) if len(filled) else 0.0


def _emptier_side(offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The median share, for each number of neighbours. `offsets` is points by neighbours by axes."""
    heights = (offsets @ normals)[..., 0]
    above, below = (np.maximum(side, 0) ** 2 for side in (heights, -heights))
    total = (offsets**2).sum(2).cumsum(1)
    return np.median(np.minimum(above.cumsum(1), below.cumsum(1)) / np.where(total > 0, total, np.inf), axis=0)
