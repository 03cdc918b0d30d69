"""GeoJSON, as QuPath exports it: a collection, a list of features, or one."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from shapely.geometry import shape

_HOLDERS = ("features", "geometry", "nucleusGeometry", "geometries")
# These would not be true of moved shapes. QuPath draws an ellipse from its bounds, whatever its vertices are.
_OUTDATED = ("bbox", "isEllipse")


@dataclass(frozen=True, eq=False)
class GeoJson:
    """A file's `content`, the `geometries` within it, which may be changed in place, and their shapely `shapes`."""

    content: Any
    geometries: list[dict[str, Any]]
    shapes: np.ndarray


def read_geojson(path: Path) -> GeoJson:
    """Read a file, which may be compressed."""
    try:
        with pa.input_stream(path) as file:
            content = json.load(file)
        geometries = list(_geometries(content))
        shapes = np.fromiter(map(shape, geometries), dtype=object)
    except (ValueError, TypeError, IndexError, AttributeError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path} cannot be read as GeoJSON ({error}). Export it again.") from None
    if not geometries:
        raise ValueError(f"{path} has no geometry. In QuPath, use File > Export objects as GeoJSON.")
    return GeoJson(content, geometries, shapes)


def write_geojson(document: GeoJson, path: Path) -> None:
    """Write its content, compressed if the name says so."""
    with pa.output_stream(path) as file:
        file.write(json.dumps(document.content).encode())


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
