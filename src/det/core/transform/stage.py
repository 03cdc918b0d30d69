"""One link of a transform, A (y + v(y)) + t, and its inverse."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.points import Frame
from det.core.geometry.small_matrices import determinants

from .fields import Field, GaussianField, NodeField

_PROBES = 20_000  # points at which a field is searched for folds
_ON_TISSUE = 1.5  # spacings from the nearest node


@dataclass(frozen=True, eq=False)
class Stage:
    """A displacement field, then a linear map. The field acts on the first columns, as many as it has.

    A matrix with more rows than columns lays a plane in a volume. Its inverse projects onto that plane.
    """

    linear: np.ndarray
    offset: np.ndarray
    field: Field | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move finite points."""
        if self.field is not None:
            # NumPy is slow along rows of two.
            n_dims = self.field.centres.shape[1]
            points = np.array(points, order="F")
            points[:, :n_dims] += self.field(points[:, :n_dims])
        return (self.linear @ np.transpose(points) + self.offset[:, None]).T

    def with_jacobian(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moved points, and the derivative at each."""
        jacobian = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
        if self.field is not None:
            n_dims = self.field.centres.shape[1]
            points = points.copy()
            displacement, gradient = self.field.with_gradient(points[:, :n_dims])
            points[:, :n_dims] += displacement
            jacobian[:, :n_dims, :n_dims] += gradient
        return points @ self.linear.T + self.offset, self.linear @ jacobian

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """The one point that moves to each, or NaN where there is not exactly one."""
        invert = np.linalg.inv if len(self.linear) == self.linear.shape[1] else np.linalg.pinv
        out = (points - self.offset) @ invert(self.linear).T
        if self.field is not None and len(out):
            n_dims = self.field.centres.shape[1]
            out[:, :n_dims] = self._undo_field(out[:, :n_dims])
            out[np.isnan(out[:, 0])] = np.nan
        return out

    @cached_property
    def _undo_field(self) -> "_SmoothInverse | _TissueInverse":
        assert self.field is not None
        return _TissueInverse(self.field) if isinstance(self.field, NodeField) else _SmoothInverse(self.field)


def in_user_units(stage: Stage, source: Frame, target: Frame) -> Stage:
    """The stage between the original coordinates, from one between normalised coordinates."""
    linear = stage.linear * target.scale / source.scale
    field = stage.field
    if field is not None:
        centres = field.centres * source.scale + source.centre
        field = replace(field, centres=centres, weights=field.weights * source.scale, width=field.width * source.scale)
    return Stage(linear, target.centre + target.scale * stage.offset - linear @ source.centre, field)


class _Probes:
    """Points about `pitch` apart, which show where y + v(y) lands and where it turns over."""

    def __init__(self, field: Field, points: np.ndarray, pitch: float) -> None:
        displacement, gradient = field.with_gradient(points)
        self.field = field
        self.points = points
        self.images = points + displacement
        jacobians = np.eye(points.shape[1]) + gradient
        folded = determinants(jacobians) <= 0
        self.folded_points, self.folded_images = points[folded], KDTree(self.images[folded])
        # How far the image of a folded point can be from that of the nearest folded probe.
        self.reach = 2 * pitch * np.abs(jacobians[folded]).max(initial=1)

    @cached_property
    def image_tree(self) -> KDTree:
        return KDTree(self.images)

    def folded_sources(self, goals: np.ndarray) -> np.ndarray:
        """A source of each goal at which the map is turned over, or NaN. A goal that has one has several."""
        sources = np.full(goals.shape, np.nan)
        count = len(self.folded_points)
        # Where folds meet, the nearest probe can belong to another one, so several are tried.
        for rank in (1, 2, 3, 5, 8, 13) if count else ():
            nearest = self.folded_images.query(goals, [rank], distance_upper_bound=self.reach)[1][:, 0]
            rows = (nearest < count) & np.isnan(sources[:, 0])
            sources[rows] = _solve(self.field, goals[rows], self.folded_points[nearest[rows]], orientation=-1)
        return sources


class _SmoothInverse:
    """Undoes y + v(y) for a smooth field."""

    def __init__(self, field: GaussianField) -> None:
        low = field.centres.min(0)
        high = field.centres.max(0)
        margin = min(field.width, 0.2 * (high - low).max()) or field.width
        points = np.random.default_rng(0).uniform(low - margin, high + margin, (_PROBES, len(low)))
        self.field = field
        self.probes = _Probes(field, points, (np.prod(high - low + 2 * margin) / _PROBES) ** (1 / len(low)))

    def __call__(self, goals: np.ndarray) -> np.ndarray:
        field = self.field
        probes = self.probes
        found = _solve(field, goals, goals - field(goals))
        if (lost := np.isnan(found[:, 0])).any():
            found[lost] = _solve(field, goals[lost], probes.points[probes.image_tree.query(goals[lost])[1]])
        found[np.isfinite(probes.folded_sources(goals)[:, 0])] = np.nan
        return found


class _TissueInverse:
    """Undoes y + v(y) for a field on nodes.

    Closing a tear folds the empty gap over the tissue, which is no fault. So of several sources,
    the one on the tissue is taken, if there is exactly one.
    """

    def __init__(self, field: NodeField) -> None:
        # Folds can lie between the nodes, so the probes are scattered about them.
        rng = np.random.default_rng(0)
        points = field.centres.repeat(min(-(-_PROBES // len(field.centres)), 16), axis=0)
        self.field = field
        self.images = KDTree(field.centres + field(field.centres))
        self.probes = _Probes(field, points + field.spacing * rng.uniform(-1, 1, points.shape), field.spacing)

    def __call__(self, goals: np.ndarray) -> np.ndarray:
        field = self.field
        nodes = self.images.query(goals, np.arange(min(8, len(field.centres))) + 1)[1]
        guesses = field.centres[nodes] + goals[:, None] - self.images.data[nodes]
        # The nodes that land nearby point to one place, unless they come from two pieces.
        rivals = guesses[np.arange(len(goals)), np.abs(guesses - guesses[:, :1]).sum(2).argmax(1)]
        found = _solve(field, goals, guesses[:, 0])
        doubtful = np.flatnonzero(~(np.abs(rivals - found).max(1) < field.spacing))
        first = found[doubtful]
        second = _solve(field, goals[doubtful], rivals[doubtful])
        first_gap = self._gaps(first)
        second_gap = self._gaps(second)
        found[doubtful] = np.where((second_gap < first_gap)[:, None], second, first)
        lost = np.isnan(found[:, 0])
        found[lost] = _solve(field, goals[lost], goals[lost] - field(goals[lost]))
        distinct = np.abs(first - second).max(1) > 1e-3 * field.spacing
        found[doubtful[distinct & (np.maximum(first_gap, second_gap) < _ON_TISSUE * field.spacing)]] = np.nan
        folded = self._gaps(self.probes.folded_sources(goals))
        covered = np.flatnonzero(np.isfinite(folded))
        on_tissue = _ON_TISSUE * field.spacing
        found[covered[(folded[covered] < on_tissue) | (self._gaps(found[covered]) >= on_tissue)]] = np.nan
        return found

    def _gaps(self, points: np.ndarray) -> np.ndarray:
        """The distance from each point to the nearest node; infinite for NaN."""
        gaps = np.full(len(points), np.inf)
        known = np.isfinite(points[:, 0])
        gaps[known] = self.field.tree.query(points[known])[0]
        return gaps


def _solve(field: Field, goals: np.ndarray, starts: np.ndarray, orientation: int = 1) -> np.ndarray:
    """Solve y + v(y) = goal by damped Newton steps that stay where the Jacobian has the given sign; NaN on failure."""
    size = min(field.width, np.ptp(field.centres, axis=0).max() or field.width)
    tolerance = 1e-8 * size + 8 * np.spacing(np.abs(goals).max(1))
    best = starts.copy()
    trial = starts.copy()
    step = np.zeros_like(starts)
    error = np.full(len(goals), np.inf)
    active = np.arange(len(goals))
    for _ in range(60):
        displacement, gradient = field.with_gradient(trial[active])
        residual = goals[active] - trial[active] - displacement
        jacobian = np.eye(goals.shape[1]) + gradient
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
