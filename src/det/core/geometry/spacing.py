"""How far apart a tissue's points are, also where it is sampled in rows or planes.

In a line scan of mass spectra, or a volume of serial sections, a point's nearest neighbours all lie in its own row.
Judged by them alone, each row is a tissue of its own, with glass on both sides.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from .neighbours import Neighbours

Tree: TypeAlias = KDTree | Neighbours

_N_MEASURED = 2000  # points, which give a median to about 1%
_N_SAMPLED = 64
_N_NEAREST = 8
_MOST_NEIGHBOURS = 1024
# Shares of the neighbours' squared distances that lie on the emptier side of a row. Below the first, to the power of
# the dimension, they lie in a row: real cells and square arrays have more. Above the second, they reach the next rows.
_FLAT = 0.2
_FILLED = 0.1


@dataclass(frozen=True)
class Spacing:
    """The distances between a tissue's points.

    Attributes
    ----------
    neighbours
        The median distance that takes in some number of neighbours.
    rows
        The distance from row to row, or 0 if the points lie in no rows.
    """

    neighbours: float
    rows: float

    @classmethod
    def from_tree(
        cls, tree: Tree, n_around: int, *, sample: np.ndarray | None = None, may_have_rows: bool = True
    ) -> "Spacing":
        """See `neighbour_distances`. The search for rows costs queries, so skip it where there can be none."""
        return cls(neighbour_spacing(tree, n_around, sample), _row_spacing(tree) if may_have_rows else 0.0)

    @property
    def widest(self) -> float:
        """The distance within which a point has neighbours on all sides."""
        return max(self.neighbours, self.rows)


def neighbour_distances(tree: Tree, n_around: int, sample: np.ndarray | None = None) -> np.ndarray:
    """From each of a `sample` of the tree's points to itself and its `n_around` nearest, or as many as there are.

    By default the sample is spread evenly over the points' order.
    """
    points = _points_of(tree)
    if sample is None:
        sample = points[:: 1 + len(points) // _N_MEASURED]
    count = min(n_around + 1, len(points))
    return tree.query(sample, count)[0].reshape(len(sample), count)


def neighbour_spacing(tree: Tree, n_around: int, sample: np.ndarray | None = None) -> float:
    """`Spacing.neighbours` alone, for uses to which only the nearest points matter."""
    return float(np.median(neighbour_distances(tree, n_around, sample)[:, -1]))


def is_on_lattice(distances: np.ndarray) -> bool:
    """Whether points with these `distances` to their nearest are spots or bins, as against scattered cells."""
    low, middle, high = np.percentile(distances, [25, 50, 75])
    return bool(high - low <= 0.25 * middle)


def _points_of(tree: Tree) -> np.ndarray:
    return tree.points if isinstance(tree, Neighbours) else tree.data


def _row_spacing(tree: Tree) -> float:
    """The distance at which the neighbours fill both sides of a point's row.

    A curve or a surface is no row: it has tissue on one side at most.
    """
    points = _points_of(tree)
    most = min(len(points) // 8, _MOST_NEIGHBOURS)
    if most <= _N_NEAREST:
        return 0.0
    sample = points[np.random.default_rng(0).integers(len(points), size=_N_SAMPLED)]
    nearest = points[tree.query(sample, _N_NEAREST + 1)[1]] - sample[:, None]
    normals = np.linalg.eigh(nearest.mT @ nearest)[1][..., :1]
    if _emptier_side(nearest, normals)[-1] > _FLAT ** points.shape[1]:
        return 0.0
    distances, near = tree.query(sample, most)
    shares = _emptier_side(points[near] - sample[:, None], normals)
    filled = _N_NEAREST + np.flatnonzero(shares[_N_NEAREST:] > _FILLED)
    return float(np.median(distances[:, filled[0]])) if len(filled) else 0.0


def _emptier_side(offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The median share, for each number of neighbours. `offsets` is points by neighbours by axes."""
    heights = (offsets @ normals)[..., 0]
    above, below = (np.maximum(side, 0) ** 2 for side in (heights, -heights))
    total = (offsets**2).sum(2).cumsum(1)
    return np.median(np.minimum(above.cumsum(1), below.cumsum(1)) / np.where(total > 0, total, np.inf), axis=0)
