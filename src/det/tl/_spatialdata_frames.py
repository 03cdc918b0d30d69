"""Which units each part of a SpatialData object is in, and which of them a transform takes."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from det._adata.tables import rows_by_region, table_coordinates, was_aligned_by
from det.core.grid import apply_matrix
from det.core.warnings import warn

if TYPE_CHECKING:
    from spatialdata import SpatialData

    from det.core.transform import Transform

logger = logging.getLogger("det")

AXES = ("x", "y", "z")


class Frames:
    """The way from each element's own units into those that `transform` takes.

    Attributes
    ----------
    system
        The coordinate system that all elements share.
    table_points
        Each table's coordinates, or `None`.
    """

    def __init__(self, sdata: SpatialData, transform: Transform, chosen: str | None, spatial_key: str) -> None:
        self.sdata = sdata
        self.elements = {name: element for _, name, element in sdata.gen_spatial_elements()}
        anchor = chosen if chosen in self.elements and chosen not in sdata.coordinate_systems else None
        self.system = self._choose_system(chosen, anchor)
        self.table_points = {name: table_coordinates(table, spatial_key, name) for name, table in sdata.tables.items()}
        self._centres: dict[str, KDTree] = {}
        # A table has no transformation. Readers leave its coordinates in the units of its cells' element.
        self._owners = {
            name: [
                (rows, self._owner(points[rows, :2], region)) for region, rows in rows_by_region(sdata[name]).items()
            ]
            for name, points in self.table_points.items()
            if points is not None
        }
        self._anchor = self._fitted_units(transform, spatial_key) if chosen is None else anchor

    def matrix(self, name: str | None, n_dims: int) -> np.ndarray:
        """The homogeneous matrix from an element's units, or with `None` the system's, to the transform's."""
        matrix = self._into_system(name, n_dims)
        return np.linalg.solve(self._into_system(self._anchor, n_dims), matrix)

    def placed_table_points(self, name: str) -> np.ndarray | None:
        """A table's coordinates in the transform's units."""
        points = self.table_points[name]
        if points is None:
            return None
        placed, n_dims = points.copy(), min(points.shape[1], len(AXES))
        for rows, owner in self._owners[name]:
            placed[rows, :n_dims] = apply_matrix(self.matrix(owner, n_dims), points[rows, :n_dims])
        return placed

    def _choose_system(self, chosen: str | None, anchor: str | None) -> str:
        from spatialdata.transformations import get_transformation

        systems = sorted(self.sdata.coordinate_systems)
        if anchor is not None:
            own = sorted(get_transformation(self.elements[anchor], get_all=True))
            return "global" if "global" in own else own[0]
        if chosen is None and (not systems or "global" in systems):
            return "global"
        if chosen is None and len(systems) == 1:
            return systems[0]
        if chosen is None:
            raise ValueError(
                f"sdata has the coordinate systems {systems}. Pass the one that was aligned as coordinate_system."
            )
        if chosen not in systems:
            raise KeyError(
                f"coordinate_system={chosen!r} is not in sdata. Pass one of its systems, {systems}, "
                f"or for an element's own units one of {sorted(self.elements)}."
            )
        return chosen

    def _into_system(self, name: str | None, n_dims: int) -> np.ndarray:
        from spatialdata.transformations import get_transformation, get_transformation_between_coordinate_systems

        if name is None:
            return np.eye(n_dims + 1)
        element = self.elements[name]
        transformation = get_transformation(element, get_all=True).get(self.system)
        if transformation is None:
            try:
                transformation = get_transformation_between_coordinate_systems(self.sdata, element, self.system)
            except RuntimeError as error:
                raise ValueError(
                    f"sdata[{name!r}] has no one transformation into the coordinate system {self.system!r}. Give it "
                    f"one, or leave it out with sdata.filter_by_coordinate_system({self.system!r})."
                ) from error
        try:
            return transformation.to_affine_matrix(AXES[:n_dims], AXES[:n_dims])
        except ValueError:  # it names a z that this element lacks, as when it places a section in a stack
            kept = [*range(n_dims), -1]
            return transformation.to_affine_matrix(AXES, AXES)[np.ix_(kept, kept)]

    def _owner(self, points: np.ndarray, region: str | None) -> str | None:
        """The element in whose own units `points` are, or `None` if they are in the system's."""
        points = points[np.isfinite(points).all(axis=1)]
        points = points[:: max(len(points) // 200, 1)]
        if not len(points):
            return None
        for name in sorted(self.sdata.shapes, key=lambda name: name != region):
            tree, matrix = self._centres_of(name), self._into_system(name, 2)
            if_own, if_system = (
                np.median(tree.query(guess)[0]) for guess in (points, apply_matrix(np.linalg.inv(matrix), points))
            )
            spacing = np.median(tree.query(tree.data[:: max(tree.n // 200, 1)], k=2)[0][:, 1])
            if tree.n > 2 and min(if_own, if_system) < 0.2 * spacing:
                return name if if_own < 0.5 * if_system and not np.allclose(matrix, np.eye(3)) else None
        if region in self.sdata.labels:
            size = np.array(levels(self.elements[region])[0].shape[:-3:-1])
            as_pixels = apply_matrix(np.linalg.inv(self._into_system(region, 2)), points)
            if_own, if_system = (((guess >= 0) & (guess <= size)).all(axis=1).mean() for guess in (points, as_pixels))
            if if_own == 1 and if_system < 0.5:
                return region
        return None

    def _centres_of(self, name: str) -> KDTree:
        import shapely

        if name not in self._centres:
            self._centres[name] = KDTree(shapely.get_coordinates(shapely.centroid(self.elements[name].geometry.values)))
        return self._centres[name]

    def _fitted_units(self, transform: Transform, spatial_key: str) -> str | None:
        """The element whose units `transform` takes, if a table shows that they are not the system's."""
        doubt = None
        for name, parts in self._owners.items():
            points, owners = self.table_points[name], [owner for _, owner in parts]
            matrices = [self._into_system(owner, 2) for owner in owners]
            if points is None or not all(np.allclose(matrix, matrices[0]) for matrix in matrices):
                continue
            if was_aligned_by(self.sdata[name], points, transform):
                logger.info(
                    "The transform was fitted on the table %r, in the units of %r.", name, owners[0] or self.system
                )
                return owners[0]
            if owners[0] is not None:
                doubt = (
                    f"sdata[{name!r}].obsm[{spatial_key!r}] is in the own units of {owners[0]!r}, not in those of "
                    f"{self.system!r}, where the transform is applied. If it was fitted on that table, pass "
                    f"coordinate_system={owners[0]!r}; if not, coordinate_system={self.system!r} ends this warning."
                )
        if doubt is not None:
            warn(doubt)
        return None


def levels(raster: Any) -> list[Any]:
    """The DataArrays of an image or of labels, finest first."""
    if hasattr(raster, "children"):
        return [next(iter(level.data_vars.values())) for level in raster.children.values()]
    return [raster]
