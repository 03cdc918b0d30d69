"""Find the units of a table's coordinates, which SpatialData does not record, from where its cells are drawn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from det.core.geometry.pose import fit_pose, homogeneous
from det.core.geometry.spacing import neighbour_spacing
from det.core.warp.grid import apply_matrix, length_scale

_SAMPLE = 500
_WINDOW = 768
_WINDOWS_A_SIDE = 4


def levels(raster: Any) -> list[Any]:
    """The DataArrays of an image or of labels, finest first."""
    if hasattr(raster, "children"):
        return [next(iter(level.data_vars.values())) for level in raster.children.values()]
    return [raster]


def shape_centres(shapes: Any) -> pd.DataFrame:
    """The centre of each shape, in its own units, by its id."""
    import shapely

    centres = shapely.centroid(np.asarray(shapes.geometry.values))
    centres[shapely.is_empty(centres)] = None
    return pd.DataFrame({"x": shapely.get_x(centres), "y": shapely.get_y(centres)}, index=shapes.index).dropna()


def label_centres(labels: Any, *, whole: bool = False) -> pd.DataFrame:
    """The centres of the labels, by id: of all, or of those within a few windows, so that a slide is not read."""
    raster = levels(labels)[0].data
    starts = [np.arange(0, length, _WINDOW) for length in raster.shape[-2:]]
    if whole:
        windows = [np.s_[top : top + _WINDOW, :] for top in starts[0]]
    else:
        starts = [
            each[np.unique(len(each) * (2 * np.arange(_WINDOWS_A_SIDE) + 1) // (2 * _WINDOWS_A_SIDE))]
            for each in starts
        ]
        windows = [np.s_[top : top + _WINDOW, left : left + _WINDOW] for top in starts[0] for left in starts[1]]
    sums = []
    for rows, columns in windows:
        pixels = np.asarray(raster[..., rows, columns])
        places = np.nonzero(pixels)
        # In a SpatialData, a pixel's centre is half a pixel from its index.
        found = pd.DataFrame({"x": places[-1] + (columns.start or 0) + 0.5, "y": places[-2] + rows.start + 0.5, "n": 1})
        found = found.groupby(pixels[places]).sum()
        cut = np.union1d(pixels[..., [0, -1], :], pixels[..., [0, -1]])
        sums.append(found if whole else found[~found.index.isin(cut)])
    total = pd.concat(sums).groupby(level=0).sum()
    return total[["x", "y"]].div(total["n"], axis=0)


def point_sample(points: Any) -> np.ndarray:
    """Some of the points, from partitions far apart: one partition is often one field of view."""
    chosen = np.unique(np.linspace(0, points.npartitions - 1, 3).round().astype(int))
    parts = [points[["x", "y"]].partitions[int(each)].compute().to_numpy(np.float64) for each in chosen]
    return _thinned(np.concatenate([_thinned(part[np.isfinite(part).all(axis=1)]) for part in parts]))


def units_by_cells(
    cells: pd.DataFrame, centres: pd.DataFrame, candidates: Mapping[Any, np.ndarray], *, share_ids: bool
) -> list[Any]:
    """The units, if any, in which a table's `cells` lie on `centres`: a key of `candidates`, or else a matrix.

    The candidates are matrices into the coordinate system of `centres`. The first is kept unless another is far better.
    """
    points = cells.to_numpy()
    places = centres.to_numpy()
    if min(len(points), len(places)) < 3:
        return []
    if share_ids and centres.index.is_unique:
        partners = centres.index.astype(str).get_indexer(cells.index.astype(str))
        own = _thinned(points[partners >= 0])
        drawn = _thinned(places[partners[partners >= 0]])
        if len(own) >= 3:

            def miss(matrix: np.ndarray) -> float:
                return float(np.median(np.linalg.norm(apply_matrix(matrix, own) - drawn, axis=1)))

            allowed = 0.5 * _spacing(KDTree(places))
            if found := _best({units: miss(matrix) for units, matrix in candidates.items()}, allowed):
                return found
            # No element need be in the table's units, as when Xenium's labels are read without its transcripts.
            if len(own) >= 10 and miss(fitted := homogeneous(*fit_pose(own, drawn, kind="affine"))) < allowed:
                return [fitted]
    # Either may be a part of the other: a filtered table, or a window of the labels.
    of_points = KDTree(points)
    of_places = KDTree(places)
    misses = {}
    for units, matrix in candidates.items():
        forth = np.median(of_places.query(apply_matrix(matrix, _thinned(points)))[0]) / _spacing(of_places)
        back = np.median(of_points.query(apply_matrix(np.linalg.inv(matrix), _thinned(places)))[0])
        misses[units] = min(forth, back / _spacing(of_points))
    return _best(misses, 0.2)


def units_by_molecules(cells: pd.DataFrame, molecules: np.ndarray, candidates: Mapping[Any, np.ndarray]) -> list[Any]:
    """As `units_by_cells`, for transcripts, which lie near cells and not at their centres."""
    if len(cells) < 3 or not len(molecules):
        return []
    tree = KDTree(cells.to_numpy())
    gaps = {
        units: np.median(tree.query(apply_matrix(np.linalg.inv(matrix), molecules))[0])
        for units, matrix in candidates.items()
    }
    # Cells that are blown up cover the transcripts too, but more thinly.
    near = {units: gap * length_scale(candidates[units]) for units, gap in gaps.items() if gap < 2 * _spacing(tree)}
    return _best(near, np.inf) if near else []


def _best(misses: Mapping[Any, float], allowed: float) -> list[Any]:
    first = next(iter(misses))
    best = min(misses, key=misses.__getitem__)
    return [units for units in (first, best) if misses[units] < allowed and misses[units] <= 2 * misses[best]][:1]


def _thinned(points: np.ndarray) -> np.ndarray:
    return points[:: max(len(points) // _SAMPLE, 1)]


def _spacing(tree: KDTree) -> float:
    return max(neighbour_spacing(tree, 1, _thinned(tree.data)), 1e-12)
