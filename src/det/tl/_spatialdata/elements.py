"""Move the images, labels, points and shapes of a SpatialData object into other coordinate systems."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from det._adata.tables import moved_table
from det.core.transform import Transform
from det.core.warp.grid import Grid, Warp, apply_matrix, length_scale
from det.core.warp.image import resample

from .frames import AXES, Frames, n_axes, padded
from .units import levels

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from spatialdata import SpatialData


def moved_elements(
    frames: Frames,
    transform: Transform,
    systems: Mapping[str, np.ndarray],
    *,
    resampled: bool,
    tables: Mapping[str, AnnData] | None = None,
) -> SpatialData:
    """A new object, whose elements have gone through `transform` and on by a matrix into each of `systems`.

    Unless they are `resampled`, they keep their data, and get only a transformation. `tables` are taken as they are.
    """
    from spatialdata import SpatialData
    from spatialdata.transformations import set_transformation

    if transform.n_dims_out != transform.n_dims:
        raise ValueError("This transform lays a section in a volume, which images cannot follow. Call it on points.")
    movers: dict[str, Any] = {
        "images": partial(_warp_raster, order=1),
        "labels": partial(_warp_raster, order=0),
        "points": _warp_points,
        "shapes": _warp_shapes,
    }
    elements: dict[str, dict[str, Any]] = {kind: {} for kind in (*movers, "tables")}
    for kind, name, element in frames.sdata.gen_spatial_elements():
        n_dims = n_axes(element)
        matrix = frames.matrix(name, n_dims)
        try:
            warp = Warp(transform, n_dims)
            if resampled:
                moved, matrix = movers[kind](element, matrix, warp)
            else:
                moved = _unchanged(kind, element)
                matrix = warp.matrix @ matrix
        except ValueError as error:
            raise ValueError(f"sdata[{name!r}] cannot be moved. {error}") from error
        placed = {system: _transformation(padded(onward, n_dims) @ matrix) for system, onward in systems.items()}
        set_transformation(moved, placed, set_all=True)
        elements[kind][name] = moved
    for name, table in frames.sdata.tables.items():
        if tables is not None and name in tables:
            elements["tables"][name] = tables[name]
            continue
        points = frames.placed_table_points(name) if resampled else None
        points = None if points is None else Warp(transform, points.shape[1])(points)
        elements["tables"][name] = moved_table(table, frames.spatial_key, points)
    return SpatialData(**elements, attrs=copy.deepcopy(frames.sdata.attrs))


def _transformation(matrix: np.ndarray) -> Any:
    from spatialdata.transformations import Affine, Identity

    axes = AXES[: len(matrix) - 1]
    return Identity() if np.array_equal(matrix, np.eye(len(matrix))) else Affine(matrix, axes, axes)


def _unchanged(kind: str, element: Any) -> Any:
    """The same data, in an object that can have transformations of its own."""
    if kind in ("images", "labels"):
        return element.copy(deep=True)  # of a Dask array, only the graph
    return _with_attrs(element.copy(), element)


def _with_attrs(new: Any, old: Any) -> Any:
    new.attrs.update(copy.deepcopy({key: old.attrs[key] for key in old.attrs}))
    return new


def _warp_raster(raster: Any, matrix: np.ndarray, warp: Warp, *, order: int) -> tuple[Any, np.ndarray]:
    from spatialdata.models import get_model
    from xarray import Dataset, DataTree

    n_dims = warp.n_dims
    scales = levels(raster)
    axes = AXES[:n_dims]
    # In a SpatialData, a pixel's corner is at its index and its centre half a pixel further.
    source_shape = np.array(scales[0].shape[-n_dims:])
    finest = Grid(scales[0].shape[-n_dims:], matrix @ Grid.regular(tuple(source_shape), 1, 0.5).matrix).moved(warp)
    pixel_size = np.diag(finest.matrix)[:-1]
    corner = finest.matrix[:-1, -1] - pixel_size / 2

    warped = []
    for scale in scales:
        # Every scale spans the same extent as the finest, whatever its shape was rounded to.
        shape = scale.shape[-n_dims:]
        step = (source_shape / shape)[::-1]
        target_shape = tuple(max(round(length), 1) for length in finest.shape / step[::-1])
        target_step = (np.array(finest.shape) / target_shape)[::-1]
        source = Grid(shape, matrix @ Grid.regular(shape, step, step / 2).matrix)
        target = Grid.regular(target_shape, pixel_size * target_step, corner + pixel_size * target_step / 2)
        pixels = resample(warp, scale.data, source, target, order=order, channel_axis=0)
        channels = {"c_coords": scale.coords["c"].to_numpy().tolist()} if "c" in scale.coords else {}
        parsed = get_model(raster).parse(pixels, dims=scale.dims, **channels)
        warped.append(parsed.assign_coords({axis: parsed[axis] * target_step[i] for i, axis in enumerate(axes)}))

    result = warped[0]
    if isinstance(raster, DataTree):
        result = DataTree.from_dict({f"scale{i}": Dataset({"image": scale}) for i, scale in enumerate(warped)})
    return result, Grid.regular(finest.shape, pixel_size, corner).matrix


def _warp_points(points: Any, matrix: np.ndarray, warp: Warp) -> tuple[Any, np.ndarray]:
    moved = _with_attrs(points.map_partitions(partial(_warp_partition, matrix, warp)), points)
    return moved, np.eye(warp.n_dims + 1)


def _warp_partition(matrix: np.ndarray, warp: Warp, frame: pd.DataFrame) -> pd.DataFrame:
    axes = list(AXES[: warp.n_dims])
    points = frame[axes].to_numpy(np.float64)
    moved = warp(apply_matrix(matrix, points)) if len(points) else points
    return frame.assign(**dict(zip(axes, moved.T, strict=True)))


def _warp_shapes(shapes: Any, matrix: np.ndarray, warp: Warp) -> tuple[Any, np.ndarray]:
    import shapely

    from det.core.warp.polygons import warp_outlines

    def move(points: np.ndarray) -> np.ndarray:
        return warp(apply_matrix(matrix, points))

    moved = _with_attrs(shapes.copy(), shapes)
    has_z = warp.n_dims == 3
    geometry = np.asarray(shapes.geometry.values)
    if isinstance(geometry[0], shapely.Point):
        moved["geometry"] = shapely.transform(geometry, move, include_z=has_z)
        centres, rows = shapely.get_coordinates(geometry, include_z=has_z, return_index=True)
        growth = np.ones(len(shapes))
        growth[rows] = warp.area_ratio(apply_matrix(matrix, centres)) ** (1 / warp.n_dims) * length_scale(matrix)
        # A radius must be positive, also on the crease of a fold.
        moved["radius"] = shapes["radius"].to_numpy(np.float64) * np.maximum(growth, np.finfo(float).eps)
    else:
        moved["geometry"] = warp_outlines(warp, matrix, geometry)
    return moved, np.eye(warp.n_dims + 1)
