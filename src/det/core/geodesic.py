"""The surface coherence kernel: points move together when they are close through the tissue."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .fields import NodeField, gaussian_kernel
from .level import Level

_EXACT_SEARCH_UP_TO = 50_000  # points; below this, exact search ends before pynndescent has compiled
_TREE_DIMENSIONS = 8


@dataclass(frozen=True)
class SurfaceCoherence:
    """A positive semidefinite low-rank factor of the kernel, at the graph's nodes."""

    factor: np.ndarray
    nodes: np.ndarray
    width: float

    def field(self, coefficients: np.ndarray) -> NodeField:
        """The field that is `factor @ coefficients` at the nodes."""
        return NodeField(self.nodes, self.factor @ coefficients, self.width)


def surface_coherence(
    points: np.ndarray, features: np.ndarray, level: Level, rng: np.random.Generator
) -> SurfaceCoherence:
    """Nyström's factor of τ·(geodesic kernel) + (1 − τ)·(Euclidean kernel), without its negative eigenvalues."""
    graph = _neighbour_graph(points, features, level, rng)
    rank = min(level.rank or len(points), len(points))
    # Each landmark is the point furthest from the others, so every disconnected piece gets its own.
    landmarks, geodesics = [0], np.empty((rank, len(points)))
    nearest = np.full(len(points), np.inf)
    for k in range(rank):
        geodesics[k] = dijkstra(graph, indices=landmarks[k])
        nearest = np.minimum(nearest, geodesics[k])
        landmarks.append(int(nearest.argmax()))
    landmarks.pop()
    kernel = level.geodesic_weight * np.exp(-((geodesics.T / level.smoothness) ** 2) / 2)
    kernel += (1 - level.geodesic_weight) * gaussian_kernel(points, points[landmarks], level.smoothness)
    values, vectors = np.linalg.eigh(kernel[landmarks])
    kept = values > max(-values[0], 1e-8 * values[-1])  # smaller than the most negative one, an eigenvalue is noise
    kept[-1] = True
    return SurfaceCoherence(kernel @ (vectors[:, kept] / np.sqrt(values[kept])), points, level.smoothness)


def _neighbour_graph(points: np.ndarray, features: np.ndarray, level: Level, rng: np.random.Generator) -> sp.csr_array:
    """Neighbours by coordinates and weighted features. Edges have their spatial length, which noise does not inflate."""
    augmented = np.hstack([points, features * level.geodesic_feature_weight / np.sqrt(max(features.shape[1], 1))])
    neighbours = _neighbours(augmented, min(level.geodesic_neighbors + 1, len(points)), rng)
    starts, ends = np.repeat(np.arange(len(points)), neighbours.shape[1]), neighbours.ravel()
    starts, ends = starts[ends >= 0], ends[ends >= 0]
    lengths = np.linalg.norm(points[starts] - points[ends], axis=1) + 1e-12  # a zero would be no edge
    graph = sp.csr_array((lengths, (starts.astype(np.int32), ends.astype(np.int32))), shape=(len(points),) * 2)
    return graph.maximum(graph.T)


def _neighbours(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    if len(points) <= _EXACT_SEARCH_UP_TO or points.shape[1] <= _TREE_DIMENSIONS:
        return KDTree(points).query(points, np.arange(count) + 1)[1]
    from pynndescent import NNDescent

    # One thread, because its answers vary with their number.
    index = NNDescent(points, n_neighbors=max(count, 15), random_state=int(rng.integers(2**31)), n_jobs=1)
    return index.neighbor_graph[0][:, :count]
