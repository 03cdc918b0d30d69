"""Two aligned slices as reference and query, and cross-validation of the transfer on the reference alone.

A slice is perfectly aligned with itself, so leaving its cells out one by one would flatter position.
Each held-out cell is therefore first moved, by an error that is read from the real pair.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from det.core.geometry.neighbours import Neighbours
from det.core.geometry.spacing import neighbour_distances
from det.core.runtime.parallel import parallel_map

from .expression_search import ExpressionSearch
from .resolution import points_per_spot

N_NEAR = 64
_N_HELD_OUT = 3000
# The registration errors that are tried, in spacings.
_ERRORS = np.array([0, 0.5, 1, 2, 4, 8, 16, 32, 64])
# Slices also disagree by biology. Simulating the whole error blurs the borders of layers on real pairs.
SIMULATED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class CentredScores:
    """Some `rows` of a slice's scores, less their `centre`. They are worked out as they are read, to save a copy."""

    table: np.ndarray
    rows: np.ndarray
    centre: np.ndarray

    @classmethod
    def from_table(cls, table: np.ndarray | None, mask: np.ndarray) -> "CentredScores":
        """The scores of the cells in `mask`; with no table, no columns."""
        table = np.empty((len(mask), 0), np.float32) if table is None else np.require(table, np.float32, ["C", "W"])
        return cls(table, np.flatnonzero(mask), np.zeros(table.shape[1], np.float32))

    def __getitem__(self, cells: np.ndarray) -> np.ndarray:
        found = self.table.take(self.rows[cells], axis=0)
        found -= self.centre
        return found

    def centred_on(self, cells: np.ndarray) -> "CentredScores":
        """Less the mean of these cells."""
        return replace(self, centre=self.centre + self[cells.ravel()].mean(0, np.float64).astype(np.float32))


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """A reference and a query, with the reference's cells on which a transfer between them is tuned.

    Attributes
    ----------
    reference, query
        The cells' positions, in one frame.
    reference_features, query_features
        Their features, less what differs between the slices as a whole. With no features, no columns.
    spacing
        The typical distance from a reference cell to its fourth neighbour.
    error
        How far, along each axis, cells lie from where they belong, if that is why the slices disagree.
    twin_share
        How often the slices hold the very same cell.
    held_out
        The reference's cells that stand in for the query's.
    sampled
        Some of the query's cells in the overlap, at random.
    shuffled
        All the reference's cells, at random.
    """

    reference: Neighbours
    query: Neighbours
    reference_features: CentredScores
    query_features: CentredScores
    spacing: float
    error: float
    twin_share: float
    held_out: np.ndarray
    sampled: np.ndarray
    shuffled: np.ndarray

    @classmethod
    def from_cells(
        cls,
        reference_points: np.ndarray,
        query_points: np.ndarray,
        reference_features: CentredScores,
        query_features: CentredScores,
        inside: np.ndarray | None = None,
    ) -> "CrossValidation":
        """Study a pair of finite points in one frame, on the query's rows `inside` the overlap (by default all)."""
        rng = np.random.default_rng(0)
        n_queries = len(query_points)
        reference, query = parallel_map(
            lambda points: Neighbours(points, n_queries=n_queries), [reference_points, query_points]
        )
        shuffled = rng.permutation(len(reference))
        held_out = shuffled[:_N_HELD_OUT]
        sampled = rng.permutation(n_queries if inside is None else inside)[:_N_HELD_OUT]
        spacing = _spacing(reference, held_out)
        n_dims = reference_points.shape[1]

        error = spacing
        twins = 0.0
        if not reference_features.table.size or min(len(reference), n_queries) < 10:
            known, asked = (CentredScores.from_table(None, np.ones(len(own), bool)) for own in (reference, query))
        else:
            across = _nearest(reference, query_points[sampled], 4)
            known = reference_features.centred_on(across)
            asked = query_features.centred_on(sampled)
            within = _nearest(query, query_points[sampled], 4, sampled)
            # The reference is judged where the query lies, since tissues differ in how far their patterns reach.
            beneath = across[:, 0]
            moves = spacing * rng.normal(size=(len(beneath), n_dims))
            moved = parallel_map(
                lambda size: _nearest(reference, reference_points[beneath] + size * moves, 4, beneath), _ERRORS
            )
            error = spacing * _error_that_explains(
                _covariance(asked[sampled], known[across]),
                _covariance(asked[sampled], asked[within]),
                np.array([_covariance(known[beneath], known[cells]) for cells in moved]),
            )
            twins = _twin_share(asked[sampled], asked[within[:, 0]], known[beneath], known[moved[0][:, 0]])

        return cls(reference, query, known, asked, spacing, error, twins, held_out, sampled, shuffled)

    @property
    def has_features(self) -> bool:
        """Whether expression can have any weight."""
        return self.reference_features.table.size > 0

    @cached_property
    def cells_per_spot(self) -> int:
        """How many of the reference's cells make one of the query's spots; 1 if it has cells, however sparse."""
        return int(min(points_per_spot(self.query, self.reference), N_NEAR))

    def moved(
        self, cells: np.ndarray, rng: np.random.Generator, share: float = SIMULATED_SHARE
    ) -> tuple[np.ndarray, np.ndarray]:
        """Held-out `cells` moved by a `share` of the error, and what each must not see: itself, or -1 for a twin."""
        points = self.reference.points[cells]
        steps = share * self.error * rng.normal(size=points.shape)
        is_twin = rng.random(len(cells)) < self.twin_share
        return points + np.where(is_twin[:, None], 0, steps), np.where(is_twin, -1, cells)

    def near(self, points: np.ndarray, count: int, left_out: np.ndarray | None = None) -> np.ndarray:
        """The reference's cells nearest to each point, nearest first."""
        return _nearest(self.reference, points, count, left_out)

    def search(self, count: int, n_searched: int, *, cosine: bool) -> ExpressionSearch:
        """A search by expression, among a sample of the reference's cells."""
        searched = self.shuffled[-n_searched:]
        return ExpressionSearch(
            self.reference_features[searched], searched, count, cosine=cosine, n_queries=len(self.query)
        )


def _nearest(cells: Neighbours, points: np.ndarray, count: int, left_out: np.ndarray | None = None) -> np.ndarray:
    if left_out is None or len(cells) == 1:
        return cells.query(points, count)[1]
    found = _nearest(cells, points, count + 1)
    return np.take_along_axis(found, np.argsort(found == left_out[:, None], axis=1, kind="stable")[:, :-1], 1)


def _spacing(cells: Neighbours, sample: np.ndarray) -> float:
    distances = neighbour_distances(cells, 4, cells.points[sample])[:, -1]
    if (distances > 0).any():
        return float(np.median(distances[distances > 0]))
    return float(np.linalg.norm(np.ptp(cells.points, axis=0)) / len(cells) ** (1 / cells.points.shape[1])) or 1.0


def _covariance(cells: np.ndarray, neighbours: np.ndarray) -> float:
    """Of cells' features with the mean of their neighbours'. Noise, being each cell's own, drops out."""
    return float(((cells - cells.mean(0)) * neighbours.mean(1)).sum(1, np.float64).mean())


def _error_that_explains(across: float, within_query: float, within_reference: np.ndarray) -> float:
    """The error at which the reference agrees with itself as little as the two slices agree with each other."""
    if min(within_query, within_reference[0]) <= 0:
        return 1.0  # expression has no spatial pattern to judge by
    agreement = across / np.sqrt(within_query * within_reference[0])
    return float(np.interp(-agreement, np.maximum.accumulate(-within_reference / within_reference[0]), _ERRORS))


def _twin_share(cells: np.ndarray, neighbours: np.ndarray, beneath: np.ndarray, beside: np.ndarray) -> float:
    """How often a cell is more like the one beneath it than like that one's neighbour, beyond what chance gives."""
    own, other = (np.linalg.norm(cells - cell, axis=1) for cell in (beneath, beside))
    closest = (own < other) & (own < np.linalg.norm(cells - neighbours, axis=1))
    # Up to half is no evidence: on a lattice, the spot beneath is nearer than any neighbour.
    return float(np.clip((closest.mean() - 0.5) / 0.4, 0, 1))
