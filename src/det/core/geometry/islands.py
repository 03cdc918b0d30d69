"""The separate tissues of a slide: groups of cells with empty glass between them."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .spacing import Spacing
from .voxels import group_sums, sites_and_groups, voxel_groups

_N_SITES = 2500
# Times the distance that takes in 8 neighbours. Cells that fall at random hold together from about 1 on,
# and a square array parts at one missing row below 1.41.
_GAP = 1.35
_STRAY = 0.1  # of the usual number of cells around a place: sparser places join no islands
_LEAST_SHARE, _LEAST_CELLS = 0.04, 20  # of the largest island's area; smaller ones are debris


def islands(
    points: np.ndarray, gap: float | None = None, least_cells: int = _LEAST_CELLS, n_sites: int = _N_SITES
) -> np.ndarray:
    """The number of each point's island, the most populous first. Debris goes with the nearest.

    `gap` is the narrowest that parts two islands. By default it follows from the spacing of the points.
    """
    if gap is None:
        sites, site_of = sites_and_groups(points, n_sites)
        distinct = np.unique(sites, axis=0) if len(sites) == len(points) else sites
        gap = _GAP * Spacing.from_tree(KDTree(distinct), 8).widest
    else:
        sites, site_of = _pooled(points, gap / 6)
    counts = np.bincount(site_of)
    pairs = KDTree(sites).query_pairs(gap, output_type="ndarray")
    around = counts + sum(np.bincount(a, counts[b], len(sites)) for a, b in (pairs.T, pairs.T[::-1]))
    is_tissue = around >= _STRAY * np.average(around, weights=counts)
    labels = components(pairs[is_tissue[pairs].all(1)], len(sites))
    areas = np.bincount(labels)
    cells = np.bincount(labels, counts)
    is_kept = ((areas >= _LEAST_SHARE * areas.max()) & (cells >= least_cells))[labels]
    if len(np.unique(labels[is_kept])) < 2:
        return np.zeros(len(points), np.intp)
    labels[~is_kept] = labels[is_kept][KDTree(sites[is_kept]).query(sites[~is_kept])[1]]
    return by_size(labels[site_of])


def components(pairs: np.ndarray, n_nodes: int) -> np.ndarray:
    """The connected component of each node, from the edges as rows."""
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(n_nodes, n_nodes))
    return connected_components(graph, directed=False)[1]


def by_size(labels: np.ndarray) -> np.ndarray:
    """The same groups, numbered from the largest on."""
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _pooled(points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    groups = voxel_groups(points - points.min(0), side)
    return group_sums(groups, points) / np.bincount(groups)[:, None], groups
