"""One link of a transform, A (y + v(y)) + t, and its inverse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .fields import Field

_PROBES = 20_000  # points at which a field is searched for folds


@dataclass(frozen=True, eq=False)
class Stage:
    """A displacement field, then a linear map. The field acts on the first columns, as many as it has."""

    linear: np.ndarray
    offset: np.ndarray
    field: Field | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move finite points."""
        if self.field is not None:
            n_dims, points = self.field.centres.shape[1], points.copy()
            points[:, :n_dims] += self.field(points[:, :n_dims])
        return points @ self.linear.T + self.offset

    def with_jacobian(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moved points, and the derivative at each."""
        jacobian = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
        if self.field is not None:
            n_dims, points = self.field.centres.shape[1], points.copy()
            displacement, gradient = self.field.with_gradient(points[:, :n_dims])
            points[:, :n_dims] += displacement
            jacobian[:, :n_dims, :n_dims] += gradient
        return points @ self.linear.T + self.offset, self.linear @ jacobian

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """The one point that moves to each, or NaN where there is not exactly one."""
        out = (points - self.offset) @ np.linalg.inv(self.linear).T
        if self.field is None:
            return out
        goals = out[:, : self.field.centres.shape[1]]
        found = _solve(self.field, goals, goals - self.field(goals))
        lost = np.flatnonzero(np.isnan(found[:, 0]))
        if len(lost):
            probes, images, _ = self._probed
            found[lost] = _solve(self.field, goals[lost], probes[KDTree(images).query(goals[lost])[1]])
        found[self._covered_by_fold(goals)] = np.nan
        goals[:] = found
        out[np.isnan(found[:, 0])] = np.nan
        return out

    @cached_property
    def _probed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points spread over the field, where it takes them, and whether it is folded there."""
        assert self.field is not None
        low, high = self.field.centres.min(0), self.field.centres.max(0)
        margin = min(self.field.width, 0.2 * (high - low).max())
        probes = np.random.default_rng(0).uniform(low - margin, high + margin, (_PROBES, len(low)))
        displacement, gradient = self.field.with_gradient(probes)
        return probes, probes + displacement, determinants(np.eye(len(low)) + gradient) <= 0

    def _covered_by_fold(self, goals: np.ndarray) -> np.ndarray:
        """Whether a turned-over part of the field lands on each goal, which then has several sources."""
        assert self.field is not None
        probes, images, folded = self._probed
        if not folded.any():
            return np.zeros(len(goals), bool)
        starts = probes[folded][KDTree(images[folded]).query(goals)[1]]
        return np.isfinite(_solve(self.field, goals, starts, orientation=-1)[:, 0])


def determinants(matrices: np.ndarray) -> np.ndarray:
    """The determinant of each matrix; written out for 2 × 2, where LAPACK's overhead is thirty times the work."""
    if matrices.shape[1] == 2:
        return matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
    return np.linalg.det(matrices)


def _solve(field: Field, goals: np.ndarray, starts: np.ndarray, orientation: int = 1) -> np.ndarray:
    """Solve y + v(y) = goal by damped Newton steps that stay where the Jacobian has the given sign; NaN on failure."""
    size = min(field.width, np.ptp(field.centres, axis=0).max() or field.width)
    tolerance = 1e-8 * size + 8 * np.spacing(np.abs(goals).max(1))
    best, trial, step = starts.copy(), starts.copy(), np.zeros_like(starts)
    error, active = np.full(len(goals), np.inf), np.arange(len(goals))
    for _ in range(60):
        displacement, gradient = field.with_gradient(trial[active])
        residual, jacobian = goals[active] - trial[active] - displacement, np.eye(goals.shape[1]) + gradient
        distance = np.linalg.norm(residual, axis=1)
        better = (distance < error[active]) & (orientation * determinants(jacobian) > 1e-12)
        improved = active[better]
        best[improved], error[improved] = trial[improved], distance[better]
        step[improved] = np.linalg.solve(jacobian[better], residual[better, :, None])[:, :, 0]
        step[improved] /= np.maximum(1, np.linalg.norm(step[improved], axis=1, keepdims=True) / size)
        step[active[~better]] /= 3
        moving = np.abs(step[active]).max(1) > 1e-3 * tolerance[active]
        active = active[(error[active] > tolerance[active]) & moving]
        if not len(active):
            break
        trial[active] = best[active] + step[active]
    best[error > 30 * tolerance] = np.nan
    return best
