"""Neighbouring cells, pooled into groups of equal number.

Unlike the voxels of a grid, such groups are as dense as the cells are, and equally noisy. So a pooled sample can be
registered as if its groups were cells.
"""

import numpy as np

from det.core.geometry.points import Points
from det.core.geometry.voxels import group_sums

MOST_SITES = 20_000


def equal_groups(points: np.ndarray, most: int = MOST_SITES) -> np.ndarray:
    """Each point's group among up to `most`: the leaves of a balanced k-d tree in the plane."""
    n_points = len(points)
    size = -(-n_points // most)
    if size == 1:
        return np.arange(n_points)
    n_groups = n_points // size
    order = np.arange(n_points)
    columns = np.ascontiguousarray(points.T)
    cuts = np.array([0, n_groups])
    while len(cuts) <= n_groups:
        bounds = cuts * n_points // n_groups
        low, high = (extreme.reduceat(columns, bounds[:-1], axis=1) for extreme in (np.minimum, np.maximum))
        nodes = np.arange(len(cuts) - 1)
        counts = np.diff(bounds)
        axis = (high - low).argmax(0)
        # One sort orders the points of all nodes, each along its longer side.
        scale = 0.5 / np.maximum((high - low)[axis, nodes], 1e-30)
        along = np.where(axis.repeat(counts), columns[1], columns[0]) - low[axis, nodes].repeat(counts)
        moved = np.argsort(nodes.repeat(counts) + along * scale.repeat(counts))
        order = order[moved]
        columns = columns.take(moved, axis=1)
        cuts = np.union1d(cuts, (cuts[:-1] + cuts[1:]) // 2)
    groups = np.empty(n_points, np.intp)
    groups[order] = np.arange(n_groups).repeat(np.diff(cuts * n_points // n_groups))
    return groups


def pooled(cells: Points, groups: np.ndarray) -> Points:
    """The mean position and the mean features of each group."""
    counts = np.bincount(groups)[:, None]
    features = group_sums(groups, cells.features) / counts
    return Points(group_sums(groups, cells.coordinates) / counts, features.astype(np.float32))
