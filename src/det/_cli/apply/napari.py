"""napari's layers of points and of shapes. It draws the columns `axis-0`, `axis-1`, …, of which the last is x."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import pyarrow as pa
import shapely

from det.core.warp.polygons import subdivided

from .columns import napari_axes

_AXIS = "axis-"
_CIRCLE = np.exp(2j * np.pi * np.arange(100) / 100)  # napari draws an ellipse with as many vertices
_SHAPE_COLUMNS = ("index", "shape-type", "vertex-index")


@dataclass(frozen=True)
class NapariLayer:
    """A table with these `names`, whose x, y and perhaps z are the axes at `places`."""

    names: Sequence[str]
    places: Sequence[int]

    @classmethod
    def from_columns(cls, names: Sequence[str], places: Sequence[int]) -> "NapariLayer | None":
        """`None` if other columns than napari's are moved."""
        return cls(names, places) if places and set(places) <= set(napari_axes(names)) else None

    @property
    def has_shapes(self) -> bool:
        """Whether each row is a vertex."""
        return set(_SHAPE_COLUMNS) <= set(self.names)

    def schema(self, schema: pa.Schema, n_moved: int) -> pa.Schema:
        """That of `columns`."""
        axes = napari_axes(self.names)
        old = [field.with_name(_AXIS) if place in axes else field for place, field in enumerate(schema)]
        numbered = (f"{_AXIS}{number}" for number in count())
        fields = self._arranged(old, [pa.field(_AXIS, pa.float64())] * n_moved)
        fields = [field.with_name(next(numbered)) if field.name == _AXIS else field for field in fields]
        return pa.schema([*fields, *((name, pa.float64()) for name in self._unaligned().values())], schema.metadata)

    def columns(self, block: list[pa.Array], points: np.ndarray, moved: np.ndarray) -> list[pa.Array]:
        """With the moved coordinates as the axes, and the old ones last. napari reads `nan`, but no empty cell."""
        old = [pa.array(points[:, axis], from_pandas=True) for axis in self._unaligned()]
        return [*self._arranged(block, list(map(pa.array, moved.T))), *old]

    def with_bends(
        self, block: list[pa.Array], points: np.ndarray, move: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[list[pa.Array], np.ndarray]:
        """All rows of a layer of shapes. Those that `move` bends become polygons or paths, with more vertices."""
        index, kind, vertex = map(list(self.names).index, _SHAPE_COLUMNS)
        numbers = block[index].to_numpy(zero_copy_only=False)
        kinds = block[kind].to_pylist()
        rows = []
        vertices = []
        new_kinds = []
        for own in np.split(np.arange(len(points)), np.flatnonzero(numbers[1:] != numbers[:-1]) + 1):
            new_kind, outline = _bent(kinds[own[0]], points[own], move)
            rows.append(own if len(outline) == len(own) else np.full(len(outline), own[0]))
            vertices.append(outline)
            new_kinds += [new_kind] * len(outline)
        bent = [column.take(np.concatenate(rows)) for column in block]
        bent[kind] = pa.array(new_kinds).cast(block[kind].type)
        bent[vertex] = pa.array(np.concatenate([np.arange(len(own)) for own in rows])).cast(block[vertex].type)
        return bent, np.concatenate(vertices)

    def _unaligned(self) -> dict[int, str]:
        """A table that was moved before keeps its first coordinates."""
        names = (f"{axis}_unaligned" for axis in "xyz"[: len(self.places)])
        return {axis: name for axis, name in enumerate(names) if name not in self.names}

    def _arranged(self, old: list, moved: list) -> list:
        """A z that is gained comes before y, and one that is lost is left out."""
        groups = [[each] for each in old]
        for axis, place in enumerate(self.places):
            groups[place] = moved[axis : axis + 1]
        groups[self.places[-1]][:0] = moved[len(self.places) :]
        axes = napari_axes(self.names)
        in_order = dict(zip(sorted(axes), axes, strict=True))  # napari goes by their order, and not by their numbers
        return [each for place in range(len(old)) for each in groups[in_order.get(place, place)]]


def _bent(kind: str, vertices: np.ndarray, move: Callable[[np.ndarray], np.ndarray]) -> tuple[str, np.ndarray]:
    """A shape's type and vertices: as they are, if they still describe it once they are moved."""

    def line(points: np.ndarray) -> np.ndarray:
        return shapely.get_coordinates(subdivided(move, np.array([shapely.LineString(points)])))

    if len(vertices) < 2:
        return kind, vertices
    if kind in ("line", "path"):
        path = line(vertices)
        return (kind, vertices) if len(path) == len(vertices) else ("path", path)
    if kind == "ellipse" and len(vertices) == 4:  # the corners of its box
        frame = vertices[[0, 1, 2, 3, 0, 2]]
        half_axes = np.diff(vertices[:3], axis=0) / 2
        outline = vertices.mean(axis=0) + np.column_stack([_CIRCLE.real, _CIRCLE.imag]) @ half_axes
        return (kind, vertices) if len(line(frame)) == len(frame) else ("polygon", outline)
    ring = line(np.vstack([vertices, vertices[:1]]))[:-1]
    return (kind, vertices) if len(ring) == len(vertices) else ("polygon", ring)
