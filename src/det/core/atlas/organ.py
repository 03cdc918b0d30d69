"""The volume as the search sees it, whether it was given as regions or as cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from det.core.geometry.points import Frame, Points, radius_of
from det.core.geometry.tissue import Tissue

from .anatomy import Anatomy
from .grid import FeatureGrid
from .plane import Plane
from .region_vectors import region_vectors
from .volume import Atlas

_VOXELS_IN_RADIUS = 42  # 100 µm in a mouse brain
_CUT_PIXELS = 12_000
_CUT_MARGIN = 0.4  # around the section, in its sizes

_prepared: "WeakKeyDictionary[Atlas, Organ]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Organ:
    """Lengths are in the atlas's units.

    Attributes
    ----------
    anatomy
        Of an atlas of regions. A volume of cells has no standard axes.
    cells
        Of a volume of cells: its sites, in its own normalised `frame`.
    """

    grid: FeatureGrid
    frame: Frame
    anatomy: Anatomy | None = None
    cells: Tissue | None = None

    @classmethod
    def from_regions(cls, atlas: Atlas) -> "Organ":
        """Kept for as long as the atlas lives, since most users have many sections."""
        if atlas not in _prepared:
            step = 1 + np.ptp(atlas.bounds, axis=0) // 60
            box = atlas.labels[tuple(map(slice, atlas.bounds[0], atlas.bounds[1] + 1, step))]
            tissue = (atlas.bounds[0] + step * np.vstack([np.argwhere(box), [0, 0, 0]])) * atlas.voxel_size
            pitch = max(radius_of(tissue) / _VOXELS_IN_RADIUS, float(atlas.voxel_size.min()))
            grid = FeatureGrid.from_regions(atlas, region_vectors(atlas), pitch)
            _prepared[atlas] = cls(grid, Frame.from_rows(tissue), Anatomy.from_atlas(atlas))
        return _prepared[atlas]

    @classmethod
    def from_cells(cls, cells: Tissue, frame: Frame) -> Self:
        """From a reduced volume."""
        points = cells.coordinates * frame.scale + frame.centre
        pitch = max(radius_of(points) / _VOXELS_IN_RADIUS, 0.8 * cells.resolution * frame.scale, 0.6 * _gap(points))
        return cls(FeatureGrid.from_cells(points, cells.features, cells.weights, pitch), frame, cells=cells)

    @property
    def radius(self) -> float:
        """The root mean square distance of its tissue from its centre."""
        return self.frame.scale * 3**0.5

    @cached_property
    def largest_size(self) -> float:
        """About the `size` of its largest section."""
        return float(np.sqrt(np.linalg.eigvalsh(np.cov(self.grid.tissue.T))[1:].mean() * 1.25))

    def twins(self, plane: Plane) -> list[Plane]:
        """The plane, and in a symmetric atlas its mirror image, which no section can tell from it."""
        is_symmetric = self.anatomy is not None and self.anatomy.is_symmetric
        return [plane, self.anatomy.mirrored(plane)] if self.anatomy and is_symmetric else [plane]

    def distance(self, plane: Plane, others: Sequence[Plane]) -> float:
        """From a plane to the nearest of others, in the organ's radii. A mirror image is the same place."""
        return float(min(twin.distances_to(others).min(initial=np.inf) for twin in self.twins(plane))) / self.radius

    def cut(self, plane: Plane, section: np.ndarray) -> Points:
        """What lies in the plane, around the normalised `section`, in that section's coordinates."""
        low = section.min(0) - _CUT_MARGIN
        high = section.max(0) + _CUT_MARGIN
        if self.cells is not None:
            offsets = self.cells.coordinates * self.frame.scale + self.frame.centre - plane.centre
            flat = offsets @ np.linalg.pinv(plane.linear).T
            is_near = (np.abs(offsets @ plane.normal) < self.grid.pitch) & ((flat > low) & (flat < high)).all(1)
            return Points(flat[is_near], self.cells.features[is_near])
        pitch = max(np.sqrt(np.prod(high - low) / _CUT_PIXELS), 0.5 * self.grid.pitch / plane.size)
        flat = np.mgrid[low[0] : high[0] : pitch, low[1] : high[1] : pitch].reshape(2, -1).T
        sums = self.grid.at(plane(flat))
        inside = sums[:, 0] > 0.5
        return Points(flat[inside], sums[inside, 1:] / sums[inside, :1])


def _gap(points: np.ndarray) -> float:
    """The usual distance between the sections of a stack, along whichever axis has them; else nearly 0."""
    gaps = np.diff(np.sort(points, axis=0), axis=0)
    order = np.sort(gaps, axis=0)
    halfway = (order.cumsum(0) < order.sum(0) / 2).sum(0)
    return float(order[halfway, range(3)].max())
