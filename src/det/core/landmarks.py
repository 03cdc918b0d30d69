"""Pairs of points that the user says are the same place, some of which may be wrong."""

from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any

import numpy as np

from .checks import as_table
from .freedom import Freedom
from .pose import fit_pose, scale_of
from .warnings import warn

_TOLERANCE = 0.3  # of a pair under a pose, in the smaller slice's pooled standard deviations
_MOST_SUBSETS = 300


@dataclass(frozen=True)
class Landmarks:
    """Row i of `source` belongs on row i of `target`."""

    source: np.ndarray
    target: np.ndarray

    @classmethod
    def of(cls, landmarks: Any, n_dims: int) -> "Landmarks":
        """Check the user's argument."""
        if not hasattr(landmarks, "__len__") or len(landmarks) != 2:
            raise ValueError("landmarks must be a pair (source_points, target_points), with a row for each landmark.")
        source, target = (as_table("landmarks", points) for points in landmarks)
        if source.shape != target.shape or source.shape[1] != n_dims or not len(source):
            raise ValueError(
                f"landmarks has shapes {source.shape} and {target.shape}. Pass two arrays with the same rows, "
                f"at least one, and {n_dims} columns, each in its own slice's coordinates."
            )
        return cls(source, target)

    def fitting(self, linear: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Whether each pair agrees with a pose between the normalised slices."""
        misses = np.linalg.norm(self.source @ linear.T + offset - self.target, axis=1)
        return misses < _TOLERANCE * min(scale_of(linear), 1)

    def poses(self, freedom: Freedom, unit_ratio: float) -> list[tuple[np.ndarray, np.ndarray, bool, bool]]:
        """For each allowed case, the poses that most pairs agree with: matrix, offset, mirrored, scaled."""
        size = min(max(self.source.shape[1], 2), len(self.source))
        subsets = [np.array(rows) for rows in islice(combinations(range(len(self.source)), size), 20 * _MOST_SUBSETS)]
        subsets = [np.arange(len(self.source)), *subsets[:: 1 + len(subsets) // _MOST_SUBSETS]]
        found = []
        for mirrored in freedom.mirrorings:
            for scaled in freedom.scalings:
                fits = [self.fitting(*self._pose(rows, mirrored, scaled, unit_ratio)) for rows in subsets]
                most = max(fit.sum() for fit in fits)
                best = {tuple(np.flatnonzero(fit if most >= size else fit | True)) for fit in fits if fit.sum() == most}
                for rows in sorted(best)[:4]:
                    found.append((*self._pose(np.array(rows), mirrored, scaled, unit_ratio), mirrored, scaled))
        return found

    def agreeing(self, linear: np.ndarray, offset: np.ndarray) -> "Landmarks":
        """Without the pairs that are far from what the others and the pose say, which are named in a warning."""
        misses = np.linalg.norm(self.source @ linear.T + offset - self.target, axis=1)
        kept = self.fitting(linear, offset) | (misses <= 3 * np.median(misses))
        if not kept.all():
            warn(
                f"The landmarks in rows {np.flatnonzero(~kept).tolist()} disagree with the others, and were left out. "
                "Check that each row is the same place on both slices."
            )
        return Landmarks(self.source[kept], self.target[kept])

    def _pose(self, rows: np.ndarray, mirrored: bool, scaled: bool, unit_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        kind = "similarity" if scaled else "rigid"
        linear, offset = fit_pose(self.source[rows] * unit_ratio, self.target[rows], kind=kind, mirrored=mirrored)
        return linear * unit_ratio, offset
