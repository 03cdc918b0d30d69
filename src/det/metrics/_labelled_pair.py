"""Scores of how two slices' labels lie on each other. One that is undefined, as with no common label, is NaN."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from det.core.geometry.neighbours import Neighbours
from det.core.geometry.spacing import neighbour_spacing
from det.core.runtime.checks import check_count, check_number
from det.core.runtime.parallel import parallel_map

from ._points import check_lengths, in_one_frame, occupied_bins, sampling_step, searchable, set_jaccard

BOUNDARY_NEIGHBORS = 6
_LEAST_SAMPLED = 10_000


class LabelledPair:
    """Two labelled slices in one frame. Scores share their searches through it."""

    def __init__(
        self,
        aligned: ArrayLike,
        target: ArrayLike,
        source_labels: ArrayLike,
        target_labels: ArrayLike,
        n_neighbors: int = BOUNDARY_NEIGHBORS,
        trees: list[Neighbours] | None = None,
    ) -> None:
        check_count("n_neighbors", n_neighbors)
        self.points = in_one_frame(aligned, target)
        self.n_neighbors = n_neighbors
        labels = [np.asarray(own, dtype=None if _is_numbers(own) else object) for own in (source_labels, target_labels)]
        check_lengths("source_labels", labels[0], "aligned", self.points[0])
        check_lengths("target_labels", labels[1], "target", self.points[1])
        self.codes = np.split(pd.factorize(np.concatenate(labels))[0], [len(labels[0])])
        in_source, in_target = (np.flatnonzero(np.bincount(own + 1)[1:]) for own in self.codes)
        self.common = np.intersect1d(in_source, in_target)
        self._given_trees = trees
        self.scored = [np.ones(len(own), bool) for own in self.codes]

    def within(self, masks: Sequence[np.ndarray]) -> "LabelledPair":
        """The pair with only these cells of each slice scored. Their neighbours are still sought among all."""
        part = copy(self)
        part.scored = list(masks)
        return part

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
        given, wanted = self._transferred(common)
        return _adjusted_rand(given, wanted) if len(given) else np.nan

    def boundary_f1(self, tolerance: float | None) -> float:
        """See :func:`boundary_f1`."""
        if tolerance is not None:
            check_number("tolerance", tolerance, above=0)
        if (both_gaps := self._scored_gaps()) is None:
            return 0.0 if any(boundary.any() for boundary in self._scored_boundaries()) else np.nan
        limit = self._radius if tolerance is None else tolerance
        precision, recall = (_mean(gaps <= limit) for gaps in both_gaps)
        return 2 * precision * recall / (precision + recall) if precision else 0.0

    def boundary_jaccard(self, bins: int | None) -> float:
        """See :func:`boundary_jaccard`."""
        check_count("bins", bins, optional=True)
        occupied = self._occupied if bins is None else occupied_bins(*self.points, bins)
        sides = zip(occupied, self._scored_boundaries(), strict=True)
        return set_jaccard(*(own[boundary] for own, boundary in sides))

    def boundary_chamfer(self) -> float:
        """See :func:`boundary_chamfer`."""
        return _mean([gaps.mean() for gaps in self._scored_gaps() or ()])

    def domain_chamfer(self) -> float:
        """See :func:`domain_chamfer`."""
        return _mean(np.add(*self._by_label(self._domain_gaps)) / 2)

    def centroid_error(self) -> float:
        """See :func:`centroid_error`."""
        axes = zip(*(points.T for points in self.points), strict=True)
        offsets = np.array([np.subtract(*self._by_label(columns)) for columns in axes])
        return _mean(np.linalg.norm(offsets, axis=0))

    def _by_label(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each slice, the mean of its scored cells' `values` for each label; NaN for a label with none."""
        size = max(codes.max() for codes in self.codes) + 2
        means = []
        for codes, scored, own in zip(self.codes, self.scored, values, strict=True):
            bins = np.where(scored & ~np.isnan(own), codes + 1, 0)
            sizes = np.bincount(bins, minlength=size)
            means.append((np.bincount(bins, own, size) / np.where(sizes, sizes, np.nan))[1:])
        return means

    def _scored_boundaries(self) -> list[np.ndarray]:
        return [boundary & scored for boundary, scored in zip(self._boundaries, self.scored, strict=True)]

    def _scored_gaps(self) -> list[np.ndarray] | None:
        if self._gaps is None:
            return None
        sides = zip(self._gaps, self.scored, self._boundaries, strict=True)
        found = [gaps[scored[boundary] & ~np.isnan(gaps)] for gaps, scored, boundary in sides]
        return found if all(map(len, found)) else None

    def _transferred(self, common: bool) -> tuple[np.ndarray, np.ndarray]:
        """The labels that the scored target cells are given, and their own."""
        given = self._given
        wanted = self.codes[1]
        scored = self.scored[1] & (given >= 0) & (np.isin(wanted, self.common) if common else wanted >= 0)
        return given[scored], wanted[scored]

    @cached_property
    def _radius(self) -> float:
        """The median radius of a neighbourhood, in the coarser slice."""

        def radius(tree: Neighbours) -> float:
            return neighbour_spacing(tree, self.n_neighbors, tree.points[:: 1 + len(tree) // 20_000])

        return max(parallel_map(radius, self._trees))

    @cached_property
    def _occupied(self) -> list[np.ndarray]:
        """Each cell's bin on the default grid."""
        return occupied_bins(*self.points, None)

    @cached_property
    def _trees(self) -> list[Neighbours]:
        return self._given_trees or searchable(*self.points)

    @cached_property
    def _given(self) -> np.ndarray:
        source, target = self._trees
        return self.codes[0][target.for_each(lambda rows: source.query(target.points[rows], 1)[1][:, 0])]

    @cached_property
    def _boundaries(self) -> list[np.ndarray]:
        """For each slice, a mask of the cells of a common label that have a neighbour of another."""

        def boundary(tree: Neighbours, codes: np.ndarray) -> np.ndarray:
            shared = np.where(np.isin(codes, self.common), codes, -1).astype(np.int32)

            def is_boundary(rows: np.ndarray) -> np.ndarray:
                near = shared[tree.query(tree.points[rows], self.n_neighbors + 1)[1].T]  # with the cell itself
                return (shared[rows] >= 0) & ((near >= 0) & (near != shared[rows])).any(0)

            return tree.for_each(is_boundary)

        return list(map(boundary, self._trees, self.codes))

    @cached_property
    def _gaps(self) -> list[np.ndarray] | None:
        source, target = (points[mask] for points, mask in zip(self.points, self._boundaries, strict=True))
        return self._gaps_between(source, target) if len(source) and len(target) else None

    @cached_property
    def _domain_gaps(self) -> list[np.ndarray]:
        """From each cell of a common label to the other slice's nearest of that label."""
        gaps = [np.zeros(len(codes)) for codes in self.codes]
        members = [pd.Series(codes).groupby(codes).indices for codes in self.codes]

        def measure(code: int) -> None:
            source = members[0][code]
            target = members[1][code]
            gaps[0][source], gaps[1][target] = self._gaps_between(self.points[0][source], self.points[1][target])

        parallel_map(measure, self.common)
        return gaps

    def _gaps_between(self, first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
        """From each of some source cells to the nearest of some target cells, and back; NaN where not sampled."""
        trees = searchable(first, second)

        def from_side(side: int) -> np.ndarray:
            own = trees[side]
            other = trees[1 - side]
            step = min(sampling_step(len(self.codes[side])), -(-len(own) // _LEAST_SAMPLED))
            return own.for_each(lambda rows: other.query(own.points[rows], 1)[0][:, 0], step=step)

        return [from_side(0), from_side(1)]


def _is_numbers(labels: ArrayLike) -> bool:
    """Such labels need no slow array of objects."""
    return isinstance(labels, np.ndarray) and labels.dtype.kind == "f"


def _adjusted_rand(first: np.ndarray, second: np.ndarray) -> float:
    """scikit-learn's `adjusted_rand_score`, which at a million cells spends most of its time on checks and sorts."""
    table = pd.Series(first * (second.max() + 1) + second).value_counts(sort=False).to_numpy()
    both, in_first, in_second, n_pairs = (
        int((sizes * (sizes - 1) // 2).sum())
        for sizes in (table, np.bincount(first), np.bincount(second), np.array([len(first)]))
    )
    if both == in_first == in_second:
        return 1.0
    return 2 * (both * n_pairs - in_first * in_second) / ((in_first + in_second) * n_pairs - 2 * in_first * in_second)


def _mean(values: ArrayLike) -> float:
    array = np.asarray(values, np.float64)
    array = array[~np.isnan(array)]  # a label that one slice lacks
    return float(array.mean()) if array.size else np.nan
