"""GeoJSON, as QuPath exports it: a collection, a list of features, or one. All but the coordinates is kept."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from shapely.geometry import mapping, shape

from det.core.warp.grid import Warp
from det.core.warp.polygons import warp_outlines, warp_polygons

from .movement import Movement

FORMATS = (".geojson", ".json", ".geojson.gz", ".json.gz")
_HOLDERS = ("features", "geometry", "nucleusGeometry", "geometries")
# These would no longer be true. QuPath draws an ellipse from its bounds, whatever its vertices are.
_OUTDATED = ("bbox", "isEllipse")


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """Long edges get more vertices, so that they bend with the tissue."""
    movement.require_plane("polygons")
    try:
        with pa.input_stream(arguments.file) as file:
            content = json.load(file)
        geometries = list(_geometries(content))
        shapes = np.fromiter(map(shape, geometries), dtype=object)
    except (ValueError, TypeError, IndexError, AttributeError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{arguments.file} cannot be read as GeoJSON ({error}). Export it again.") from None
    if not geometries:
        raise ValueError(f"{arguments.file} has no geometry. In QuPath, use File > Export objects as GeoJSON.")

    def move_vertices(points: np.ndarray) -> np.ndarray:
        moved = movement(points[:, :2])
        if np.isnan(moved).any():
            raise ValueError(
                f"A vertex of {arguments.file}, near {points[np.isnan(moved[:, 0])][0].round().tolist()}, has no "
                "single place on the source, as the transform folds there. Remove that shape, or use --model affine."
            )
        return np.column_stack([moved, points[:, 2:]])

    def move_shapes(chosen: np.ndarray, has_z: bool, are_areas: bool) -> np.ndarray:
        if movement.inverse or not are_areas:
            return warp_polygons(move_vertices, chosen, has_z=has_z)
        movement(shapely.get_coordinates(shapely.centroid(chosen)))  # to count those that are far from the tissue
        scale = np.array([1.0, 1, 0][: 2 + has_z])
        moved = warp_outlines(Warp(movement.transform, 2 + has_z), np.diag([*movement.pixel_size**scale, 1]), chosen)
        return shapely.transform(moved, lambda points: points / movement.output_pixel_size**scale, include_z=has_z)

    kinds = np.column_stack([shapely.has_z(shapes), shapely.get_dimensions(shapes) == 2])
    for kind in np.unique(kinds, axis=0):
        if len(rows := np.flatnonzero((kinds == kind).all(axis=1) & ~shapely.is_empty(shapes))):
            for row, moved in zip(rows, move_shapes(shapes[rows], *kind.tolist()), strict=True):
                geometries[row].update(mapping(moved))
    with pa.output_stream(draft) as file:
        file.write(json.dumps(content).encode())


def _geometries(part: Any) -> Iterator[dict[str, Any]]:
    if isinstance(part, list):
        for each in part:
            yield from _geometries(each)
    elif isinstance(part, dict):
        for name in _OUTDATED:
            part.pop(name, None)
        if "coordinates" in part:
            yield part
        yield from _geometries([part.get(name) for name in _HOLDERS])
