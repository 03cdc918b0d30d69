"""One slice as the default sees it: normalised, in spatial order, and pooled if it is large."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .points import Frame, Points
from .pose import closest_rotation, scale_of
from .smoothing import Smoother
from .spacing import Spacing
from .tiles import in_fours, spatial_order
from .voxels import group_sums, side_for, voxel_groups

_MOST_SITES = 30_000  # finer detail than this does not move a smooth field
_NEIGHBOURS = 8


@dataclass(frozen=True)
class Patches:
    """Groups of neighbouring sites, in spatial order."""

    centres: np.ndarray
    weights: np.ndarray
    of_site: np.ndarray


@dataclass(frozen=True)
class Tissue:
    """Sites (cells, spots, or pools of them) with their features.

    Attributes
    ----------
    weights
        The cells in each site, over their mean.
    resolution
        The smallest useful bandwidth: one that averages about eight sites in any dimension, and reaches the next row.
    has_rows
        Whether the sites lie in distant rows or planes.
    axes
        The tissue's own axes, as columns. Grids lie along them, so that a result follows the tissue's pose.
    phase
        The grids' random shift, in voxels.
    """

    coordinates: np.ndarray
    features: np.ndarray
    weights: np.ndarray
    resolution: float
    has_rows: bool
    axes: np.ndarray
    phase: np.ndarray

    @classmethod
    def from_points(cls, points: Points, frame: Frame, phase: np.ndarray) -> "Tissue":
        """Normalise a slice, reading its features once."""
        coordinates = points.coordinates
        features = points.features
        weights = np.ones(len(points))
        axes = _own_axes(coordinates, frame)
        if len(points) > _MOST_SITES:
            along = ((axes / frame.scale).T @ coordinates.T).T  # by column: NumPy is slow along rows of two
            along -= frame.centre @ axes / frame.scale
            groups = voxel_groups(along, side_for(along, 0.8 * _MOST_SITES))
            weights = np.bincount(groups).astype(np.float64)
            coordinates, features = (group_sums(groups, table) / weights[:, None] for table in (coordinates, features))
        coordinates = frame(coordinates)
        order = spatial_order(coordinates @ axes)
        weights = weights[order] / weights.mean()
        spacing = _spacing(coordinates, may_have_rows=True)
        coordinates = coordinates.take(order, 0)
        return cls(coordinates, features.take(order, 0), weights, _resolution(spacing), spacing.rows > 0, axes, phase)

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def sample(self) -> np.ndarray:
        """Up to a thousand sites, evenly spread."""
        return self.coordinates[:: 1 + len(self) // 1000]

    @property
    def varies(self) -> bool:
        """Whether the features differ between any two sites."""
        return bool((self.features[1] != self.features[0]).any() or np.ptp(self.features, axis=0).any())

    def with_features(self, features: np.ndarray) -> "Tissue":
        """The same sites with other features."""
        return replace(self, features=features.astype(np.float32, copy=False))

    def halves(self, rng: np.random.Generator) -> list["Tissue"]:
        """Two tissues that share no site."""
        first = rng.permutation(len(self)) < len(self) / 2
        return [self._part(rows) for rows in (first, ~first)]

    def _part(self, rows: np.ndarray) -> "Tissue":
        points = self.coordinates[rows]
        resolution = _resolution(_spacing(points, may_have_rows=self.has_rows))
        return replace(
            self, coordinates=points, features=self.features[rows], weights=self.weights[rows], resolution=resolution
        )

    def placed(self, linear: np.ndarray, offset: np.ndarray) -> "Tissue":
        """The tissue after an affine map. Its axes only rotate, so that patches stay square."""
        scale = float(scale_of(linear))
        coordinates = (linear @ self.coordinates.T + offset[:, None]).T
        rotation = closest_rotation(linear, mirrored=np.linalg.det(linear) < 0)
        return replace(self, coordinates=coordinates, resolution=scale * self.resolution, axes=rotation @ self.axes)

    @cached_property
    def smoother(self) -> Smoother:
        """Sums of 1, the coordinates and the features, each times the site's weight."""
        table = in_fours(np.ones((len(self), 1)), self.coordinates, self.features)
        table *= self.weights[:, None].astype(np.float32)
        return Smoother.from_points(self.coordinates, table, 1 + self.coordinates.shape[1] + self.features.shape[1])

    def moved_smoother(self, coordinates: np.ndarray) -> Smoother:
        """The smoother of the sites at other places, at which they keep their neighbours."""
        table = self.smoother.table.copy()
        table[:, 1 : 1 + coordinates.shape[1]] = (coordinates.T * self.weights).T
        return Smoother.from_points(coordinates, table, self.smoother.n_columns)

    @cached_property
    def _along_axes(self) -> np.ndarray:
        along = self.axes.T @ self.coordinates.T
        return (along - along.mean(1, keepdims=True)).T

    def side_for(self, n_patches: float) -> float:
        """The side of about `n_patches` patches, but none that is finer than the sites."""
        return max(side_for(self._along_axes, min(n_patches, 0.8 * len(self))), self.resolution)

    def patches(self, side: float) -> Patches:
        """The sites, grouped by the voxels of a grid."""
        groups = voxel_groups(self._along_axes + side * self.phase, side)
        weights = np.bincount(groups, self.weights)
        centres = np.array([np.bincount(groups, column * self.weights) / weights for column in self.coordinates.T]).T
        order = spatial_order(centres @ self.axes)
        return Patches(centres[order], weights[order], np.argsort(order)[groups])

    def smoothed(self, nodes: np.ndarray, bandwidth: float) -> np.ndarray:
        """The mean features around each node."""
        sums = self.smoother.sums(nodes, bandwidth)
        return (sums[1 + nodes.shape[1] :] / np.maximum(sums[0], 1e-12)).T.astype(np.float64)


def _own_axes(coordinates: np.ndarray, frame: Frame) -> np.ndarray:
    """Principal axes, each pointing towards the longer tail."""
    centred = frame(coordinates[:: 1 + len(coordinates) // 200_000])
    axes = np.linalg.eigh(centred.T @ centred)[1]
    along = axes.T @ centred.T
    return axes * np.where((along * along * along).sum(1) < 0, -1, 1)


def _spacing(coordinates: np.ndarray, *, may_have_rows: bool) -> Spacing:
    by_radius = coordinates.take(np.argsort(np.einsum("ij,ij->i", coordinates, coordinates)), axis=0)
    distinct = by_radius[np.r_[True, np.logical_or.reduce([np.diff(column) != 0 for column in by_radius.T])]]
    tree = KDTree(distinct, leafsize=64, balanced_tree=False, compact_nodes=False)
    sample = distinct[:: 1 + len(distinct) // 500]
    return Spacing.from_tree(tree, _NEIGHBOURS, sample=sample, may_have_rows=may_have_rows)


def _resolution(spacing: Spacing) -> float:
    return float(np.clip(spacing.widest / 2, 1e-4, 1))
