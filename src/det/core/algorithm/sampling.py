"""Fewer points to register: a uniform sample, a variance-guided one, or means over patches."""

import numpy as np

from det.core.geometry.points import Frame, Points
from det.core.geometry.voxels import group_sums, side_for, voxel_groups, voxel_keys
from det.core.level import Level
from det.core.runtime.parallel import chunks, parallel_map

_SORTED_UP_TO = 200_000
_POINTS_PER_VOXEL = 16
_DEBRIS = 0.3  # a voxel and its neighbours that together hold less of a typical voxel's points are not tissue


def sample(
    points: Points, count: int | None, level: Level, feature_frame: Frame, unit: float, rng: np.random.Generator
) -> Points:
    """About `count` points by the level's rule, with normalised features. `unit` is one normalised length."""
    coordinates = points.coordinates
    if count is not None and count < len(points):
        if level.sampling == "pooled":
            centred = coordinates - coordinates.mean(0)
            groups = voxel_groups(centred, side_for(centred, count))
            sizes = np.bincount(groups)[:, None]
            points = Points(group_sums(groups, coordinates) / sizes, group_sums(groups, points.features) / sizes)
        elif level.sampling == "vgis":
            points = points[draw(coordinates, count, rng, importance(points, level, feature_frame.scale, unit))]
        else:
            points = points[draw(coordinates, count, rng)]
    return Points(points.coordinates, feature_frame(points.features))


def draw(
    coordinates: np.ndarray, count: int, rng: np.random.Generator, weights: np.ndarray | None = None
) -> np.ndarray:
    """The rows of a random sample without replacement.

    Points are numbered by their distance from the centre, so that the same points are drawn
    whatever the rows' order and the tissue's pose.
    """
    if len(coordinates) <= _SORTED_UP_TO:
        rows = np.argsort(sum((column - column.mean()) ** 2 for column in coordinates.T))
    else:
        rows = np.arange(len(coordinates))
    count = min(count, len(rows))
    if weights is None:
        return rows[rng.choice(len(rows), count, replace=False)]
    return rows[np.argpartition(rng.exponential(size=len(rows)) / weights[rows], count - 1)[:count]]


def importance(points: Points, level: Level, feature_unit: float = 1.0, unit: float = 1.0) -> np.ndarray:
    """VGIS's weight of each point, max(σ_f, λ_g σ_g) + ε: high where features vary and at the tissue's edges."""
    centred = points.coordinates - points.coordinates.mean(0)
    if level.vgis_voxel_size is None:
        side = side_for(centred, max(len(points) / _POINTS_PER_VOXEL, 1))
    else:
        side = level.vgis_voxel_size * unit
    # The centre lies inside a voxel: on a face, it would hide the midline of a symmetric tissue.
    keys, strides = voxel_keys(centred + side / 2, side)
    occupied, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)

    beside = occupied + np.concatenate([strides, -strides])[:, None]
    places = np.minimum(np.searchsorted(occupied, beside), len(occupied) - 1)
    neighbour_sizes = np.where(occupied[places] == beside, sizes[places], 0)
    empty = (neighbour_sizes == 0).mean(0)
    boundary = np.where(empty == 1, 0, empty)  # an isolated voxel is no edge
    signal = np.maximum(
        _variability(points.features, groups, sizes) / feature_unit, level.vgis_boundary_weight * boundary
    )
    # Nor are two or three stray points that happen to share a voxel or a face.
    signal[sizes + neighbour_sizes.sum(0) < _DEBRIS * np.median(sizes[groups])] = 0
    return (signal + level.vgis_floor)[groups]


def _variability(features: np.ndarray, groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """σ_f: the largest standard deviation of any feature, in each group."""
    order = np.argsort(groups, kind="stable")
    edges = np.concatenate([[0], np.cumsum(sizes)])

    def part(run: slice) -> np.ndarray:
        values = features[order[edges[run.start] : edges[run.stop]]].astype(np.float64)
        starts = edges[run] - edges[run.start]
        counts = sizes[run, None]
        values -= np.repeat(np.add.reduceat(values, starts) / counts, sizes[run], axis=0)
        return np.sqrt((np.add.reduceat(values**2, starts) / counts).max(1, initial=0))

    return np.concatenate(parallel_map(part, chunks(len(sizes), max(1, 4096 * len(sizes) // len(groups)))))
