"""The surface coherence kernel: points move together when they are close through the tissue."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from det.core.geometry.points import Frame, Points
from det.core.level import Level
from det.core.runtime.memory import require_memory
from det.core.runtime.parallel import chunks, parallel_map
from det.core.transform.fields import NodeField, gaussian_kernel

from .sampling import draw

_EXACT_SEARCH_UP_TO = 200_000  # points; below this, exact search ends before pynndescent has compiled
_TREE_DIMENSIONS = 8
_GRAPH_NODES = 20_000


@dataclass(frozen=True)
class SurfaceCoherence:
    """A positive semidefinite low-rank factor of the kernel, at the points to register and at the graph's nodes."""

    factor: np.ndarray
    nodes: np.ndarray
    node_factor: np.ndarray
    neighbours: np.ndarray
    width: float

    def field(self, coefficients: np.ndarray) -> NodeField:
        """The field that is `node_factor @ coefficients` at the nodes, with slopes fitted along the graph's edges."""
        values = self.node_factor @ coefficients
        slopes = _local_planes(self.nodes, self.neighbours)[1] @ values[self.neighbours]
        return NodeField(self.nodes, values, self.width, np.ascontiguousarray(slopes.mT))


def graph_points(
    source: Points, level: Level, frame: Frame, feature_frame: Frame, rng: np.random.Generator
) -> Points | None:
    """Normalised points for a graph that is finer than the level's sample, which would bridge narrow gaps."""
    count = level.sample_sizes[0]
    if not (level.nonrigid and level.geodesic_weight) or count is None or count >= min(len(source), _GRAPH_NODES):
        return None
    points = source[draw(source.coordinates, _GRAPH_NODES, rng)]
    return Points(frame(points.coordinates), feature_frame(points.features))


def surface_coherence(
    points: np.ndarray, features: np.ndarray, level: Level, rng: np.random.Generator, tissue: Points | None = None
) -> SurfaceCoherence:
    """Nyström's factor of τ·(geodesic kernel) + (1 − τ)·(Euclidean kernel), without its negative eigenvalues.

    The graph joins the points of `tissue`, or else `points` themselves.
    """
    sample = Points(points, features)
    tissue = sample if tissue is None else tissue
    nodes, first, rows = np.unique(tissue.coordinates, axis=0, return_index=True, return_inverse=True)
    rank = min(level.rank or len(nodes), len(nodes))
    n_neighbours = min((level.geodesic_neighbors or max(8, 4 * nodes.shape[1])) + 1, len(nodes))
    require_memory(
        len(nodes) * (32 * rank + 100 * n_neighbours),
        f"A geodesic kernel of rank {rank:,} on {len(nodes):,} points with {n_neighbours - 1:,} neighbours each",
        "Use a smaller rank or geodesic_neighbors, such as the defaults.",
    )
    augmented = _augmented(tissue[first], level)
    if tissue is not sample:
        rows = KDTree(augmented).query(_augmented(sample, level))[1]
    neighbours = _neighbours(augmented, n_neighbours, rng)
    landmarks, geodesics = _landmarks(_graph(nodes, neighbours), rank, level.smoothness)

    kernel = level.geodesic_weight * np.exp(-((geodesics.T / level.smoothness) ** 2) / 2)
    kernel += (1 - level.geodesic_weight) * gaussian_kernel(nodes, nodes[landmarks], level.smoothness)
    values, vectors = np.linalg.eigh(kernel[landmarks])
    kept = values > max(-values[0], 1e-8 * values[-1])  # smaller than the most negative one, an eigenvalue is noise
    kept[-1] = True
    factor = _smoothed(kernel @ (vectors[:, kept] / np.sqrt(values[kept])), nodes, neighbours)
    return SurfaceCoherence(factor[rows.ravel()], nodes, factor, neighbours, level.smoothness)


def _augmented(points: Points, level: Level) -> np.ndarray:
    """Coordinates beside weighted features."""
    if not (level.geodesic_feature_weight and points.features.shape[1]):
        return points.coordinates
    weight = level.geodesic_feature_weight / np.sqrt(points.features.shape[1])
    return np.hstack([points.coordinates, weight * points.features])


def _neighbours(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The `count` nearest to each point, itself included."""
    if len(points) <= _EXACT_SEARCH_UP_TO or points.shape[1] <= _TREE_DIMENSIONS:
        tree = KDTree(points, balanced_tree=False)
        ranks = np.arange(count) + 1
        return np.vstack(parallel_map(lambda rows: tree.query(points[rows], ranks)[1], chunks(len(points), 1024)))
    from pynndescent import NNDescent

    # One thread, because its answers vary with their number.
    index = NNDescent(points, n_neighbors=max(count, 15), random_state=int(rng.integers(2**31)), n_jobs=1)
    found = index.neighbor_graph[0][:, :count]
    return np.where(found < 0, np.arange(len(points))[:, None], found)


def _graph(nodes: np.ndarray, neighbours: np.ndarray) -> sp.csr_array:
    """Edges both ways between neighbours. They have their length in space, which noisy features do not inflate."""
    starts = np.repeat(np.arange(len(nodes), dtype=np.int32), neighbours.shape[1])
    ends = neighbours.ravel().astype(np.int32)
    lengths = np.linalg.norm(nodes[starts] - nodes[ends], axis=1)
    graph = sp.csr_array((lengths, (starts, ends)), shape=(len(nodes),) * 2)
    return graph.maximum(graph.T)


def _landmarks(graph: sp.csr_array, count: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that are far from each other through the graph, and the geodesic distances from each to all."""
    pieces = connected_components(graph, directed=False)[1]
    # Every large piece gets landmarks of its own, but crumbs do not use them all up.
    priority = np.sqrt(np.bincount(pieces)[pieces])
    landmarks = np.empty(count, int)
    geodesics = np.empty((count, len(pieces)))
    nearest = np.full(len(pieces), np.inf)
    for k in range(count):
        landmarks[k] = (np.minimum(nearest, 10 * width) * priority).argmax()
        geodesics[k] = dijkstra(graph, indices=landmarks[k])
        nearest = np.minimum(nearest, geodesics[k])
    return landmarks, geodesics


def _local_planes(nodes: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the neighbours' values that give their best plane's height at each node, and its slopes."""
    runs = nodes[neighbours] - nodes[:, None]
    centres = runs.mean(1, keepdims=True)
    runs -= centres
    moments = runs.mT @ runs
    # The ridge leaves no slope across a surface or a line, where the neighbours say nothing.
    ridge = 0.01 * np.trace(moments, axis1=1, axis2=2)[:, None, None] + 1e-300
    slopes = np.linalg.solve(moments + ridge * np.eye(nodes.shape[1]), runs.mT)
    return 1 / neighbours.shape[1] - (centres @ slopes)[:, 0], slopes


def _smoothed(values: np.ndarray, nodes: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Values without the ripple that zigzag paths put into geodesics, which would crease the field."""
    rows = np.arange(len(nodes) + 1) * neighbours.shape[1]
    smoother = sp.csr_array((_local_planes(nodes, neighbours)[0].ravel(), neighbours.ravel(), rows), (len(nodes),) * 2)
    for _ in range(3):
        values = smoother @ values
    return values
