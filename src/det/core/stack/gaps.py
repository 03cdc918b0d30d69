"""Find sections that have come apart, from their outlines.

If all pairs follow the same piece of a torn section, they agree, and the other piece stays where it lay. That leaves
a gap where the neighbours have tissue, and tissue where they have none. Either alone is harmless: a hole is tissue
that was lost, and an overhang is tissue that the neighbours lost.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from det.core.points import radius_of, spacing_of

# Lengths are in radii.
_LEAST_REACH = 0.08  # of a site: in thin tissue the sites are closer together than warps leave them
_WIDEST_GAP = 1.0  # a wider one is a bay of the outline
_LEAST_DISPLACED = 0.02  # of the tissue
_USUAL_CHANGE = 0.5  # times the share of their tissue on which the neighbours differ from each other
_N_AROUND = 4


def split_sections(sites: Sequence[np.ndarray]) -> list[int]:
    """The places of those that have come apart, among sections that are posed in one frame, in the stack's order."""
    if len(sites) < 3:
        return []
    tissues = [_Tissue.of(points) for points in sites]
    found = []
    for k, own in enumerate(tissues):
        start = min(max(k - 1, 0), len(sites) - 3)
        if _is_split(own, *(tissues[j] for j in range(start, start + 3) if j != k), is_end=k != start + 1):
            found.append(k)
    return found


@dataclass(frozen=True, eq=False)
class _Tissue:
    """Sites that each stand for the tissue within `reach`."""

    sites: np.ndarray
    tree: KDTree
    reach: float

    @classmethod
    def of(cls, sites: np.ndarray) -> "_Tissue":
        tree = KDTree(sites)
        return cls(sites, tree, max(spacing_of(tree, _N_AROUND), _LEAST_REACH * radius_of(sites)))

    def covers(self, points: np.ndarray) -> np.ndarray:
        return self.tree.query(points)[0] < self.reach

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


def _is_split(own: _Tissue, one: _Tissue, other: _Tissue, *, is_end: bool) -> bool:
    n_sites = len(one.sites) + len(other.sites)
    shared = np.vstack([one.sites[other.covers(one.sites)], other.sites[one.covers(other.sites)]])
    change = 1 - len(shared) / n_sites
    # An end lies a step beyond its neighbours, so a steady change alone displaces as much of it as they differ.
    least = max(_LEAST_DISPLACED, _USUAL_CHANGE * change) + (change if is_end else 0)
    overhang = ~one.covers(own.sites) & ~other.covers(own.sites)
    return bool(overhang.mean() > least and own.encloses(shared[~own.covers(shared)]).sum() > least * n_sites)
