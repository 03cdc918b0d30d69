"""What the joint solution keeps of a section."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.points import radius_of
from det.core.geometry.spacing import neighbour_distances, neighbour_spacing
from det.core.geometry.voxels import sites_and_groups

Layout = Literal["array", "cells", "unclear"]

_N_SITES = 500
_N_AROUND = 8
# A point's distance from the nearest over that from the third: 0.87 or more on real arrays, 0.5 to 0.77 among cells.
_LEAST_OF_ARRAYS = 0.86
_MOST_OF_CELLS = 0.79
_SPARSE_ARRAY = 0.88  # an array that lacks many spots still has most at one distance from their nearest


@dataclass(frozen=True, eq=False)
class Summary:
    """Where a section has tissue, and how that is sampled.

    Attributes
    ----------
    sites, counts
        A few hundred places spread evenly over it, and the number of cells at each.
    spacing
        The distance between its cells. In a line scan it is that along the rows, which shows the units as well.
    layout
        An array of spots or bins, cells where they lay, or too regular for the one and not enough for the other.
    """

    sites: np.ndarray
    counts: np.ndarray
    spacing: float
    layout: Layout

    @classmethod
    def from_points(cls, points: np.ndarray) -> "Summary":
        """From finite points in the plane."""
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        sites, groups = sites_and_groups(points, _N_SITES)
        layout = _layout(tree)
        # A spot's eighth neighbour is a diagonal one, or further if one is missing. Its second is at the pitch.
        spacing = np.sqrt(2) * neighbour_spacing(tree, 2) if layout == "array" else neighbour_spacing(tree, _N_AROUND)
        return cls(sites, np.bincount(groups), spacing or radius_of(sites), layout)

    @property
    def cell_area(self) -> float:
        """The area of tissue that usually holds one cell."""
        return np.pi * self.spacing**2 / _N_AROUND


def _layout(tree: KDTree) -> Layout:
    if tree.n <= 3:
        return "unclear"
    nearest, third = neighbour_distances(tree, 3)[:, [1, 3]].T
    evenness = np.median(np.divide(nearest, third, out=np.zeros_like(third), where=third > 0))
    if evenness >= _LEAST_OF_ARRAYS:
        return "array"
    closer, further = np.quantile(nearest, [0.25, 0.75])
    return "unclear" if evenness > _MOST_OF_CELLS or closer > _SPARSE_ARRAY * further else "cells"


def spacing_follows(growth: float, spacing: float) -> bool:
    """Whether the cells' spacing changes with the size, as between units. Real growth adds cells instead.

    Both are logarithms of ratios.
    """
    return bool(spacing / growth > 0.5)
