"""Scores of how two slices' labels lie on each other. One that is undefined, as with no common label, is NaN."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from det.core.checks import check_count, check_number

from ._points import check_lengths, distances, for_each_cell, in_one_frame, neighbours, occupied_bins, set_jaccard

BOUNDARY_NEIGHBORS = 6


class LabelledPair:
    """Two labelled slices in one frame. Scores share their searches through it."""

    def __init__(
        self,
        aligned: ArrayLike,
        target: ArrayLike,
        source_labels: ArrayLike,
        target_labels: ArrayLike,
        n_neighbors: int = BOUNDARY_NEIGHBORS,
    ) -> None:
        check_count("n_neighbors", n_neighbors)
        self.points, self.n_neighbors = in_one_frame(aligned, target), n_neighbors
        labels = [np.asarray(own, dtype=object) for own in (source_labels, target_labels)]
        check_lengths("source_labels", labels[0], "aligned", self.points[0])
        check_lengths("target_labels", labels[1], "target", self.points[1])
        self.codes = np.split(pd.factorize(np.concatenate(labels))[0], [len(labels[0])])
        self.common = np.intersect1d(self.codes[0][self.codes[0] >= 0], self.codes[1])

    def accuracy(self, common: bool) -> float:
        """See :func:`label_accuracy`."""
        given, wanted = self._transferred(common)
        return _mean(given == wanted)

    def macro_f1(self, common: bool) -> float:
        """See :func:`label_macro_f1`."""
        given, wanted = self._transferred(common)
        size = max(codes.max() for codes in self.codes) + 1
        n_right, n_given, n_wanted = (np.bincount(c, minlength=size) for c in (given[given == wanted], given, wanted))
        return _mean(2 * n_right[n_wanted > 0] / (n_given + n_wanted)[n_wanted > 0])

    def ari(self, common: bool) -> float:
        """See :func:`label_ari`."""
        from sklearn.metrics import adjusted_rand_score

        given, wanted = self._transferred(common)
        return float(adjusted_rand_score(wanted, given)) if len(given) else np.nan

    def boundary_f1(self, tolerance: float | None) -> float:
        """See :func:`boundary_f1`."""
        if tolerance is not None:
            check_number("tolerance", tolerance, above=0)
        if self._gaps is None:
            return 0.0 if any(boundary.any() for boundary in self._boundaries) else np.nan
        limit = max(map(self._radius, self._trees)) if tolerance is None else tolerance
        precision, recall = (_mean(gaps <= limit) for gaps in self._gaps)
        return 2 * precision * recall / (precision + recall) if precision else 0.0

    def boundary_jaccard(self, bins: int | None) -> float:
        """See :func:`boundary_jaccard`."""
        check_count("bins", bins, optional=True)
        source, target = occupied_bins(*self.points, bins)
        return set_jaccard(source[self._boundaries[0]], target[self._boundaries[1]])

    def boundary_chamfer(self) -> float:
        """See :func:`boundary_chamfer`."""
        return np.nan if self._gaps is None else _mean([gaps.mean() for gaps in self._gaps])

    def domain_chamfer(self) -> float:
        """See :func:`domain_chamfer`."""
        return _mean([gaps.mean() for source, target in self._domains for gaps in _gaps_between(source, target)])

    def centroid_error(self) -> float:
        """See :func:`centroid_error`."""
        return _mean([np.linalg.norm(source.mean(0) - target.mean(0)) for source, target in self._domains])

    def _transferred(self, common: bool) -> tuple[np.ndarray, np.ndarray]:
        """The labels that the scored target cells are given, and their own."""
        given, wanted = self._given, self.codes[1]
        scored = (given >= 0) & (np.isin(wanted, self.common) if common else wanted >= 0)
        return given[scored], wanted[scored]

    def _radius(self, tree: cKDTree) -> float:
        """The median radius of a neighbourhood."""
        return float(np.median(tree.query(tree.data[:: 1 + tree.n // 20_000], [min(self.n_neighbors + 1, tree.n)])[0]))

    @cached_property
    def _trees(self) -> list[cKDTree]:
        return [cKDTree(points) for points in self.points]

    @cached_property
    def _given(self) -> np.ndarray:
        source, target = self._trees
        return self.codes[0][for_each_cell(target, lambda rows: source.query(target.data[rows])[1])]

    @cached_property
    def _boundaries(self) -> list[np.ndarray]:
        """For each slice, a mask of the cells of a common label that have a neighbour of another."""

        def boundary(tree: cKDTree, codes: np.ndarray) -> np.ndarray:
            shared = np.isin(codes, self.common)

            def is_boundary(rows: np.ndarray) -> np.ndarray:
                near = neighbours(tree, tree.data[rows], self.n_neighbors + 1)  # with the cell itself
                return shared[rows] & (shared[near] & (codes[near] != codes[rows, None])).any(1)

            return for_each_cell(tree, is_boundary)

        return list(map(boundary, self._trees, self.codes))

    @cached_property
    def _gaps(self) -> list[np.ndarray] | None:
        source, target = (points[mask] for points, mask in zip(self.points, self._boundaries, strict=True))
        return _gaps_between(source, target) if len(source) and len(target) else None

    @cached_property
    def _domains(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each common label's points in the source and in the target."""
        source, target = (pd.Series(codes).groupby(codes).indices for codes in self.codes)
        return [(self.points[0][source[code]], self.points[1][target[code]]) for code in self.common]


def _gaps_between(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    one, other = cKDTree(first), cKDTree(second)
    return [distances(one, other), distances(other, one)]


def _mean(values: ArrayLike) -> float:
    array = np.asarray(values)
    return float(array.mean()) if array.size else np.nan
