"""What is aligned of a SpatialData object, a table or an image, and how that leads to its coordinate systems."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from det._adata.results import read_transform
from det._adata.tables import instance_ids, moved_table, rows_by_region, with_input_under, without_alignment
from det.core.warp.grid import apply_matrix

from .elements import moved_elements
from .frames import Frames, as_matrix, padded
from .units import label_centres, shape_centres

if TYPE_CHECKING:
    from spatialdata import SpatialData

logger = logging.getLogger("det")

# det puts a pixel's centre at its index, and SpatialData its corner.
PIXEL_CENTRES = np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])


@dataclass(eq=False)
class Side:
    """The source or the target.

    Attributes
    ----------
    data
        A slice, which takes the results, or an image.
    spatial_key
        Where the slice has the coordinates to align.
    systems
        The matrix from those coordinates, or from the image's pixels, into each coordinate system; the main one first.
    frames, name
        The object that `data` is a part of, if any, and its name there.
    """

    data: Any
    spatial_key: str = "spatial"
    systems: dict[str, np.ndarray] = field(default_factory=lambda: {"global": np.eye(3)})
    frames: Frames | None = None
    name: str = ""

    @property
    def is_image(self) -> bool:
        """Whether there are pixels and no cells."""
        return not isinstance(self.data, AnnData)

    @classmethod
    def from_table(cls, sdata: SpatialData, role: str, name: str | None, units: str | None, spatial_key: str) -> Side:
        """A copy of a table, with all its cells in one frame. `units` is a coordinate system or an element."""
        name = _choose(sdata.tables, name, role, "table")
        frames = Frames(sdata, units, spatial_key)
        stored = frames.table_points(name)
        if stored is None:
            points = _centres(frames, name, role)
        elif units is not None:
            points = stored
        else:
            frames.anchor = next(iter(frames.table_units(name)), None)
            points = frames.placed_table_points(name)  # type: ignore[assignment]
        regions = [region for region in rows_by_region(sdata[name]) if region in frames.elements]
        systems = _systems(frames, regions if len(regions) > 1 else None)
        side = cls(moved_table(sdata[name], spatial_key, None), spatial_key, systems, frames, name)
        if stored is None or not np.array_equal(points, stored, equal_nan=True):
            side.set_points(points)
        return side

    @classmethod
    def from_target(
        cls,
        sdata: SpatialData,
        role: str,
        names: tuple[str | None, str | None],
        units: str | None,
        spatial_key: str,
        key: str,
    ) -> Side:
        """The table, or the image if that is named or there is no table. `names` are the table's and the image's."""
        table_name, image_name = names
        if image_name is None and (sdata.tables or not sdata.images):
            side = cls.from_table(sdata, role, table_name, units, spatial_key)
            if key != spatial_key:
                without_alignment(side.data, key)  # where the target lies now, its transformations say
            return side
        name = _choose(sdata.images, image_name, role, "image")
        frames = Frames(sdata, name if name not in sdata.coordinate_systems else None, spatial_key)
        frames.anchor = frames.into_system(name, 2) @ PIXEL_CENTRES
        return cls(sdata.images[name], spatial_key, _systems(frames, None), frames, name)

    def set_points(self, points: np.ndarray) -> None:
        """Align these coordinates in place of the table's own, which are kept."""
        assert self.frames is not None
        self.spatial_key = f"{self.frames.spatial_key}_unaligned"
        self.data.obsm[self.spatial_key] = points

    def take_units_of(self, target: Side) -> np.ndarray:
        """Put the cells where the coordinate systems lay them on the target. Returns the matrix that did so."""
        assert self.frames is not None
        shared = next((system for system in self.systems if system in target.systems), None)
        own, other = (side.systems[shared or next(iter(side.systems))] for side in (self, target))
        points = np.array(self.data.obsm[self.spatial_key], dtype=np.float64)
        n_dims = min(points.shape[1], 3)
        matrix = np.linalg.solve(padded(other, n_dims), padded(own, n_dims))
        if not np.allclose(matrix, np.eye(n_dims + 1)):
            points[:, :n_dims] = apply_matrix(matrix, points[:, :n_dims])
            self.set_points(points)
            self.frames.anchor = self.frames.into_system(self.frames.anchor, n_dims) @ np.linalg.inv(matrix)
        return matrix

    def moved(self, systems: Mapping[str, np.ndarray], key: str) -> SpatialData:
        """The whole object in the target's `systems`, by the alignment that its table has under `key`."""
        assert self.frames is not None
        transform = read_transform(self.data, key)
        table = self.data
        if not transform.is_linear:
            # A table's coordinates stay in the units of its cells' elements, which now hold the target's.
            own = self.frames.spatial_key
            table = with_input_under(table, key, f"{own}_unaligned")
            table.obsm[own] = table.obsm[key].copy()
        return moved_elements(
            self.frames, transform, systems, resampled=not transform.is_linear, tables={self.name: table}
        )


def _choose(elements: Mapping[str, Any], name: str | None, role: str, kind: str) -> str:
    names = list(elements)
    if not names:
        fix = "Add one with spatialdata.aggregate." if kind == "table" else "Leave out image_name."
        raise ValueError(f"{role} has no {kind}. {fix}")
    if name is None and len(names) > 1:
        raise ValueError(f"{role} has the {kind}s {names}. Pass the one to align as {kind}_name.")
    if name is not None and name not in names:
        raise KeyError(f"{role} has no {kind} {name!r}. Pass one of {names} as {kind}_name.")
    return names[0] if name is None else name


def _centres(frames: Frames, name: str, role: str) -> np.ndarray:
    """For a table without coordinates, the centres of the shapes or labels that it annotates."""
    sdata = frames.sdata
    regions = rows_by_region(sdata[name])
    ids = instance_ids(sdata[name]).astype(str)
    if not all(region in sdata.shapes or region in sdata.labels for region in regions):
        raise KeyError(
            f"{role}[{name!r}] has no coordinates in obsm[{frames.spatial_key!r}], and annotates no shapes or labels "
            f"that could give them. Pass one of {list(sdata[name].obsm)} as spatial_key, or store them there."
        )
    logger.info("%s[%r] has no coordinates, so the centres of its shapes or labels are aligned.", role, name)
    if len(regions) == 1:
        frames.anchor = next(iter(regions))
    points = np.empty((len(ids), 2))
    for region, rows in regions.items():
        element = sdata[region]
        centres = shape_centres(element) if region in sdata.shapes else label_centres(element, whole=True)
        centres = centres.groupby(centres.index.astype(str)).mean().reindex(ids[rows])
        points[rows] = apply_matrix(frames.matrix(region, 2), centres.to_numpy())
    return points


def _systems(frames: Frames, regions: list[Any] | None) -> dict[str, np.ndarray]:
    """The ways from the anchor's units. A system that only some of `regions` are in is a field of view's own."""
    from spatialdata.transformations import get_transformation

    own = {name: get_transformation(element, get_all=True) for name, element in frames.elements.items()}
    into_main = frames.into_system(frames.anchor, 3)
    systems = {frames.system: into_main}
    for ways in (ways for ways in own.values() if frames.system in ways):
        for system in ways.keys() - systems.keys():
            if all(system in own[region] for region in regions or ()):
                back = np.linalg.solve(as_matrix(ways[frames.system], 3), into_main)
                systems[system] = as_matrix(ways[system], 3) @ back
    return systems
