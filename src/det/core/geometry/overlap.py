"""Where two aligned slices both have tissue.

Each point stands for the tissue within its reach, which is the spacing of its slice around it.
"""

from dataclasses import dataclass

import numpy as np

from det.core.runtime.parallel import parallel_map

from .neighbours import Neighbours
from .spacing import Spacing

# Overlap is 1 within one reach of a point of the other slice, and 0 from this many reaches on.
_FADE_END = 2.2
_N_AROUND = 15
_ROW_REACH = 0.6  # of the distance between rows: a little over half, so that no glass is left between them
# Larger slices are pooled into about this many voxels.
_MAX_POINTS = 400_000


def overlap(aligned: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point of either slice, from 0 to 1, whether the other slice has tissue there.

    Parameters
    ----------
    aligned, target
        Points in one frame, of any dimension. A row that is not finite gets 0.

    Returns
    -------
    The overlap of the source's points and that of the target's, as float32.
    """
    on_source, on_target = _overlaps(aligned, target, 2)
    return on_source, on_target


def coverage(points: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """The `overlap` of `points` alone, for half the work."""
    return _overlaps(points, tissue, 1)[0]


def _overlaps(first: np.ndarray, second: np.ndarray, n_sides: int) -> list[np.ndarray]:
    slices = [np.asarray(points, dtype=np.float64) for points in (first, second)]
    placed = [np.isfinite(sum(points.T)) for points in slices]
    results = [np.zeros(len(points), np.float32) for points in slices[:n_sides]]
    if all(rows.any() for rows in placed):
        tissues = parallel_map(
            _Tissue.from_points,
            [points if rows.all() else points[rows] for points, rows in zip(slices, placed, strict=True)],
        )
        for side, result in enumerate(results):
            result[placed[side]] = _cover(tissues[side], tissues[1 - side])[tissues[side].site_of_point]
    return results


@dataclass(frozen=True)
class _Tissue:
    """A slice's distinct sites, and the typical spacing between them."""

    sites: Neighbours
    site_of_point: np.ndarray
    spacing: float

    @classmethod
    def from_points(cls, points: np.ndarray) -> "_Tissue":
        voxel = 0.0
        if len(points) > _MAX_POINTS:
            voxel = cls.from_points(points[np.random.default_rng(0).integers(len(points), size=_MAX_POINTS)]).spacing
        first, site_of_point = _distinct(points, voxel)
        sites = Neighbours(points[first])
        # Sites come in the order of their hashes, so the first ones are a fair sample in any order of rows.
        spacing = Spacing.from_tree(sites, _simplex(sites), sample=sites.points[:1000])
        return cls(sites, site_of_point, max(spacing.neighbours, _ROW_REACH * spacing.rows))

    def reach(self, sites: np.ndarray) -> np.ndarray:
        """Wider where the tissue is sparse, but not for a stray point whose neighbours are dense."""
        own, neighbours = _neighbours(self.sites, sites)
        distinct, index = np.unique(neighbours, return_inverse=True)
        around = _neighbours(self.sites, distinct)[0][index].reshape(neighbours.shape)
        return np.clip(np.minimum(0.75 * own, 3 * np.median(around, axis=1)), self.spacing, 10 * self.spacing)


def _distinct(points: np.ndarray, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    """One row of each occupied voxel (of each distinct point, if `voxel` is 0), and each row's number among them."""
    keys = np.zeros(len(points), np.uint64)
    for column in points.T:
        keys ^= ((np.floor(column / voxel) if voxel else column) + 0.0).view(np.uint64)  # + 0.0 turns -0.0 into 0.0
        for _ in range(2):
            keys ^= keys >> np.uint64(32)
            keys *= np.uint64(0x9E3779B97F4A7C15)
    _, index = np.unique(keys, return_inverse=True)
    rows = np.empty(index.max() + 1, np.intp)
    rows[index] = np.arange(len(points))
    return rows, index


def _simplex(tree: Neighbours) -> int:
    """The number of neighbours that can surround a site."""
    return max(tree.points.shape[1], 2) + 1


def _neighbours(tree: Neighbours, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spacing at these sites, as the distance that takes in a simplex of neighbours, and those neighbours."""
    distance, index = tree.query(tree.points[sites], _simplex(tree) + 1)
    return distance[:, -1], index[:, min(1, len(tree) - 1) :]


def _cover(own: _Tissue, other: _Tissue) -> np.ndarray:
    # A spot stands for an area, so it overlaps cells that are much closer together than spots are.
    least_reach = max(other.spacing, 0.35 * own.spacing, 1e-30)

    def measure(rows: np.ndarray) -> np.ndarray:
        """How many reaches away the other slice is."""
        points = own.sites.points[rows]
        reaches = other.sites.query(points, 1, within=10 * _FADE_END * least_reach)[0][:, 0] / least_reach
        doubtful = np.flatnonzero((reaches > 1) & np.isfinite(reaches))
        if len(doubtful):
            distance, near = other.sites.query(points[doubtful], 8)
            distinct, index = np.unique(near, return_inverse=True)
            reach = np.maximum(other.reach(distinct), least_reach)[index].reshape(near.shape)
            reaches[doubtful] = (distance / reach).min(1)
        return reaches

    reaches = own.sites.for_each(measure, 10_000)
    # Cells fall at random, so a few stick out of any rim or lie in a gap. They go with most of their neighbours.
    fringe = np.flatnonzero((reaches > 1) & (reaches < 2 * _FADE_END))
    around = own.sites.query(own.sites.points[fringe], _N_AROUND)[1]
    reaches[fringe] = np.minimum(reaches[fringe], np.median(reaches[around], axis=1))
    fade = np.clip((_FADE_END - reaches) / (_FADE_END - 1), 0, 1)
    return fade**2 * (3 - 2 * fade)
