"""Which units each part of a SpatialData object is in, and which of them a transform takes."""

from __future__ import annotations

import logging
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from det._adata.tables import instance_ids, rows_by_region, table_coordinates, was_aligned_by
from det.core.runtime.warnings import warn
from det.core.warp.grid import apply_matrix

from .units import label_centres, point_sample, shape_centres, units_by_cells, units_by_molecules

if TYPE_CHECKING:
    from spatialdata import SpatialData

    from det.core.transform import Transform

logger = logging.getLogger("det")

AXES = ("x", "y", "z")
# The name of an element for its own units, `None` for the coordinate system's, or a matrix into that system.
Units = str | np.ndarray | None
_REGIONS_TRIED = 3


class Frames:
    """The way from each element's own units into those that a transform takes.

    Attributes
    ----------
    system
        The coordinate system that all elements share.
    anchor
        The units that the transform takes.
    """

    def __init__(self, sdata: SpatialData, chosen: str | None, spatial_key: str) -> None:
        self.sdata = sdata
        self.spatial_key = spatial_key
        self._is_chosen = chosen is not None
        self.elements = {name: element for _, name, element in sdata.gen_spatial_elements()}
        anchor = chosen if chosen in self.elements and chosen not in sdata.coordinate_systems else None
        self.system = self._choose_system(chosen, anchor)
        self.anchor: Units = anchor
        self._parts: dict[str, list[tuple[np.ndarray, Units]]] = {}
        self._centres = cache(self._centres_of)

    def table_points(self, name: str) -> np.ndarray | None:
        """A table's coordinates as they are stored, if it has any."""
        return table_coordinates(self.sdata[name], self.spatial_key, name)

    def matrix(self, units: Units, n_dims: int) -> np.ndarray:
        """The homogeneous matrix from some units to the transform's."""
        return np.linalg.solve(self.into_system(self.anchor, n_dims), self.into_system(units, n_dims))

    def placed_table_points(self, name: str) -> np.ndarray | None:
        """A table's coordinates in the transform's units."""
        points = self.table_points(name)
        if points is None:
            return None
        placed = points.copy()
        n_dims = min(points.shape[1], len(AXES))
        for rows, units in self._table_parts(name):
            if not np.allclose(matrix := self.matrix(units, n_dims), np.eye(n_dims + 1), rtol=0, atol=1e-12):
                placed[rows, :n_dims] = apply_matrix(matrix, points[rows, :n_dims])
        return placed

    def table_units(self, name: str) -> list[Units]:
        """The units of all of a table's rows. None are listed if they differ, as CosMx's do by field of view."""
        found = [units for _, units in self._table_parts(name)]
        matrices = [self.into_system(units, 2) for units in found]
        return found[:1] if all(np.allclose(matrix, matrices[0]) for matrix in matrices) else []

    def anchor_at_table_of(self, transform: Transform) -> None:
        """Take the units of the table that `transform` was fitted on, or warn if those may not be the system's."""
        doubt = None
        for name in self.sdata.tables:
            points = self.table_points(name)
            for units in self.table_units(name):
                assert points is not None
                owner = repr(units or self.system) if not isinstance(units, np.ndarray) else "no element"
                if was_aligned_by(self.sdata[name], points, transform):
                    logger.info("The transform was fitted on the table %r, in the units of %s.", name, owner)
                    self.anchor = units
                    return
                if units is not None:
                    fix = (
                        f"pass coordinate_system={owner}" if isinstance(units, str) else "put the aligned one in sdata"
                    )
                    doubt = (
                        f"sdata[{name!r}].obsm[{self.spatial_key!r}] is in the own units of {owner}, not in those of "
                        f"{self.system!r}, where the transform is applied. If it was fitted on that table, {fix}; "
                        f"if not, coordinate_system={self.system!r} ends this warning."
                    )
        if doubt is not None:
            warn(doubt)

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
        if chosen is None and self.sdata.tables:  # Visium has one for each size of its image, and one for all
            for system in systems:
                if all(system in get_transformation(each, get_all=True) for each in self.elements.values()):
                    return system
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

    def into_system(self, name: Units, n_dims: int) -> np.ndarray:
        """The homogeneous matrix from some units to those of `system`."""
        from spatialdata.transformations import get_transformation, get_transformation_between_coordinate_systems

        if name is None:
            return np.eye(n_dims + 1)
        if isinstance(name, np.ndarray):
            return padded(name, n_dims)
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
        return as_matrix(transformation, n_dims)

    def _table_parts(self, name: str) -> list[tuple[np.ndarray, Units]]:
        """The rows that annotate each element, with their units."""
        if name not in self._parts:
            self._parts[name] = self._find_parts(name)
        return self._parts[name]

    def _find_parts(self, name: str) -> list[tuple[np.ndarray, Units]]:
        points = self.table_points(name)
        table = self.sdata[name]
        if points is None:
            return []
        cells = pd.DataFrame(points[:, :2], index=instance_ids(table))
        parts: list[tuple[np.ndarray, Units]] = []
        unplaced = []
        in_own: list[bool] = []
        for region, rows in sorted(rows_by_region(table).items(), key=lambda item: -len(item[1])):
            # A slide may have hundreds of fields of view, each with its labels, which one reader has treated alike.
            if len(in_own) >= _REGIONS_TRIED and all(in_own) and region in self.elements:
                found: list[Units] = [region]
            else:
                found = self._units_of(cells.iloc[rows].dropna(), region)
            in_own += [self._are_own(units, region) for units in found]
            parts += [(rows, units) for units in found]
            unplaced += [] if found else [(rows, region)]
        if in_own and all(in_own):
            return parts + [(rows, region if region in self.elements else None) for rows, region in unplaced]
        drawn = [*self.sdata.shapes, *self.sdata.labels, *self.sdata.points]
        if not parts and not self._is_chosen and (others := list(self._candidates(drawn))[1:]):
            warn(
                f"The cells of sdata[{name!r}] lie on no shapes, labels or points, so the units of its "
                f"obsm[{self.spatial_key!r}] are unknown, and are taken to be those of {self.system!r}. Pass that as "
                f"coordinate_system, or the name of an element whose own units they are in, such as {others[0]!r}."
            )
        return parts + [(rows, self.anchor) for rows, _ in unplaced]

    def _are_own(self, units: Units, region: str | None) -> bool:
        return region in self.elements and np.allclose(self.into_system(units, 2), self.into_system(region, 2))

    def _units_of(self, cells: pd.DataFrame, region: str | None) -> list[Units]:
        """The units in which `cells` lie on their shapes, their labels or the transcripts, if there are such."""
        annotated = [region] if region in self.elements else []
        candidates = self._candidates([*annotated, *self.sdata.shapes, *self.elements])
        # Shapes come first, as they are in memory.
        shapes, labels = (
            sorted(each, key=lambda name: name != region) for each in (self.sdata.shapes, self.sdata.labels)
        )
        for name in (*shapes, *labels[:1]):
            if found := units_by_cells(cells, self._centres(name), candidates, share_ids=name == region):
                return found
        for name in list(self.sdata.points)[:1] if len(candidates) > 1 else ():
            molecules = apply_matrix(self.into_system(name, 2), point_sample(self.elements[name]))
            return units_by_molecules(cells, molecules, candidates)
        return []

    def _candidates(self, names: list[Any]) -> dict[str | None, np.ndarray]:
        """The system's units, and those of the elements that differ from it and from each other."""
        distinct: dict[tuple[float, ...], tuple[str | None, np.ndarray]] = {}
        for name in (None, *names):
            matrix = self.into_system(name, 2)
            distinct.setdefault(tuple(matrix.round(9).flat), (name, matrix))
        return dict(distinct.values())

    def _centres_of(self, name: str) -> pd.DataFrame:
        centres = (shape_centres if name in self.sdata.shapes else label_centres)(self.elements[name])
        return pd.DataFrame(apply_matrix(self.into_system(name, 2), centres.to_numpy()), index=centres.index)


def require_spatialdata(sdata: object, role: str, for_anndata: str) -> None:
    """Refuse anything else, and name the function that takes an AnnData."""
    from spatialdata import SpatialData

    if not isinstance(sdata, SpatialData):
        raise TypeError(f"{role} is a {type(sdata).__name__}, not a SpatialData. For an AnnData, use {for_anndata}.")


def as_matrix(transformation: Any, n_dims: int) -> np.ndarray:
    """One of spatialdata's transformations as a homogeneous matrix on x, y and perhaps z."""
    try:
        return transformation.to_affine_matrix(AXES[:n_dims], AXES[:n_dims])
    except ValueError:  # it names a z that this element lacks, as when it places a section in a stack
        return padded(transformation.to_affine_matrix(AXES, AXES), n_dims)


def padded(matrix: np.ndarray, n_dims: int) -> np.ndarray:
    """A homogeneous matrix for `n_dims` axes: further ones are kept as they are, and surplus ones are left out."""
    kept = np.ix_(*[[*range(min(n_dims, len(matrix) - 1)), -1]] * 2)
    result = np.eye(n_dims + 1)
    result[kept] = matrix[kept]
    return result


def n_axes(element: Any) -> int:
    """The number of an element's spatial axes."""
    from spatialdata.models import get_axes_names

    return len(set(get_axes_names(element)) & set(AXES))
