"""Two aligned slices as giver and receiver, and a rehearsal of the transfer on the giver alone.

A slice is perfectly aligned with itself, so leaving its cells out one by one would flatter position.
In the rehearsal each left-out cell is first moved, by an error that is read from the real pair.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .parallel import chunks, parallel_map

N_NEAR = 64
_N_REHEARSED = 3000
_GROUP = 16
_UNLIKE = 1e36
# The registration errors that are tried, in spacings.
_ERRORS = np.array([0, 0.5, 1, 2, 4, 8, 16, 32, 64])
# Slices also disagree by biology. Rehearsing the whole error blurs the borders of layers on real pairs.
_REHEARSED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Pairing:
    """What every kind of transfer needs to know of a pair.

    Attributes
    ----------
    giver, receiver
        The cells' positions, in one frame.
    giver_features, receiver_features
        Their features, less what differs between the slices as a whole. With no features, no columns.
    spacing
        The typical distance from a giving cell to its fourth neighbour.
    error
        How far, along each axis, cells lie from where they belong, if that is why the slices disagree.
    rehearsed, rehearsed_at
        The giver's cells that stand in for the receiver's, and where they stand.
    left_out
        The cell that each of them must not see: itself, or -1 as often as the slices hold the same cells.
    sampled
        Some of the receiver's cells in the overlap, at random.
    shuffled
        All the giver's cells, at random.
    """

    giver: KDTree
    receiver: KDTree
    giver_features: np.ndarray
    receiver_features: np.ndarray
    spacing: float
    error: float
    rehearsed: np.ndarray
    rehearsed_at: np.ndarray
    left_out: np.ndarray
    sampled: np.ndarray
    shuffled: np.ndarray

    @property
    def has_features(self) -> bool:
        """Whether expression can have a say."""
        return self.giver_features.shape[1] > 0

    def near(self, points: np.ndarray, count: int, left_out: np.ndarray | None = None) -> np.ndarray:
        """The giver's cells nearest to each point, nearest first."""
        return _nearest(self.giver, points, count, left_out)

    def likeness(self, count: int, n_searched: int, *, cosine: bool) -> Callable[..., np.ndarray]:
        """A search for the `count` cells most like each row of features, in no order, among a sample of the giver's.

        The search takes the features, and optionally a cell for each row that it must not find.
        """
        searched = self.shuffled[-n_searched:]
        count = max(1, min(count, len(searched) // 10))
        features = self.giver_features[searched]
        norms = np.maximum(np.linalg.norm(features, axis=1), 1e-15)
        # Unlikeness is one product with [features, 1]. Padding, which is like nothing, fills the last group.
        table = np.zeros((features.shape[1] + 1, -(-len(searched) // _GROUP) * _GROUP), np.float32)
        table[:-1, : len(searched)] = -features.T / (norms if cosine else 1)
        table[-1] = _UNLIKE
        table[-1, : len(searched)] = 0 if cosine else norms**2 / 2
        order = np.argsort(searched)

        def search(queries: np.ndarray, left_out: np.ndarray | None = None) -> np.ndarray:
            found = np.empty((len(queries), count), np.intp)
            for rows in chunks(len(queries), 128):
                unlike = np.pad(queries[rows], [(0, 0), (0, 1)], constant_values=1) @ table
                if left_out is not None:
                    column = order[np.searchsorted(searched, left_out[rows], sorter=order) % len(order)]
                    is_there = searched[column] == left_out[rows]
                    unlike[is_there, column[is_there]] = _UNLIKE
                found[rows] = _smallest(unlike, count)
            return searched[found]

        return search

    def batches(self, size: int) -> list[np.ndarray]:
        """The receiver's cells, in groups that lie together."""
        return [self.receiver.indices[rows] for rows in chunks(self.receiver.n, size)]


def pair_up(
    giver: np.ndarray,
    receiver: np.ndarray,
    giver_features: np.ndarray | None,
    receiver_features: np.ndarray | None,
    inside: np.ndarray | None = None,
) -> Pairing:
    """Study a pair of finite points in one frame, on the receiver's rows `inside` the overlap (by default all)."""
    rng = np.random.default_rng(0)
    giving, receiving = parallel_map(lambda points: KDTree(points, balanced_tree=False), [giver, receiver])
    shuffled = rng.permutation(giving.n)
    rehearsed, sampled = (
        shuffled[:_N_REHEARSED],
        rng.permutation(receiving.n if inside is None else inside)[:_N_REHEARSED],
    )
    spacing = _spacing(giving, rehearsed)
    steps = rng.normal(size=(len(rehearsed), giving.m))

    error, twins = spacing, 0.0
    if giver_features is None or receiver_features is None or min(giving.n, receiving.n) < 10:
        given, received = np.empty((giving.n, 0), np.float32), np.empty((receiving.n, 0), np.float32)
    else:
        across = _nearest(giving, receiver[sampled], 4)
        given = np.subtract(giver_features, giver_features[across].mean((0, 1), np.float64), dtype=np.float32)
        received = np.subtract(receiver_features, receiver_features[sampled].mean(0, np.float64), dtype=np.float32)
        within = _nearest(receiving, receiver[sampled], 4, sampled)
        # The giver is judged where the receiver lies, since tissues differ in how far their patterns reach.
        beneath = across[:, 0]
        moves = spacing * rng.normal(size=(len(beneath), giving.m))
        moved = parallel_map(lambda size: _nearest(giving, giver[beneath] + size * moves, 4, beneath), _ERRORS)
        error = spacing * _error_that_explains(
            _covariance(received[sampled], given[across]),
            _covariance(received[sampled], received[within]),
            np.array([_covariance(given[beneath], given[cells]) for cells in moved]),
        )
        twins = _twin_share(received[sampled], received[within[:, 0]], given[beneath], given[moved[0][:, 0]])

    is_twin = rng.random(len(rehearsed)) < twins
    rehearsed_at = giver[rehearsed] + np.where(is_twin[:, None], 0, _REHEARSED_SHARE * error * steps)
    left_out = np.where(is_twin, -1, rehearsed)
    return Pairing(
        giving, receiving, given, received, spacing, error, rehearsed, rehearsed_at, left_out, sampled, shuffled
    )


def _nearest(tree: KDTree, points: np.ndarray, count: int, left_out: np.ndarray | None = None) -> np.ndarray:
    if left_out is None or tree.n == 1:
        return tree.query(points, range(1, min(count, tree.n) + 1))[1]
    found = _nearest(tree, points, count + 1)
    return np.take_along_axis(found, np.argsort(found == left_out[:, None], axis=1, kind="stable")[:, :-1], 1)


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's least values. They lie in the groups of least minimum, so only those are sorted."""
    n_groups = values.shape[1] // _GROUP
    if n_groups <= 2 * count:
        return np.argpartition(values, count - 1, axis=1)[:, :count]
    groups = np.argpartition(values.reshape(len(values), _GROUP, n_groups).min(1), count - 1, axis=1)[:, :count]
    columns = (groups[:, None] + n_groups * np.arange(_GROUP)[:, None]).reshape(len(values), -1)
    best = np.argpartition(np.take_along_axis(values, columns, 1), count - 1, axis=1)[:, :count]
    return np.take_along_axis(columns, best, 1)


def _spacing(tree: KDTree, cells: np.ndarray) -> float:
    distances = tree.query(tree.data[cells], [min(5, tree.n)])[0]
    if (distances > 0).any():
        return float(np.median(distances[distances > 0]))
    return float(np.linalg.norm(tree.maxes - tree.mins) / tree.n ** (1 / tree.m)) or 1.0


def _covariance(cells: np.ndarray, neighbours: np.ndarray) -> float:
    """Of cells' features with the mean of their neighbours'. Noise, being each cell's own, drops out."""
    return float(((cells - cells.mean(0)) * neighbours.mean(1)).sum(1, np.float64).mean())


def _error_that_explains(across: float, within_receiver: float, within_giver: np.ndarray) -> float:
    """The error at which the giver agrees with itself as little as the two slices agree with each other."""
    if min(within_receiver, within_giver[0]) <= 0:
        return 1.0  # expression has no spatial pattern to judge by
    agreement = across / np.sqrt(within_receiver * within_giver[0])
    return float(np.interp(-agreement, np.maximum.accumulate(-within_giver / within_giver[0]), _ERRORS))


def _twin_share(cells: np.ndarray, neighbours: np.ndarray, beneath: np.ndarray, beside: np.ndarray) -> float:
    """How often a cell is more like the one beneath it than like that one's neighbour, beyond what chance gives."""
    own, other = (np.linalg.norm(cells - cell, axis=1) for cell in (beneath, beside))
    closest = (own < other) & (own < np.linalg.norm(cells - neighbours, axis=1))
    # Up to half is no evidence: on a lattice, the spot beneath is nearer than any neighbour.
    return float(np.clip((closest.mean() - 0.5) / 0.4, 0, 1))
