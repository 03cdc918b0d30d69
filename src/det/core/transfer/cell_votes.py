"""Weigh the reference's cells for each query cell, by distance and by expression: to average values, or to match."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from det.core.geometry.spacing import neighbour_spacing
from det.core.runtime.jit import kernel
from det.core.runtime.parallel import chunks, parallel_map
from det.core.runtime.simd import LANES, exp2, load, maximum, splat, store
from det.core.runtime.simd import total as sum_of_lanes

from .cross_validation import N_NEAR, CrossValidation
from .measured import Measured, dense, neighbour_weights

# The widths in space that are tried, in spacings; the last leaves position out.
_WIDTHS = (0.25, 0.5, 1, 2, 4, 16, np.inf)
# What a log weight loses for each standard deviation of unlikeness; the first leaves expression out.
_SHARPNESSES = (0, 0.5, 1, 2, 4, 8)
# Of a cell's N_NEAR candidates, this many are found by expression. More of either kind impute real genes no better.
_N_ALIKE = 24
_N_SEARCHED = 10_000
_N_MATCH_CANDIDATES = 24
_LEAST_PROBABILITY = 0.01
# Cells that are searched by expression together, and that are weighed together, which must fit the cache.
_BATCH = 16_000
_PART = 2000
_FEW_COLUMNS = 8
# A cell gets no value where this many of the reference's nearest all lack it: the region was not measured.
_N_UNMEASURED = 16


def average(pair: CrossValidation, values: Measured, *, as_one: bool = False) -> np.ndarray:
    """For each query cell, a weighted mean of the reference's rows of `values`.

    Each column gets the bandwidths that predict it best in cross-validation; with `as_one`, all get the same.
    """
    reference = _Reference.from_pair(pair, pair.shuffled[-_N_SEARCHED:])
    if values.n_columns <= _FEW_COLUMNS:
        values = replace(values, filled=dense(values.filled))
    values = values[reference.cells]
    search = pair.search(_N_ALIKE, _N_SEARCHED, cosine=False) if pair.has_features else None
    n_near = N_NEAR if search is None else N_NEAR - _N_ALIKE

    def alike(features: np.ndarray, left_out: np.ndarray | None = None) -> np.ndarray:
        return np.empty((len(features), 0), np.intp) if search is None else search(features, left_out)

    settings = list(product(_WIDTHS, _SHARPNESSES if pair.has_features else [0]))
    n_held_out = int(np.clip(200_000 // values.n_columns, 500, len(pair.held_out) + 500))
    cells = pair.held_out[:n_held_out]
    points, left_out = pair.moved(cells, np.random.default_rng(0))
    features = pair.reference_features[cells]
    wanted = values[reference.places[cells]].with_nan()
    overall = values[reference.places[cells]].column_means()
    # The nearest cells and the most similar ones, so that either can decide alone.
    held_out = reference.candidates(points, features, pair.near(points, n_near, left_out), alike(features, left_out))
    is_known = ~np.isnan(wanted)

    def error(setting: tuple[float, float]) -> np.ndarray:
        predicted = held_out.mean(values, *setting)
        # Or a setting would gain by putting all weight on missing values.
        np.copyto(predicted, overall, where=np.isnan(predicted), casting="same_kind")
        return ((predicted - wanted) ** 2).sum(0, where=is_known)

    errors = np.array(parallel_map(error, settings))
    best = np.broadcast_to((errors.sum(1) if as_one else errors).argmin(0), values.n_columns)
    groups = {choice: np.flatnonzero(best == choice) for choice in np.unique(best)}
    blocks = {choice: values if len(groups) == 1 else values[:, columns] for choice, columns in groups.items()}
    result = np.empty((len(pair.query), values.n_columns), values.filled.dtype)

    def fill(batch: np.ndarray) -> None:
        features = pair.query_features[batch]
        similar = alike(features)

        def fill_part(part: slice) -> None:
            points = pair.query.points[batch[part]]
            near = pair.near(points, n_near)
            candidates = reference.candidates(points, features[part], near, similar[part])
            for choice, columns in groups.items():
                result[np.ix_(batch[part], columns)] = candidates.mean(blocks[choice], *settings[choice])
            if values.missing is not None:
                result[batch[part]] = _with_gaps(result[batch[part]], values, reference.places[near[:, :_N_UNMEASURED]])

        parallel_map(fill_part, chunks(len(batch), _PART))

    parallel_map(fill, pair.query.batches(batch_size(len(pair.query))))
    return result


def _with_gaps(means: np.ndarray, values: Measured, nearest: np.ndarray) -> np.ndarray:
    """NaN where the `nearest` cells all lack a value, and their plain mean where only the weighted ones did."""
    weights = neighbour_weights(np.full(nearest.shape, 1 / nearest.shape[1]), nearest, values.filled.shape[0])
    plain = values.weighted_sum(weights)
    return np.where(np.isnan(plain) | np.isnan(means), plain, means)


def match(pair: CrossValidation) -> sp.csr_array:
    """For each query cell (a row that sums to 1), the probability that each nearby reference cell is its match."""
    query = pair.query
    # A spot is matched by the cells all over its area.
    spot_radius = neighbour_spacing(query, 1, query.points[pair.sampled]) / 3
    width = max(pair.error, spot_radius, pair.spacing / 2) / pair.spacing
    count = int(np.clip(12 * width**2, _N_MATCH_CANDIDATES, 4 * N_NEAR))

    reference = _Reference.from_pair(pair, pair.shuffled[:0])

    def weigh(rows: np.ndarray) -> sp.csr_array:
        points = query.points[rows]
        candidates = reference.candidates(points, pair.query_features[rows], pair.near(points, count))
        weights = candidates.weights(width, 2, least=_LEAST_PROBABILITY, dtype=np.float32)
        weights.eliminate_zeros()
        return sp.csr_array((weights.data, reference.cells[weights.indices], weights.indptr), weights.shape)

    return sp.vstack(parallel_map(weigh, query.batches(_PART)), format="csr")[np.argsort(query.order)]


def batch_size(n_cells: int) -> int:
    """Large for many cells, so that each cluster of the search has many; small for few, to give every thread some."""
    return int(np.clip(n_cells // 16, _PART, _BATCH))


@dataclass(frozen=True, eq=False)
class _Reference:
    """The reference's `cells` in an order that suits the processor's cache, and each cell's place in it."""

    cells: np.ndarray
    places: np.ndarray
    points: np.ndarray
    features: np.ndarray
    spacing: float

    @classmethod
    def from_pair(cls, pair: CrossValidation, often_read: np.ndarray) -> "_Reference":
        """The cells that are `often_read` come first, and then the others with neighbours together."""
        order = pair.reference.order
        places = np.zeros(len(pair.reference), np.int32)
        places[often_read] = 1
        cells = np.concatenate([often_read, order[places[order] == 0]], dtype=np.int32)
        places[cells] = np.arange(len(cells))
        features = _in_lanes(pair.reference_features[cells[:0]], len(cells))

        def copy(rows: slice) -> None:
            own = pair.reference_features[cells[rows]]
            features[rows, : own.shape[1]] = own

        parallel_map(copy, chunks(len(cells), _BATCH))
        return cls(cells, places, pair.reference.points[cells] / pair.spacing, features, pair.spacing)

    def candidates(self, points: np.ndarray, features: np.ndarray, *found: np.ndarray) -> "_Candidates":
        """For each point with its features, the cells that some searches have `found`."""
        places = self.places[np.hstack(found)]
        places.sort(axis=1)
        distance, unlikeness = np.empty((2, *places.shape), np.float32)
        asked = np.ascontiguousarray(points / self.spacing, np.float64), _in_lanes(features, len(features))
        _measure(self.points, self.features, *asked, places, distance, unlikeness)
        return _Candidates(places, distance, unlikeness, len(self.cells))


def _in_lanes(features: np.ndarray, n_rows: int) -> np.ndarray:
    """`features`, with zeros up to `n_rows` and to whole vectors."""
    padded = np.zeros((n_rows, -(-features.shape[1] // LANES) * LANES), np.float32)
    padded[: len(features), : features.shape[1]] = features
    return padded


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The places of some of the reference's cells for each of some points, their squared distances and unlikeness."""

    cells: np.ndarray
    distance: np.ndarray
    unlikeness: np.ndarray
    n_reference: int

    def weights(self, width: float, sharpness: float, *, least: float = 1e-4, dtype: Any) -> sp.csr_array:
        """A row for each point that sums to 1, with zeros for the weights below `least` times its greatest."""
        weights = np.empty(self.cells.shape, np.float32)
        scratch = np.empty((self.cells.shape[1] // LANES + 2) * LANES, np.float32)
        slopes = np.log2(np.e) * np.array([0.5 / width**2, sharpness])
        _weigh(self.cells, self.distance, self.unlikeness, *np.array([*slopes, least], np.float32), scratch, weights)
        if dtype != np.float32:  # a value with a large offset needs a sum that is 1 to its own precision
            weights = weights / weights.sum(1, dtype, keepdims=True)
        return neighbour_weights(weights, self.cells, self.n_reference)

    def mean(self, values: Measured, width: float, sharpness: float) -> np.ndarray:
        """The weighted mean of the cells' rows of `values`."""
        weights = self.weights(width, sharpness, dtype=values.filled.dtype)
        if values.n_columns > _FEW_COLUMNS:
            weights.eliminate_zeros()
        return values.weighted_sum(weights)


@kernel
def _measure(
    reference_points: np.ndarray,
    reference_features: np.ndarray,
    points: np.ndarray,
    features: np.ndarray,
    cells: np.ndarray,
    distance: np.ndarray,
    unlikeness: np.ndarray,
) -> None:
    """Squared distances in space, and distances in expression in units of their spread among a point's cells."""
    n_cells = cells.shape[1]
    width = features.shape[1]
    for row in range(len(cells)):
        total = 0.0
        squares = 0.0
        most = 0.0
        for k in range(n_cells):
            cell = cells[row, k]
            apart = 0.0
            sums = splat(np.float32(0))
            for d in range(points.shape[1]):
                apart += (reference_points[np.uintp(cell), d] - points[row, d]) ** 2
            for d in range(0, width, LANES):
                difference = load(reference_features, cell * width + d) - load(features, row * width + d)
                sums = sums + difference * difference
            distance[row, k], unlikeness[row, k] = apart, sum_of_lanes(sums)
        for k in range(n_cells):
            unlikeness[row, k] = np.sqrt(unlikeness[row, k])
        for k in range(n_cells):
            value = np.float64(unlikeness[row, k])
            total = total + value
            squares = squares + value * value
            most = most if most > value else value
        variance = squares / n_cells - (total / n_cells) ** 2
        floor = (1e-4 * most + 1e-19) ** 2
        scale = np.float32(1 / np.sqrt(variance if variance > floor else floor))
        for k in range(n_cells):
            unlikeness[row, k] *= scale


@kernel
def _weigh(
    cells: np.ndarray,
    distance: np.ndarray,
    unlikeness: np.ndarray,
    per_distance: np.float32,
    per_unlikeness: np.float32,
    least: np.float32,
    scratch: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Each weight is 2 to the power of minus its cost. A cell that is both near and similar gets one vote."""
    n_cells = cells.shape[1]
    n_lanes = len(scratch) - LANES
    none = np.float32(-np.inf)
    for row in range(len(cells)):
        for k in range(n_cells, n_lanes):
            scratch[k] = none
        for k in range(n_cells):
            scratch[k] = -per_distance * distance[row, k] - per_unlikeness * unlikeness[row, k]
        for k in range(n_cells - 1):
            scratch[k] = none if cells[row, k] == cells[row, k + 1] else scratch[k]
        highest = splat(none)
        for k in range(0, n_lanes, LANES):
            highest = maximum(highest, load(scratch, k))
        store(scratch, n_lanes, highest)
        top = none
        total = np.float32(0)
        for k in range(n_lanes, len(scratch)):
            top = top if top > scratch[k] else scratch[k]
        for k in range(0, n_lanes, LANES):
            store(scratch, k, exp2(load(scratch, k) - splat(top)))
        for k in range(n_cells):
            scratch[k] = scratch[k] if scratch[k] >= least else np.float32(0)
            total += scratch[k]
        for k in range(n_cells):
            weights[row, k] = scratch[k] / total
