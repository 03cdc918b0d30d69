"""Points grouped by the voxels of a regular grid, and means over the groups."""

import numpy as np
import scipy.sparse as sp

from det.core.runtime.parallel import chunks, parallel_map


def voxel_keys(points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """A number for each point's voxel, and the step in that number to the next voxel along each axis."""
    keys = np.zeros(len(points), np.int64)
    strides = []
    stride = 1
    for column in points.T:
        # An empty voxel on each side keeps neighbours from wrapping around.
        first, last = np.floor(np.array([column.min(), column.max()]) / side).astype(np.int64) + [-1, 1]
        strides.append(np.int64(stride % 2**62))
        for rows in chunks(len(points), 2**15):  # which stay in the processor's cache
            keys[rows] += (np.floor(column[rows] / side).astype(np.int64) - first) * strides[-1]
        stride *= int(last - first) + 1
    return keys, np.array(strides)


def voxel_groups(points: np.ndarray, side: float) -> np.ndarray:
    """For each point, the number of its voxel among the occupied ones."""
    keys = voxel_keys(points, side)[0]
    if keys.min() < 0 or keys.max() > 16 * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]


def side_for(points: np.ndarray, n_voxels: float) -> float:
    """The side at which about `n_voxels` voxels are occupied, if there are that many distinct points."""
    points = np.asfortranarray(points[:: max(1, len(points) // int(20 * n_voxels + 1))])
    extent = max(float(np.ptp(points, axis=0).max()), 1e-12)
    side = extent / n_voxels ** (1 / points.shape[1])
    for _ in range(8):
        ratio = (voxel_groups(points, side).max() + 1) / n_voxels
        if abs(ratio - 1) < 0.05:
            break
        side *= ratio ** (1 / points.shape[1])
    return float(side)


def even_groups(points: np.ndarray, n_groups: float) -> np.ndarray:
    """For each point, the number of its voxel among about `n_groups`, wherever the origin is."""
    centred = points - points.min(0)
    return voxel_groups(centred, side_for(centred, n_groups))


def even_sites(points: np.ndarray, n_sites: int) -> np.ndarray:
    """About `n_sites` places that are spread evenly over the points, or the points if they are no more."""
    return sites_and_groups(points, n_sites)[0]


def sites_and_groups(points: np.ndarray, n_sites: int) -> tuple[np.ndarray, np.ndarray]:
    """The `even_sites`, and for each point the number of its own."""
    if len(points) <= n_sites:
        return points.copy(), np.arange(len(points))
    groups = even_groups(points, n_sites)
    return group_sums(groups, points - points.min(0)) / np.bincount(groups)[:, None] + points.min(0), groups


def group_sums(
    groups: np.ndarray, table: np.ndarray, weights: np.ndarray | None = None, *, n_groups: int = 0
) -> np.ndarray:
    """The (weighted) sum of a table's rows in each group, with no copy of the table."""
    n_groups = n_groups or int(groups.max()) + 1

    def part(rows: slice) -> np.ndarray:
        count = rows.stop - rows.start
        entries = np.ones(count, table.dtype) if weights is None else weights[rows].astype(table.dtype)
        return sp.csc_array((entries, groups[rows], np.arange(count + 1)), shape=(n_groups, count)) @ table[rows]

    # Each part makes a whole table of sums, so it must have many more rows than that.
    total = np.zeros((n_groups, table.shape[1]))
    parts = chunks(len(table), max(2**17, 15 * n_groups))
    for batch in chunks(len(parts), 8):
        for sums in parallel_map(part, parts[batch]):
            total += sums
    return total
