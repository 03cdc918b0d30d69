"""Where a section has tissue and where it has gaps, from a few hundred sites spread evenly over it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from .points import radius_of, spacing_of

# Lengths are in radii.
_LEAST_REACH = 0.08  # of a site: in thin tissue the sites are closer together than warps leave them
_WIDEST_GAP = 1.0  # a wider one is a bay of the outline
_N_AROUND = 4
_HEADINGS = np.array([turn(np.linspace(0, 2 * np.pi, 32, endpoint=False)) for turn in (np.cos, np.sin)])


@dataclass(frozen=True, eq=False)
class Footprint:
    """Sites in the plane that each stand for the tissue within `reach`."""

    sites: np.ndarray
    tree: KDTree
    reach: float

    @classmethod
    def of(cls, sites: np.ndarray) -> "Footprint":
        """The reach follows from the sites' spacing."""
        tree = KDTree(sites)
        return cls(sites, tree, max(spacing_of(tree, _N_AROUND), _LEAST_REACH * radius_of(sites)))

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is on this tissue."""
        return self.tree.query(points)[0] < self.reach

    def may_enclose(self, points: np.ndarray) -> np.ndarray:
        """False for most points that `encloses` would refuse, in a small part of its time."""
        return (points @ _HEADINGS <= (self.sites @ _HEADINGS).max(0)).all(1)

    def encloses(self, points: np.ndarray) -> np.ndarray:
        """Whether each point has this tissue on opposite sides, not far apart."""
        try:
            mesh = Delaunay(self.sites - self.sites.mean(0))
        except QhullError:  # the sites are in one line
            return np.zeros(len(points), bool)
        corners = mesh.points[mesh.simplices]
        spans = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(1)
        triangles = mesh.find_simplex(points - self.sites.mean(0))
        return (triangles >= 0) & (spans[triangles] < _WIDEST_GAP * radius_of(self.sites))
