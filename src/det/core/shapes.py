"""Move polygons so that long edges bend with the map and every outline stays valid."""

from collections.abc import Callable
from functools import partial

import numpy as np
import shapely

from .parallel import chunks

_TOLERANCE = 0.002  # how far a straight edge may stray from its true course, as a share of its polygon's diagonal
_CHUNK = 20_000
_SEGMENTS = (16, 64, 256)  # for each diagonal, in successive tries


def warp_polygons(move: Callable[[np.ndarray], np.ndarray], polygons: np.ndarray, *, has_z: bool = False) -> np.ndarray:
    """Move an array of shapely polygons. Those that are small against the bends of `move` keep their vertices."""
    move = partial(_move_alike, move)
    parts = [_warp_chunk(move, np.array(polygons[rows], dtype=object), has_z) for rows in chunks(len(polygons), _CHUNK)]
    return np.concatenate(parts)


def _move_alike(move: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Move equal points once. Rounding depends on a row's place in a matrix product, and rings must close exactly."""
    order = np.lexsort(points.T)
    ordered = points[order]
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)][: len(points)]
    moved = np.empty_like(points)
    moved[order] = move(ordered[is_new])[np.cumsum(is_new) - 1]
    return moved


def _warp_chunk(move: Callable[[np.ndarray], np.ndarray], polygons: np.ndarray, has_z: bool) -> np.ndarray:
    moved = shapely.transform(polygons, move, include_z=has_z)
    pending = np.arange(len(polygons))
    for segments in _SEGMENTS:
        pending = pending[_straying(move, polygons[pending], moved[pending], has_z)]
        if not len(pending):
            break
        polygons[pending] = shapely.segmentize(polygons[pending], _diagonal(polygons[pending]) / segments)
        moved[pending] = shapely.transform(polygons[pending], move, include_z=has_z)

    invalid = np.flatnonzero(~shapely.is_valid(moved) & ~shapely.is_missing(moved))
    mended = shapely.make_valid(moved[invalid], method="structure", keep_collapsed=False)
    # An outline that had no area to begin with would vanish, and its cell with it.
    moved[invalid] = np.where(shapely.is_empty(mended), moved[invalid], mended)
    return moved


def _diagonal(polygons: np.ndarray) -> np.ndarray:
    left, top, right, bottom = shapely.bounds(polygons).T
    return np.hypot(right - left, bottom - top)


def _straying(
    move: Callable[[np.ndarray], np.ndarray], polygons: np.ndarray, moved: np.ndarray, has_z: bool
) -> np.ndarray:
    """Which of `moved` have an edge whose middle is not where `move` takes the middle of the edge before."""
    before, owner = shapely.get_coordinates(polygons, include_z=has_z, return_index=True)
    after = shapely.get_coordinates(moved, include_z=has_z)
    edges = np.flatnonzero(owner[1:] == owner[:-1])
    if not len(edges):
        return np.empty(0, np.intp)
    gap = np.linalg.norm(move((before[edges] + before[edges + 1]) / 2) - (after[edges] + after[edges + 1]) / 2, axis=1)
    allowed = _TOLERANCE * _diagonal(moved)[owner[edges]]
    return np.unique(owner[edges][(gap > allowed) & (allowed > 0)])
