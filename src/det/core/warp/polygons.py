"""Move polygons so that long edges bend with the map and every outline stays valid."""

from collections.abc import Callable
from functools import partial

import numpy as np
import shapely

from det.core.runtime.parallel import chunks
from det.core.transform import Transform
from det.core.transform.split import Split

from .grid import Warp, apply_matrix

_TOLERANCE = 0.002  # how far a straight edge may stray from its true course, as a share of its polygon's diagonal
_CHUNK = 20_000
_SEGMENTS = (16, 64, 256)  # for each diagonal, in successive tries


def warp_outlines(warp: Warp, matrix: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    """Move shapely polygons by a homogeneous `matrix` and then by `warp`.

    A polygon stays whole, unless it holds tissue of several pieces: then each piece takes its part.
    """
    if (split := warp.transform.split) is None:
        return warp_polygons(lambda points: warp(apply_matrix(matrix, points)), polygons, has_z=warp.n_dims == 3)
    identity = np.eye(warp.n_dims + 1)
    entered = warp_outlines(Warp(split.before or Transform.from_matrix(identity), warp.n_dims), matrix, polygons)
    inner, rows = shapely.get_coordinates(shapely.point_on_surface(entered), return_index=True)
    owner = np.zeros(len(entered), np.intp)
    owner[rows] = split.nearest(np.pad(inner, [(0, 0), (0, split.sites.shape[1] - 2)]))[1]
    sites, holders = shapely.STRtree(entered).query(shapely.points(split.sites[:, :2]), predicate="within")
    held = np.unique(np.column_stack([holders, split.labels[sites]]), axis=0)
    spanning = np.flatnonzero(np.bincount(held[:, 0], minlength=len(entered)) > 1)
    territories = _territories(split, entered[spanning]) if len(spanning) else []
    moved = entered.copy()
    parts = []
    for label, branch in enumerate(split.branches):
        move = partial(warp_outlines, Warp(branch, warp.n_dims), identity)
        own = np.flatnonzero(owner == label)
        if len(own):
            moved[own] = move(entered[own])
        if len(spanning):
            parts.append(move(shapely.intersection(entered[spanning], territories[label])))
    if parts:
        moved[spanning] = shapely.union_all(np.array(parts), axis=0)
    return moved


def _territories(split: Split, polygons: np.ndarray) -> list[shapely.Geometry]:
    """The part of the plane that is nearest to each branch's sites, as far as the polygons reach."""
    sites, rows = np.unique(split.sites[:, :2], axis=0, return_index=True)
    extent = shapely.box(*shapely.total_bounds(polygons))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(sites), extend_to=extent, ordered=True))
    return [shapely.union_all(cells[split.labels[rows] == label]) for label in range(len(split.branches))]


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


def subdivided(move: Callable[[np.ndarray], np.ndarray], shapes: np.ndarray) -> np.ndarray:
    """Flat shapes where they are, with the vertices that `warp_polygons` would add to them."""
    shapes = shapes.copy()
    _subdivide_and_move(partial(_move_alike, move), shapes, has_z=False)
    return shapes


def _subdivide_and_move(move: Callable[[np.ndarray], np.ndarray], polygons: np.ndarray, has_z: bool) -> np.ndarray:
    """Give `polygons` more vertices in place, until their edges follow `move`, and return them moved."""
    moved = shapely.transform(polygons, move, include_z=has_z)
    pending = np.arange(len(polygons))
    for segments in _SEGMENTS:
        pending = pending[_straying(move, polygons[pending], moved[pending], has_z)]
        if not len(pending):
            break
        polygons[pending] = shapely.segmentize(polygons[pending], _diagonal(polygons[pending]) / segments)
        moved[pending] = shapely.transform(polygons[pending], move, include_z=has_z)
    return moved


def _warp_chunk(move: Callable[[np.ndarray], np.ndarray], polygons: np.ndarray, has_z: bool) -> np.ndarray:
    moved = _subdivide_and_move(move, polygons, has_z)
    invalid = np.flatnonzero(~shapely.is_valid(moved) & ~shapely.is_missing(moved))
    repaired = shapely.make_valid(moved[invalid], method="structure", keep_collapsed=False)
    # An outline that had no area to begin with would vanish, and its cell with it.
    moved[invalid] = np.where(shapely.is_empty(repaired), moved[invalid], repaired)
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
