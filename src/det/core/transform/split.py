"""How a transform in pieces sends each point to its piece, and finds the way back."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

if TYPE_CHECKING:
    from . import Transform

_N_MARKERS, _N_NEAR = 16, 40  # for each branch; and of all, so that a point has at least three branches to try


@dataclass(frozen=True, eq=False)
class Split:
    """A point goes through `before`, and then through the branch of the nearest of the `sites`.

    `before` is there only after a composition, and so are branches that are split again.

    Attributes
    ----------
    sites
        Places on the tissue, in the frame that `before` leads to. Any further coordinates of a point are ignored.
    labels
        The number of each site's branch.
    """

    before: "Transform | None"
    sites: np.ndarray
    labels: np.ndarray
    branches: tuple["Transform", ...]

    def __post_init__(self) -> None:
        self.sites.flags.writeable = self.labels.flags.writeable = False

    @cached_property
    def pieces(self) -> tuple["Transform", ...]:
        """The smooth maps from the source's frame, branch by branch."""
        own = tuple(piece for branch in self.branches for piece in branch.pieces)
        return own if self.before is None else tuple(self.before.then(piece) for piece in own)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For finite points in the sites' frame, the distance to the tissue and the branch."""
        gaps, sites = self._tree.query(points[:, : self.sites.shape[1]])
        return gaps, self.labels[sites]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For finite points of the source, the distance to the tissue and the place in `pieces`."""
        points = self._entered(points)
        gaps, labels = self.nearest(points)
        numbers = np.cumsum([0, *(len(branch.pieces) for branch in self.branches)])[labels]
        for label, branch in enumerate(self.branches):
            if branch.split is not None:
                numbers[labels == label] += branch.split.locate(points[labels == label])[1]
        return gaps, numbers

    def forward(self, points: np.ndarray) -> np.ndarray:
        """Move finite points."""
        points = self._entered(points)
        labels = self.nearest(points)[1]
        out = np.empty((len(points), self.branches[0].n_dims_out))
        for label in np.unique(labels):
            out[labels == label] = self.branches[label](points[labels == label])
        return out

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """The derivative within each point's piece."""
        entered = self._entered(points)
        first = self.branches[0]
        labels = self.nearest(entered)[1]
        out = np.empty((len(points), first.n_dims_out, first.n_dims))
        for label in np.unique(labels):
            out[labels == label] = self.branches[label].jacobian(entered[labels == label])
        return out if self.before is None else out @ self.before.jacobian(points)

    def backward(self, points: np.ndarray) -> np.ndarray:
        """The source of each point that is nearest to the tissue, or NaN where no piece lands."""
        tree, marked = self._markers
        near = marked[tree.query(points[:, : tree.m], range(1, min(_N_NEAR, tree.n) + 1))[1]]
        out = np.full((len(points), self.branches[0].n_dims), np.nan)
        least = np.full(len(points), np.inf)
        for label in np.unique(near):
            rows = np.flatnonzero((near == label).any(1))
            sources = self.branches[label].inverse(points[rows], quiet=True)
            rows = rows[np.isfinite(sources[:, 0])]
            sources = sources[np.isfinite(sources[:, 0])]
            gaps, labels = self.nearest(sources)
            is_better = (labels == label) & (gaps < least[rows])
            out[rows[is_better]], least[rows[is_better]] = sources[is_better], gaps[is_better]
        return out if self.before is None else self.before.inverse(out, quiet=True)

    def _entered(self, points: np.ndarray) -> np.ndarray:
        return points if self.before is None else self.before(points)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sites)

    @cached_property
    def _markers(self) -> tuple[KDTree, np.ndarray]:
        """Where a few sites of each branch land, and their branches."""
        places = []
        for label, branch in enumerate(self.branches):
            sites = np.random.default_rng(0).permutation(self.sites[self.labels == label])[:_N_MARKERS]
            extra = branch.n_dims - sites.shape[1]
            places.append(branch(np.pad(sites, [(0, 0), (0, extra)]))[:, : branch.n_dims_out - extra])
        return KDTree(np.vstack(places)), np.repeat(np.arange(len(places)), list(map(len, places)))
