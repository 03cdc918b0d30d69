"""Fewer points to register: a uniform sample, a variance-guided one, or means over patches."""

import numpy as np

from .level import Level
from .points import Frame, Points
from .voxels import group_sums, side_for, voxel_groups, voxel_keys

_SORTED_UP_TO = 200_000
_POINTS_PER_VOXEL = 16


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
        centred = coordinates - coordinates.mean(0)
        rows = np.argsort(np.einsum("ij,ij->i", centred, centred))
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
    keys, strides = voxel_keys(centred, side)
    occupied, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)

    variability = np.zeros(len(occupied))
    for column in points.features.T:
        values = (column - column.mean(dtype=np.float64)) / feature_unit
        variances = np.bincount(groups, values**2) / sizes - (np.bincount(groups, values) / sizes) ** 2
        variability = np.maximum(variability, variances)

    empty = np.mean([~np.isin(occupied + step, occupied) for step in (*strides, *-strides)], axis=0)
    boundary = np.where(empty == 1, 0, empty)  # an isolated voxel is debris, not an edge
    return (np.maximum(np.sqrt(variability), level.vgis_boundary_weight * boundary) + level.vgis_floor)[groups]
