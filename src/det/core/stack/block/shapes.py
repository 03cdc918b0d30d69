"""A block's face and a section's rim, compared by how far each reaches in every direction.

That is blind to holes and to tissue with few cells, which a photograph and a section show differently.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.points import Frame
from det.core.geometry.pose import scale_of
from det.core.geometry.voxels import even_sites
from det.core.transform import Transform

N_HEADINGS = 120
ANGLES = np.linspace(0, 2 * np.pi, N_HEADINGS, endpoint=False)
HEADINGS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])

_MOST_CELLS = 20_000
_N_SITES = 400
_N_ON_EDGE = 500
_N_AROUND = 4
# A stray cell's distance from those neighbours is this many times the usual; or beside tissue, this many times theirs.
_STRAY = 5.0
_STRAY_BESIDE = 2.0
_MARGIN = 0.3  # of the side of one cell's area: how far the hull of random or gridded points stays inside their region


@dataclass(frozen=True, eq=False)
class Rim:
    """A section without its stray cells.

    Attributes
    ----------
    corners
        The cells that reach furthest in some direction.
    sites
        Places spread evenly over it.
    margin
        By how much the tissue reaches beyond its outermost cells.
    """

    corners: np.ndarray
    sites: np.ndarray
    margin: float

    @classmethod
    def from_points(cls, points: np.ndarray) -> "Rim":
        """From finite points in the plane."""
        if len(points) > _MOST_CELLS:
            points = points[np.random.default_rng(0).choice(len(points), _MOST_CELLS, replace=False)]
        distinct = np.unique(points, axis=0)
        to_each, around = KDTree(distinct).query(distinct, min(_N_AROUND + 1, len(distinct)))
        distances = to_each[:, -1]
        spacing = np.median(distances)
        nearby = np.median(distances[around[:, 1:]], axis=1)
        tissue = distinct[distances <= np.minimum(_STRAY * spacing, _STRAY_BESIDE * nearby)]
        margin = _MARGIN * spacing * np.sqrt(np.pi / _N_AROUND)
        return cls(_outermost(tissue), even_sites(tissue, _N_SITES), float(margin))

    def moved(self, transform: Transform) -> "Rim":
        """Under a transform. A warp can bring inner tissue to the rim, so the sites count as corners too."""
        corners = transform(self.corners)
        sites = transform(self.sites)
        return Rim(_outermost(np.vstack([corners, sites])), sites, self.margin * scale_of(transform.matrix[:-1, :-1]))

    @property
    def reach(self) -> np.ndarray:
        """Along each heading."""
        return reach_of(self.corners) + self.margin


@dataclass(frozen=True, eq=False)
class Face:
    """The tissue on the face of the block.

    Attributes
    ----------
    region
        A valid shapely polygon, or several as one.
    edge
        Points along its boundary.
    reach
        Along each heading.
    shares
        Of the outline, for each heading: half evenly, and half by the length that faces that way.
    tolerance
        By how much its section usually misses it.
    """

    region: Any
    edge: KDTree
    reach: np.ndarray
    shares: np.ndarray
    tolerance: float

    @classmethod
    def from_region(cls, region: Any, frame: Frame, looseness: float) -> "Face":
        """In a `frame` whose unit is the faces' usual radius. One of that radius has `looseness` as its tolerance."""
        import shapely

        region = shapely.transform(region, frame)
        shapely.prepare(region)
        edge = shapely.get_coordinates(shapely.segmentize(region.boundary, region.length / _N_ON_EDGE))
        reach = reach_of(corners_of(region))
        lengths = np.abs(np.roll(reach, 1) + np.roll(reach, -1) - 2 * np.cos(ANGLES[1]) * reach)
        shares = (lengths / lengths.sum() + 1 / N_HEADINGS) / 2
        # Tracing errs alike on all faces, and bends are in proportion to the section.
        return cls(region, KDTree(edge), reach, shares, looseness * (1 + reach.mean()) / 2)

    def way_in(self, points: np.ndarray) -> np.ndarray:
        """For each point the shortest move onto the tissue, which is none for those on it."""
        import shapely

        is_outside = ~shapely.contains_xy(self.region, points)
        moves = np.zeros_like(points)
        moves[is_outside] = self.edge.data[self.edge.query(points[is_outside])[1]] - points[is_outside]
        return moves


def corners_of(region: Any) -> np.ndarray:
    """Those of a shapely region's convex hull."""
    return np.array(region.convex_hull.exterior.coords)


def reach_of(points: np.ndarray) -> np.ndarray:
    """How far points, or each set of them, reach along each heading. The mean of that is their *radius*."""
    return (points @ HEADINGS.T).max(-2)


def centre_of(reach: np.ndarray) -> np.ndarray:
    """Steiner's point of a shape with this reach."""
    return 2 * reach @ HEADINGS / N_HEADINGS


def _outermost(points: np.ndarray) -> np.ndarray:
    return points[np.unique((points @ HEADINGS.T).argmax(0))]
