"""GeoParquet: a table whose metadata names its columns of shapes, as MERSCOPE, geopandas, sf and SpatialData write."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely

_BOUNDS = ("xmin", "ymin", "xmax", "ymax")


@dataclass(frozen=True)
class GeoParquet:
    """A file's `schema`, the description of each of its `columns` of shapes, and the name of the `primary` one."""

    path: Path
    schema: pa.Schema
    columns: Mapping[str, Mapping[str, Any]]
    primary: str

    @classmethod
    def from_schema(cls, schema: pa.Schema, path: Path) -> "GeoParquet | None":
        """`None` for a plain table, which may have kept the metadata of shapes that were dropped from it."""
        try:
            geo = json.loads((schema.metadata or {}).get(b"geo", b'{"columns": {}}'))
            columns = {name: dict(column) for name, column in geo["columns"].items() if name in schema.names}
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"The GeoParquet metadata of {path} is damaged ({error!r}). Export it again.") from None
        if not columns:
            return None
        primary = geo.get("primary_column")
        return cls(path, schema, columns, primary if primary in columns else next(iter(columns)))

    def shapes(self, batch: pa.RecordBatch, name: str) -> np.ndarray:
        """A column as shapely's shapes, with `None` where it has none."""
        column = batch.column(name)
        column = column.storage if isinstance(column, pa.ExtensionArray) else column
        encoding = str(self.columns[name].get("encoding", "WKB")).upper()
        try:
            if encoding == "WKB":
                return shapely.from_wkb(column.to_numpy(zero_copy_only=False))
            return _from_geoarrow(column, shapely.GeometryType[encoding])
        except (ValueError, TypeError, KeyError, NotImplementedError, shapely.errors.ShapelyError) as error:
            raise ValueError(
                f"The shapes in the column {name!r} of {self.path} cannot be read ({error!r}). Export them as WKB."
            ) from None

    def schema_for_moved(self) -> pa.Schema:
        """All shapes are WKB, since they may change their type, and their old extent, winding and CRS are unsaid."""
        schema = self.schema
        described: dict[str, Any] = {}
        for name, column in self.columns.items():
            schema = schema.set(schema.get_field_index(name), pa.field(name, pa.binary()))
            described[name] = {"encoding": "WKB", "geometry_types": [], "crs": None}
            if covering := self._covering(name):
                described[name]["covering"] = column["covering"]
                fields = [(field.name, pa.float64()) for field in schema.field(covering).type]
                schema = schema.set(schema.get_field_index(covering), pa.field(covering, pa.struct(fields)))
        geo = {"version": "1.1.0", "primary_column": self.primary, "columns": described}
        return schema.with_metadata({**self.schema.metadata, b"geo": json.dumps(geo)})

    def encoded(self, batch: pa.RecordBatch, name: str, shapes: np.ndarray) -> dict[str, pa.Array]:
        """The column of these moved shapes, and that of their boxes, by which readers skip rows."""
        columns = {name: pa.array(shapely.to_wkb(shapes, flavor="iso"), pa.binary())}
        if covering := self._covering(name):
            old = batch.column(covering)
            sides = {field.name: side.cast(pa.float64()) for field, side in zip(old.type, old.flatten(), strict=True)}
            sides |= dict(zip(_BOUNDS, map(pa.array, shapely.bounds(shapes).T), strict=True))
            missing = pa.array(shapely.is_missing(shapes))
            columns[covering] = pa.StructArray.from_arrays(list(sides.values()), list(sides), mask=missing)
        return columns

    def _covering(self, name: str) -> str | None:
        column = self.columns[name].get("covering", {}).get("bbox", {}).get("xmin", [None])[0]
        is_primarys = name != self.primary and column == self._covering(self.primary)  # geopandas lists it for all
        return column if column in self.schema.names and not is_primarys else None


def _from_geoarrow(column: pa.Array, kind: shapely.GeometryType) -> np.ndarray:
    """Version 1.1 also allows lists of parts, of rings, of vertices."""
    parts = column.drop_null()
    offsets: list[np.ndarray] = []
    while not pa.types.is_struct(parts.type):
        offsets.insert(0, np.r_[0, np.cumsum(pc.list_value_length(parts).to_numpy())])
        parts = parts.flatten()
    vertices = np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in parts.flatten()])
    shapes = np.full(len(column), None)
    shapes[column.is_valid().to_numpy(zero_copy_only=False)] = shapely.from_ragged_array(
        kind, vertices, offsets or None
    )
    return shapes
