"""The shapes of a GeoJSON or GeoParquet file. All but the coordinates is kept."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import shapely
from shapely.geometry import mapping

from det.core.warp.grid import Warp
from det.core.warp.polygons import warp_outlines, warp_polygons
from det.io._geojson import QUPATH_PROPERTIES, read_geojson, write_geojson
from det.io._geoparquet import GeoParquet

from .movement import Movement

FORMATS = (".geojson", ".json", ".geojson.gz", ".json.gz")
# A unit that spans more of the other side's pixels than this is a millimetre or a spot of a grid, and not a pixel.
_COARSEST_PIXEL = 32


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """A GeoJSON file."""
    document = read_geojson(arguments.file)
    outlines = OutlineMovement.for_file(movement, arguments, is_qupaths=document.is_qupaths)
    for geometry, moved in zip(document.geometries, outlines(document.shapes), strict=True):
        if not moved.is_empty:
            geometry.update(mapping(moved))
    write_geojson(document, draft)


def moved_columns(
    movement: Movement, arguments: argparse.Namespace, file: GeoParquet, batch: pa.RecordBatch
) -> list[pa.Array]:
    """Some rows of a GeoParquet file."""
    is_qupaths = not QUPATH_PROPERTIES.isdisjoint(batch.schema.names)
    outlines = OutlineMovement.for_file(movement, arguments, is_qupaths=is_qupaths)
    changed: dict[str, pa.Array] = {}
    for name in file.columns:
        shapes = file.shapes(batch, name)
        changed |= file.encoded(batch, name, outlines(shapes))
        if name == file.primary and has_radius(batch.schema):
            radii = batch.column("radius").cast(pa.float64()).to_numpy(zero_copy_only=False)
            changed["radius"] = pa.array(radii * outlines.growth(shapes), from_pandas=True)
    return [changed.get(name, column) for name, column in zip(batch.schema.names, batch.columns, strict=True)]


def has_radius(schema: pa.Schema) -> bool:
    """SpatialData stores a circle as a point and a radius."""
    if schema.names.count("radius") != 1:
        return False
    return pa.types.is_floating(kind := schema.field("radius").type) or pa.types.is_integer(kind)


@dataclass(frozen=True)
class OutlineMovement:
    """Moves shapes. `centres` are the coordinate of the first pixel's centre in the `file`, and in the output.

    It is 0 for det. Outlines in pixels count from the pixel's corner, as in QuPath and SpatialData, and have it at 0.5.
    """

    movement: Movement
    file: Path
    centres: tuple[float, float] = (0, 0)

    @classmethod
    def for_file(cls, movement: Movement, arguments: argparse.Namespace, *, is_qupaths: bool) -> "OutlineMovement":
        """A side is in pixels if a flag says so or it is an image. QuPath's are, unless the cells' units show."""
        movement.require_plane("polygons")
        if is_qupaths and arguments.pixel_size is None and (frame := movement.frames[0]):
            movement.pixel_size = frame.pixel_size  # as for the image that it was drawn on
        flags = [(arguments.pixel_size, arguments.origin), (arguments.output_pixel_size, arguments.output_origin)]
        in_pixels = np.array([any(side) for side in flags])
        if movement.onto_image:
            in_pixels |= [frame is not None and (is_qupaths or frame.pixel_size == 1) for frame in movement.frames]
        elif is_qupaths:
            before = np.ptp(movement.tissue, axis=0).max() / movement.pixel_size
            after = np.ptp(movement.moved_tissue, axis=0).max() / movement.output_pixel_size
            in_pixels |= np.array([before, after]) * _COARSEST_PIXEL >= max(before, after)
        return cls(movement, arguments.file, tuple(in_pixels / 2))

    def __call__(self, shapes: np.ndarray) -> np.ndarray:
        """Long edges get more vertices, so that they bend with the tissue."""
        moved = shapes.copy()
        has_vertices = shapely.get_num_coordinates(shapes) > 0
        kinds = np.column_stack([shapely.has_z(shapes), shapely.get_dimensions(shapes) == 2])
        for has_z, are_areas in np.unique(kinds[has_vertices], axis=0).tolist():
            rows = has_vertices & (kinds == [has_z, are_areas]).all(axis=1)
            if are_areas and not self.movement.inverse:
                moved[rows] = self._by_piece(shapes[rows], has_z)
            else:
                moved[rows] = warp_polygons(self.vertices, shapes[rows], has_z=has_z)
        # A repair may leave one part, and readers such as spatialdata-io count on the type.
        single = (shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOLYGON) & (
            shapely.get_type_id(moved) == shapely.GeometryType.POLYGON
        )
        moved[single] = shapely.multipolygons(moved[single][:, None])
        return moved

    def vertices(self, points: np.ndarray) -> np.ndarray:
        """A z is kept."""
        moved = self.movement(points[:, :2] - self.centres[0]) + self.centres[1]
        if np.isnan(moved).any():
            raise ValueError(
                f"A vertex of {self.file}, near {points[np.isnan(moved[:, 0])][0].round().tolist()}, has no "
                "single place on the source, as the transform folds there. Remove that shape, or use --model affine."
            )
        return np.column_stack([moved, points[:, 2:]])

    def growth(self, shapes: np.ndarray) -> np.ndarray:
        """The factor by which lengths change at each shape that is a point, and 1 for the others."""
        rows = (shapely.get_type_id(shapes) == shapely.GeometryType.POINT) & ~shapely.is_empty(shapes)
        growth = np.ones(len(shapes))
        if rows.any():
            movement = self.movement
            points = shapely.get_coordinates(shapes[rows])
            on_source = self.vertices(points) - self.centres[1] if movement.inverse else points - self.centres[0]
            unit = movement.output_pixel_size if movement.inverse else movement.pixel_size
            on_source = on_source * unit + movement.origins[int(movement.inverse)]
            ratio = Warp(movement.transform, 2).area_ratio(on_source) ** (-1 if movement.inverse else 1)
            growth[rows] = np.sqrt(ratio) * movement.pixel_size / movement.output_pixel_size
        return growth

    def _by_piece(self, areas: np.ndarray, has_z: bool) -> np.ndarray:
        """Of a torn slice, each piece takes its part of an area."""
        movement = self.movement
        movement(shapely.get_coordinates(shapely.centroid(areas)))  # to count those that are far from the tissue
        in_plane = np.array([1.0, 1, 0][: 2 + has_z])
        entering = np.diag([*movement.pixel_size**in_plane, 1])
        entering[:2, -1] = movement.origins[0] - self.centres[0] * movement.pixel_size
        moved = warp_outlines(Warp(movement.transform, 2 + has_z), entering, areas)
        size = movement.output_pixel_size**in_plane
        shift = np.r_[self.centres[1] - movement.origins[1] / movement.output_pixel_size, 0][: 2 + has_z]
        return shapely.transform(moved, lambda points: points / size + shift, include_z=has_z)
