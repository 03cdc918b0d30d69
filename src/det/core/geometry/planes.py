"""Local linear fits of a slice's features around a set of nodes."""

from dataclasses import dataclass

import numpy as np

from det.core.runtime.jit import kernel
from det.core.runtime.simd import LANES, aligned_empty, load, maximum, splat, store

from .smoothing import Smoother

_FLATTEST = 0.25  # added to a neighbourhood's covariance, so that no slope is fitted across an edge


@dataclass(frozen=True)
class Planes:
    """The fits, in one table whose last axis runs over the nodes. Lengths are in bandwidths."""

    table: np.ndarray  # (1 + D) × (1 + D + features) × nodes, padded for the kernels
    n_features: int
    n_nodes: int

    @classmethod
    def at(cls, smoother: Smoother, nodes: np.ndarray, bandwidth: float) -> "Planes":
        """Fit around each node, from a smoother of 1, the coordinates and the features."""
        n_dims = nodes.shape[1]

        def fit(tiles: np.ndarray, sums: np.ndarray) -> None:
            _fit(tiles, sums, float(bandwidth), aligned_empty(n_dims * n_dims * LANES))

        return cls(smoother.moments(nodes, bandwidth, fit), smoother.n_columns - 1 - n_dims, len(nodes))

    def __getitem__(self, nodes: np.ndarray) -> "Planes":
        return Planes(self.table.take(nodes, -1), self.n_features, len(nodes))

    @property
    def mass(self) -> np.ndarray:
        """About how many sites each fit rests on."""
        return self.table[0, 0, : self.n_nodes]

    @property
    def centroid(self) -> np.ndarray:
        """D × nodes: where those sites are, from the node."""
        return self.table[1:, 0, : self.n_nodes]

    @property
    def thinness(self) -> np.ndarray:
        """D × D × nodes: the identity less those sites' covariance, which is 1 across a surface."""
        return self.table[1:, 1 : len(self.table), : self.n_nodes]

    @property
    def values(self) -> np.ndarray:
        """Features × nodes."""
        return self._of_features[0]

    @property
    def slopes(self) -> np.ndarray:
        """D × features × nodes."""
        return self._of_features[1:]

    @property
    def _of_features(self) -> np.ndarray:
        return self.table[:, len(self.table) : len(self.table) + self.n_features, : self.n_nodes]


@kernel
def _fit(tiles: np.ndarray, sums: np.ndarray, bandwidth: float, system: np.ndarray) -> None:
    """Turn a smoother's sums and moments of some tiles into the table of `Planes`, in place."""
    n_dims = len(sums) - 1
    width = sums.shape[1]
    n_nodes = sums.shape[2]
    layer = width * n_nodes
    features = (1 + n_dims) * n_nodes
    for k_tile in range(len(tiles)):
        node = tiles[k_tile] * LANES
        per_site = splat(1.0) / maximum(load(sums, node), splat(1e-6))
        for at in range(node + n_nodes, layer, n_nodes):
            store(sums, at, load(sums, at) * per_site)
        for d in range(n_dims):
            row = (1 + d) * layer
            centroid = load(sums, row + node) * per_site
            store(sums, row + node, centroid)
            for at in range(node + n_nodes, layer, n_nodes):  # covariances with the position
                store(sums, row + at, load(sums, row + at) * per_site - centroid * load(sums, at))
            for e in range(n_dims):
                at = row + (1 + e) * n_nodes + node
                identity = 1.0 if d == e else 0.0
                spread = load(sums, at) * splat(1 / bandwidth)
                store(sums, at, splat(identity) - spread)
                store(system, (d * n_dims + e) * LANES, (spread + splat(_FLATTEST * identity)) / splat(1 + _FLATTEST))
        for k in range(n_dims):  # Gauss–Jordan steps turn the features' covariances into slopes
            pivot = load(system, (k * n_dims + k) * LANES)
            for step in range(1, n_dims + 1):
                d = (k + step) % n_dims  # row k itself comes last, and is divided by its pivot
                factor = (load(system, (d * n_dims + k) * LANES) - splat(1.0 if d == k else 0.0)) / pivot
                for e in range(n_dims):
                    at = (d * n_dims + e) * LANES
                    store(system, at, load(system, at) - factor * load(system, (k * n_dims + e) * LANES))
                for column in range(features + node, layer, n_nodes):
                    at = (1 + d) * layer + column
                    store(sums, at, load(sums, at) - factor * load(sums, (1 + k) * layer + column))
