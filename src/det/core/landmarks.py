"""Pairs of points that the user says are the same place, some of which may be wrong."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice
from typing import Any

import numpy as np

from det.core.geometry.points import Frame
from det.core.geometry.pose import fit_pose, scale_of
from det.core.runtime.checks import as_table
from det.core.runtime.warnings import warn

from .freedom import Freedom

TOLERANCE = 0.3  # of a pair under a pose, in the smaller slice's pooled standard deviations
_ROUGHLY = 0.5  # how far from its place a prealigned source may lie
_CLICK_ERROR = 0.03
_MOST_SUBSETS = 300


@dataclass(frozen=True)
class Landmarks:
    """Row i of `source` belongs on row i of `target`. With `frames`, they are the user's points in those frames."""

    source: np.ndarray
    target: np.ndarray
    frames: tuple[Frame, Frame] | None = None
    rows: np.ndarray | None = None  # of the user's table, if these are only some

    @classmethod
    def from_pair(cls, landmarks: Any, n_dims: int) -> "Landmarks":
        """Check the user's argument."""
        if not hasattr(landmarks, "__len__") or len(landmarks) != 2:
            raise ValueError("landmarks must be a pair (source_points, target_points), with a row for each landmark.")
        source, target = (as_table("landmarks", points) for points in paired_rows(*landmarks))
        if source.shape != target.shape or source.shape[1] != n_dims or not len(source):
            raise ValueError(
                f"landmarks has shapes {source.shape} and {target.shape}. Pass two arrays with the same rows, "
                f"at least one, and {n_dims} columns, each in its own slice's coordinates."
            )
        return cls(source, target)

    @classmethod
    def from_parts(cls, parts: Sequence["Landmarks"]) -> "Landmarks":
        """The rows of all, in turn."""
        return cls(np.vstack([each.source for each in parts]), np.vstack([each.target for each in parts]))

    def reversed(self) -> "Landmarks":
        """With the target as the source."""
        return Landmarks(*self.as_given[::-1], rows=self.rows)

    def __len__(self) -> int:
        return len(self.source)

    @property
    def numbers(self) -> np.ndarray:
        """What messages call each pair: its row, counted from 1 as the report does."""
        return 1 + (np.arange(len(self)) if self.rows is None else self.rows)

    @property
    def fix_the_pose(self) -> bool:
        """Whether there are enough to settle the handedness too."""
        return len(self) > self.source.shape[1]

    @property
    def lie_together(self) -> bool:
        """Whether most pairs roughly meet without any move. They must have `frames`."""
        assert self.frames is not None
        gaps = np.linalg.norm(np.subtract(*self.as_given), axis=1)
        return bool(np.median(gaps) < _ROUGHLY * min(frame.scale for frame in self.frames))

    def handedness(self) -> bool | None:
        """Whether they mirror the source. `None` if they are too few, in a line, or fit no pose."""
        if not self.fix_the_pose:
            return None
        # Three in four must fit, so that one stray pair hides nothing.
        misfits = [
            min(
                np.quantile(self.misses(linear, offset), 0.75, method="higher")
                for linear, offset, *_ in self.poses(Freedom("similarity", True, mirrored), 1.0)
            )
            for mirrored in (False, True)
        ]
        is_clear = min(misfits) < TOLERANCE / 2 and max(misfits) > 3 * (min(misfits) + _CLICK_ERROR)
        return bool(np.argmin(misfits)) if is_clear else None

    @property
    def as_given(self) -> tuple[np.ndarray, np.ndarray]:
        """Each side in its slice's own coordinates."""
        if self.frames is None:
            return self.source, self.target
        y, x = self.frames
        return self.source * y.scale + y.centre, self.target * x.scale + x.centre

    def within(self, source: Frame, target: Frame) -> "Landmarks":
        """The same in the normalised frames of two slices."""
        return replace(self, frames=(source, target)).reread(*self.as_given)

    def reread(self, source: np.ndarray, target: np.ndarray) -> "Landmarks":
        """Other points of the user's, in the same frames."""
        if self.frames is None:
            return replace(self, source=source, target=target)
        return replace(self, source=self.frames[0](source), target=self.frames[1](target))

    def __getitem__(self, rows: np.ndarray) -> "Landmarks":
        return Landmarks(self.source[rows], self.target[rows], self.frames, self.numbers[rows] - 1)

    def misses(self, linear: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """How far apart a pose between the normalised slices leaves each pair, in the smaller one's units."""
        return np.linalg.norm(self.source @ linear.T + offset - self.target, axis=1) / np.clip(
            scale_of(linear), 1e-12, 1
        )

    def fitting(self, linear: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Whether each pair agrees with that pose."""
        return self.misses(linear, offset) < TOLERANCE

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

    def _pose(self, rows: np.ndarray, mirrored: bool, scaled: bool, unit_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        kind = "similarity" if scaled else "rigid"
        linear, offset = fit_pose(self.source[rows] * unit_ratio, self.target[rows], kind=kind, mirrored=mirrored)
        return linear * unit_ratio, offset


def paired_rows(source: Any, target: Any) -> tuple[Any, Any]:
    """The axes of each side, with two DataFrames' rows matched by their index.

    Rows go by position if the sides have no name in common, as when each has its own slice's cell names.
    """
    source = _axes(source)
    target = _axes(target)
    if not (hasattr(source, "columns") and hasattr(target, "columns")) or source.index.equals(target.index):
        return source, target
    own, other = ([str(name) for name in side.index] for side in (source, target))
    if not (common := [name for name in own if name in other]):
        return source, target
    fix = "Give each place one name on both sides, or pass arrays (.to_numpy()), whose rows go by position."
    if repeated := sorted({name for names in (own, other) for name in names if names.count(name) > 1}):
        raise ValueError(f"The landmarks are matched by their index, in which {repeated} occur more than once. {fix}")
    if alone := sorted(set(own) ^ set(other)):
        cause = f"The landmarks are matched by their index, and {alone} are on one side only."
        if len(own) == len(other):  # the names may be misspelt, or be cells' names that agree by chance
            raise ValueError(f"{cause} {fix}")
        warn(f"{cause} Those are left out.")
    return source.iloc[list(map(own.index, common))], target.iloc[list(map(other.index, common))]


def _axes(side: Any) -> Any:
    """Of a table that has columns called x and y, those and any z. Anything else as it is."""
    columns = {str(name).strip().lower(): name for name in getattr(side, "columns", ())}
    return side[[columns[axis] for axis in "xyz" if axis in columns]] if {"x", "y"} <= set(columns) else side
