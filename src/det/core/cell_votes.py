"""Weigh the giver's cells for each receiving cell, by distance and by expression: to average values, or to match."""

from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .pairing import N_NEAR, Pairing
from .parallel import parallel_map

# The widths in space that are tried, in spacings; the last leaves position out.
_WIDTHS = (0.25, 0.5, 1, 2, 4, 16, np.inf)
# What a log weight loses for each standard deviation of unlikeness; the first leaves expression out.
_SHARPNESSES = (0, 0.5, 1, 2, 4, 8)
_N_ALIKE, _N_SEARCHED = 30, 10_000
_N_MATCH_CANDIDATES = 24
_LEAST_PROBABILITY = 0.01

Values: TypeAlias = np.ndarray | sp.csr_array


def average(pairing: Pairing, values: Values, *, as_one: bool = False) -> np.ndarray:
    """For each receiving cell, a weighted mean of the giver's rows of `values`, which are finite.

    Each column gets the bandwidths that predict it best in the rehearsal; with `as_one`, all get the same.
    """
    alike = pairing.likeness(_N_ALIKE, _N_SEARCHED, cosine=False)

    def gather(points: np.ndarray, features: np.ndarray, left_out: np.ndarray | None = None) -> _Candidates:
        """The nearest cells and the most similar ones, so that either can decide alone."""
        cells = pairing.near(points, N_NEAR, left_out)
        if pairing.has_features:
            cells = np.sort(np.hstack([cells, alike(features, left_out)]), axis=1)
        candidates = _Candidates.of(pairing, cells, points, features)
        candidates.unlikeness[:, 1:][cells[:, 1:] == cells[:, :-1]] = np.nan  # both near and similar: one vote
        return candidates

    settings = list(product(_WIDTHS, _SHARPNESSES)) if pairing.has_features else [(width, 0.0) for width in _WIDTHS]
    n_rehearsed = int(np.clip(200_000 // values.shape[1], 500, len(pairing.rehearsed) + 500))
    cells, left_out = pairing.rehearsed[:n_rehearsed], pairing.left_out[:n_rehearsed]
    rehearsal = gather(pairing.rehearsed_at[:n_rehearsed], pairing.giver_features[cells], left_out)
    wanted = _dense(values[cells])
    errors = np.array(
        parallel_map(lambda setting: ((_dense(rehearsal.weights(*setting) @ values) - wanted) ** 2).sum(0), settings)
    )
    best = np.broadcast_to((errors.sum(1) if as_one else errors).argmin(0), values.shape[1])
    groups = {choice: np.flatnonzero(best == choice) for choice in np.unique(best)}
    blocks = {choice: values if len(groups) == 1 else values[:, columns] for choice, columns in groups.items()}
    result = np.empty((pairing.receiver.n, values.shape[1]), values.dtype)

    def fill(rows: np.ndarray) -> None:
        candidates = gather(pairing.receiver.data[rows], pairing.receiver_features[rows])
        for choice, columns in groups.items():
            weights = candidates.weights(*settings[choice], dtype=values.dtype)
            result[np.ix_(rows, columns)] = _dense(weights @ blocks[choice])

    parallel_map(fill, pairing.batches(500))
    return result


def match(pairing: Pairing) -> sp.csr_array:
    """For each receiving cell (a row that sums to 1), the probability that each nearby giving cell is its match."""
    receiver = pairing.receiver
    # A spot is matched by the cells all over its area.
    footprint = np.median(receiver.query(receiver.data[pairing.sampled], [min(2, receiver.n)])[0]) / 3
    width = max(pairing.error, footprint, pairing.spacing / 2) / pairing.spacing
    count = int(np.clip(12 * width**2, _N_MATCH_CANDIDATES, 4 * N_NEAR))

    def weigh(rows: np.ndarray) -> sp.csr_array:
        points, features = receiver.data[rows], pairing.receiver_features[rows]
        candidates = _Candidates.of(pairing, pairing.near(points, count), points, features)
        return candidates.weights(width, 2, least=_LEAST_PROBABILITY, dtype=np.float32)

    batches = pairing.batches(500)
    return sp.vstack(parallel_map(weigh, batches), format="csr")[np.argsort(np.concatenate(batches))]


@dataclass(frozen=True, eq=False)
class _Candidates:
    """Some of the giver's cells for each of some points, with their squared distances and their unlikeness."""

    cells: np.ndarray
    distance: np.ndarray
    unlikeness: np.ndarray
    n_givers: int

    @classmethod
    def of(cls, pairing: Pairing, cells: np.ndarray, points: np.ndarray, features: np.ndarray) -> "_Candidates":
        distance = (((pairing.giver.data[cells] - points[:, None]) / pairing.spacing) ** 2).sum(2)
        difference = pairing.giver_features[cells]
        difference -= features[:, None]
        unlikeness = np.sqrt(np.einsum("ijk,ijk->ij", difference, difference))
        unlikeness /= np.maximum(unlikeness.std(1, keepdims=True), 1e-4 * unlikeness.max(1, keepdims=True) + 1e-20)
        return cls(cells, distance, unlikeness, pairing.giver.n)

    def weights(self, width: float, sharpness: float, *, least: float = 1e-4, dtype: Any = np.float64) -> sp.csr_array:
        """A row for each point that sums to 1, without the weights below `least` times its greatest."""
        cost = self.distance / (2 * width**2) + sharpness * self.unlikeness
        weights = np.exp(np.nanmin(cost, axis=1, keepdims=True) - cost)
        kept = weights >= least
        weights /= weights.sum(1, keepdims=True, where=kept)
        starts = np.append(0, kept.sum(1).cumsum())
        entries = weights[kept].astype(dtype), self.cells[kept].astype(np.int32), starts.astype(np.int32)
        return sp.csr_array(entries, shape=(len(cost), self.n_givers))


def _dense(values: Values) -> np.ndarray:
    return values.toarray() if isinstance(values, sp.sparray) else values
