"""Find the reference's cells whose expression is most like each query cell's, among a sample of them."""

import numpy as np

from det.core.geometry.neighbours import smallest
from det.core.runtime.parallel import chunks

# With more pairs of cells to compare than this, a query is compared only with the shortlist of its cluster.
_MOST_PAIRS = 500_000_000
_N_CLUSTERS = 128
_SHORTLIST = 384
_UNLIKE = 1e36


class ExpressionSearch:
    """A search for the `count` most similar of the reference's cells `searched`, whose features are `cells`.

    `n_queries` is the number of cells that will be looked up. For many, the search is an inverted file: exact
    within a shortlist of the cells nearest to the centre of the query's cluster. Cross-validation uses the same
    search, so its weights and confidences allow for what is missed.
    """

    def __init__(self, cells: np.ndarray, searched: np.ndarray, count: int, *, cosine: bool, n_queries: int) -> None:
        self._count = max(1, min(count, len(searched) // 10))
        if cosine:
            cells = unit_rows(cells)
        table = _table(cells, cosine)
        self._centres: np.ndarray | None = None
        self._shortlists = searched[None]
        self._tables = table[None]
        if n_queries * len(searched) > _MOST_PAIRS and len(searched) > 2 * _SHORTLIST:
            centres = _cluster(cells, cosine)
            self._centres = _table(centres, cosine)
            nearest = np.argpartition(_with_ones(centres) @ table, _SHORTLIST, axis=1)[:, :_SHORTLIST]
            self._shortlists = searched[nearest]
            self._tables = np.array([table[:, own] for own in nearest])

    def __call__(self, queries: np.ndarray, left_out: np.ndarray | None = None) -> np.ndarray:
        """The cells found for each row of features, in no order. `left_out` is a cell that each row must not find."""
        queries, found = _with_ones(queries), np.empty((len(queries), self._count), np.intp)
        if self._centres is None:
            groups = [(0, np.arange(rows.start, rows.stop)) for rows in chunks(len(queries), 128)]
        else:
            clusters = (queries @ self._centres).argmin(1).astype(np.int16)
            groups = list(enumerate(np.split(clusters.argsort(kind="stable"), np.bincount(clusters).cumsum()[:-1])))
        for cluster, members in groups:
            for part in chunks(len(members), 1024):
                rows = members[part]
                shortlist = self._shortlists[cluster]
                unlike = queries[rows] @ self._tables[cluster]
                if left_out is not None:
                    unlike[shortlist == left_out[rows, None]] = _UNLIKE
                found[rows] = shortlist[smallest(unlike, self._count)]
        return found


def unit_rows(features: np.ndarray) -> np.ndarray:
    """Each row at length 1, unless it is zero."""
    return features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-15)


def _table(cells: np.ndarray, cosine: bool) -> np.ndarray:
    """A column for each cell, whose product with `[features, 1]` orders the cells by their unlikeness to those."""
    offsets = np.zeros(len(cells)) if cosine else (cells**2).sum(1) / 2
    return np.ascontiguousarray(np.vstack([-cells.T, offsets]), np.float32)


def _with_ones(features: np.ndarray) -> np.ndarray:
    return np.concatenate([features, np.ones((len(features), 1), np.float32)], axis=1, dtype=np.float32)


def _cluster(cells: np.ndarray, cosine: bool) -> np.ndarray:
    """A few steps of k-means. scikit-learn's would start threads of its own, whose number changes its sums."""
    centres = cells[:_N_CLUSTERS].copy()
    queries = _with_ones(cells)
    for _ in range(4):
        members = np.eye(_N_CLUSTERS, dtype=np.float32)[(queries @ _table(centres, cosine)).argmin(1)]
        centres = (members.T @ cells + centres) / (members.sum(0)[:, None] + 1)
        if cosine:
            centres = unit_rows(centres)
    return centres
