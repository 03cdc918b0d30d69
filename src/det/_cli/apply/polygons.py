"""The shapes of a GeoJSON file. All but the coordinates is kept."""

import argparse
from pathlib import Path

import numpy as np
import shapely
from shapely.geometry import mapping

from det.core.warp.grid import Warp
from det.core.warp.polygons import warp_outlines, warp_polygons
from det.io._geojson import read_geojson, write_geojson

from .movement import Movement

FORMATS = (".geojson", ".json", ".geojson.gz", ".json.gz")


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """Long edges get more vertices, so that they bend with the tissue."""
    movement.require_plane("polygons")
    document = read_geojson(arguments.file)
    shapes = document.shapes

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
                document.geometries[row].update(mapping(moved))
    write_geojson(document, draft)
