"""Move every element of a SpatialData object."""

from __future__ import annotations

import copy
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from det._adata.tables import moved_table
from det.core.grid import Grid, Warp, apply_matrix, length_scale
from det.core.image import resample
from det.core.transform import Transform

from ._spatialdata_frames import AXES, Frames, levels

if TYPE_CHECKING:
    import pandas as pd
    from spatialdata import SpatialData


def warp_spatialdata(
    sdata: SpatialData,
    transform: Transform,
    *,
    coordinate_system: str | None = None,
    target_coordinate_system: str | None = None,
    spatial_key: str = "spatial",
) -> SpatialData:
    """Move images, labels, points, shapes and tables into the target's frame.

    Each element goes by its own transformation into `coordinate_system`, and from there by `transform`.
    Images, labels and points stay lazy: they are computed piece by piece when they are written or drawn.

    Parameters
    ----------
    sdata
        The source's elements. They are not changed.
    transform
        The map from the source to the target, as :func:`det.get.transform` gives it. A 2-D one keeps z.
    coordinate_system
        The coordinate system in which the aligned coordinates were given, or the name of an element if they
        were in that element's own units. By default the units of the table that was aligned, if it is in
        `sdata`; else `"global"`, or the only system.
    target_coordinate_system
        The name of the result's one coordinate system. By default the source's name is kept.
    spatial_key
        The key in each table's `obsm` whose coordinates move.

    Returns
    -------
    A new object with the same element names.

    - Images and labels have their resolution, channels and number of scales. No new labels appear.
    - Points and shapes hold the target's coordinates. Polygons are valid; circles grow with the tissue around them.
    - Tables are copies, with `obsm[spatial_key]` moved.

    Examples
    --------
    >>> import numpy as np, det
    >>> from spatialdata import SpatialData
    >>> from spatialdata.models import ShapesModel
    >>> sdata = SpatialData(shapes={"spots": ShapesModel.parse(np.array([[1.0, 2.0]]), geometry=0, radius=5.0)})
    >>> double = det.Transform.from_matrix(np.diag([2.0, 2.0, 1.0]))
    >>> det.tl.warp_spatialdata(sdata, double)["spots"]
          geometry  radius
    0  POINT (2 4)    10.0
    """
    from spatialdata import SpatialData
    from spatialdata.models import get_axes_names

    if not isinstance(sdata, SpatialData):
        raise TypeError(f"sdata is a {type(sdata).__name__}, not a SpatialData. For an AnnData, use det.tl.warp_image.")
    if not isinstance(transform, Transform):
        raise TypeError(f"transform is a {type(transform).__name__}. Pass det.get.transform(adata_src).")
    frames = Frames(sdata, transform, coordinate_system, spatial_key)
    system = target_coordinate_system or frames.system
    movers: dict[str, Any] = {
        "images": partial(_warp_raster, order=1),
        "labels": partial(_warp_raster, order=0),
        "points": _warp_points,
        "shapes": _warp_shapes,
    }
    elements: dict[str, dict[str, Any]] = {kind: {} for kind in (*movers, "tables")}
    for kind, name, element in sdata.gen_spatial_elements():
        n_dims = len(set(get_axes_names(element)) & set(AXES))
        matrix = frames.matrix(name, n_dims)
        try:
            elements[kind][name] = movers[kind](element, matrix, Warp(transform, n_dims), system)
        except ValueError as error:
            raise ValueError(f"sdata[{name!r}] cannot be moved. {error}") from error
    for name, table in sdata.tables.items():
        points = frames.placed_table_points(name)
        moved = None if points is None else Warp(transform, points.shape[1])(points)
        elements["tables"][name] = moved_table(table, spatial_key, moved)
    return SpatialData(**elements, attrs=copy.deepcopy(sdata.attrs))


def _warp_raster(raster: Any, matrix: np.ndarray, warp: Warp, system: str, *, order: int) -> Any:
    from spatialdata.models import get_model
    from spatialdata.transformations import Scale, Sequence, Translation, set_transformation
    from xarray import Dataset, DataTree

    n_dims, scales = warp.n_dims, levels(raster)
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
    set_transformation(result, {system: Sequence([Scale(pixel_size, axes), Translation(corner, axes)])}, set_all=True)
    return result


def _warp_points(points: Any, matrix: np.ndarray, warp: Warp, system: str) -> Any:
    moved = points.map_partitions(partial(_warp_partition, matrix, warp))
    moved.attrs.update(copy.deepcopy({key: points.attrs[key] for key in points.attrs}))
    return _placed_in(system, moved)


def _warp_partition(matrix: np.ndarray, warp: Warp, frame: pd.DataFrame) -> pd.DataFrame:
    axes = list(AXES[: warp.n_dims])
    points = frame[axes].to_numpy(np.float64)
    moved = warp(apply_matrix(matrix, points)) if len(points) else points
    return frame.assign(**dict(zip(axes, moved.T, strict=True)))


def _warp_shapes(shapes: Any, matrix: np.ndarray, warp: Warp, system: str) -> Any:
    import shapely

    from det.core.shapes import warp_polygons

    def move(points: np.ndarray) -> np.ndarray:
        return warp(apply_matrix(matrix, points))

    moved, has_z = shapes.copy(), warp.n_dims == 3
    moved.attrs = copy.deepcopy(shapes.attrs)
    geometry = np.asarray(shapes.geometry.values)
    if isinstance(geometry[0], shapely.Point):
        moved["geometry"] = shapely.transform(geometry, move, include_z=has_z)
        centres, rows = shapely.get_coordinates(geometry, include_z=has_z, return_index=True)
        growth = np.ones(len(shapes))
        growth[rows] = warp.area_ratio(apply_matrix(matrix, centres)) ** (1 / warp.n_dims) * length_scale(matrix)
        # A radius must be positive, also on the crease of a fold.
        moved["radius"] = shapes["radius"].to_numpy(np.float64) * np.maximum(growth, np.finfo(float).eps)
    else:
        moved["geometry"] = warp_polygons(move, geometry, has_z=has_z)
    return _placed_in(system, moved)


def _placed_in(system: str, element: Any) -> Any:
    from spatialdata.transformations import Identity, set_transformation

    set_transformation(element, {system: Identity()}, set_all=True)
    return element
