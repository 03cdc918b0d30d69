"""GeoJSON, as QuPath exports it: a collection, a list of features, or one."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from shapely.geometry import shape

QUPATH_PROPERTIES = frozenset({"objectType", "object_type"})
_QUPATH_02_ID = re.compile(r"(Path[A-Z]\w+|TMACore)Object")  # where that version has the type
_HOLDERS = ("features", "geometry", "nucleusGeometry", "geometries", "root")
_CHILDREN = ("childObjects", "children")  # among the properties, where QuPath exports its hierarchy
# These would not be true of moved shapes. QuPath draws an ellipse from its bounds, whatever its vertices are.
_OUTDATED = ("bbox", "isEllipse")


@dataclass(frozen=True, eq=False)
class GeoJson:
    """A file's `content`, the `geometries` within it, which may be changed in place, and their shapely `shapes`."""

    content: Any
    geometries: list[dict[str, Any]]
    shapes: np.ndarray
    is_qupaths: bool


def read_geojson(path: Path) -> GeoJson:
    """Read a file, which may be compressed."""
    try:
        with pa.input_stream(path) as file:
            content = json.load(file)
        parts = list(_parts(content))
        geometries = [part for part in parts if "coordinates" in part]
        shapes = np.fromiter(map(shape, geometries), dtype=object)
    except (ValueError, TypeError, KeyError, IndexError, AttributeError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path} cannot be read as GeoJSON ({error}). Export it again, in UTF-8.") from None
    if not geometries:
        raise ValueError(f"{path} has no geometry. In QuPath, use File > Export objects as GeoJSON.")
    return GeoJson(content, geometries, shapes, any(map(_is_qupaths, parts)))


def write_geojson(document: GeoJson, path: Path) -> None:
    """Write its content, compressed if the name says so."""
    with pa.output_stream(path) as file:
        file.write(json.dumps(document.content).encode())


def _parts(part: Any) -> Iterator[dict[str, Any]]:
    """Every collection, feature and geometry."""
    if isinstance(part, list):
        for each in part:
            yield from _parts(each)
    elif isinstance(part, dict):
        for name in _OUTDATED:
            part.pop(name, None)
        yield part
        yield from _parts([part.get(name) for name in _HOLDERS])
        yield from _parts([_properties(part).get(name) for name in _CHILDREN])


def _properties(part: dict[str, Any]) -> dict[str, Any]:
    return properties if isinstance(properties := part.get("properties"), dict) else {}


def _is_qupaths(part: dict[str, Any]) -> bool:
    return not QUPATH_PROPERTIES.isdisjoint(_properties(part)) or bool(_QUPATH_02_ID.fullmatch(str(part.get("id"))))
