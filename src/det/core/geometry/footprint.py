"""Where a slice has tissue and where it has gaps: the one test of whether a place is on tissue.

`overlap` grades the same question for each cell of two whole slices, whose density may vary from place to place.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from .points import radius_of
from .spacing import Spacing

# Lengths are in radii.
_LEAST_REACH = 0.08  # of a site: in thin tissue the sites are closer together than warps leave them
_WIDEST_GAP = 1.0  # a wider one is a bay of the outline
_N_AROUND = 4
_HEADINGS = np.array([turn(np.linspace(0, 2 * np.pi, 32, endpoint=False)) for turn in (np.cos, np.sin)])


@dataclass(frozen=True, eq=False)
class Footprint:
    """Sites that each stand for the tissue within `reach`."""

    tree: KDTree
    reach: float

    @classmethod
    def from_reach(cls, sites: np.ndarray, reach: float) -> "Footprint":
        """For sites whose spacing is known."""
        return cls(KDTree(sites, balanced_tree=False, compact_nodes=False), reach)

    @classmethod
    def from_points(cls, points: np.ndarray, n_around: int, *, may_have_rows: bool = True) -> "Footprint":
        """The reach takes in `n_around` neighbours, and the next row or plane."""
        tree = KDTree(points)
        return cls(tree, Spacing.from_tree(tree, n_around, may_have_rows=may_have_rows).widest)

    @classmethod
    def from_sites(cls, sites: np.ndarray, *, may_have_rows: bool = True) -> "Footprint":
        """From a few hundred sites that are spread evenly over a section, to be held against another section's."""
        exact = cls.from_points(sites, _N_AROUND, may_have_rows=may_have_rows)
        return cls(exact.tree, max(exact.reach, _LEAST_REACH * radius_of(sites)))

    @property
    def sites(self) -> np.ndarray:
        """In the order in which they were given."""
        return self.tree.data

    def covers(self, points: np.ndarray, margin: float = 1.0) -> np.ndarray:
        """Whether each point is within `margin` reaches of a site."""
        return np.isfinite(self.tree.query(points, distance_upper_bound=margin * self.reach)[0])

    def distance(self, points: np.ndarray) -> np.ndarray:
        """How far each point is from the tissue: 0 on it."""
        return np.maximum(self.tree.query(points)[0] - self.reach, 0)

    def may_enclose(self, points: np.ndarray) -> np.ndarray:
        """False for most points that `encloses` would refuse, in a small part of its time."""
        return (points @ _HEADINGS <= (self.sites @ _HEADINGS).max(0)).all(1)

    def encloses(self, points: np.ndarray) -> np.ndarray:
        """Whether each point has this tissue on opposite sides, not far apart. The sites are in the plane."""
        try:
            mesh = Delaunay(self.sites - self.sites.mean(0))
        except QhullError:  # the sites are in one line
            return np.zeros(len(points), bool)
        corners = mesh.points[mesh.simplices]
        spans = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(1)
        triangles = mesh.find_simplex(points - self.sites.mean(0))
        return (triangles >= 0) & (spans[triangles] < _WIDEST_GAP * radius_of(self.sites))
