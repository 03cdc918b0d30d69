"""The coherence prior's posterior from noisy displacements, with its stiffness and smoothness learnt from them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from det.core.geometry.small_matrices import principal_axes, solve_lower
from det.core.runtime.parallel import parallel_map
from det.core.transform.stage import Stage

from .basis import WarpBasis
from .ridge import Ridge

# Lengths are in units of the smaller slice's pooled standard deviation.
WIDTHS = 0.7 * np.sqrt(2) ** np.arange(-3, 4)
USUAL_WIDTH = 3  # its place in WIDTHS
_NARROW_PENALTY = 3.0  # of log evidence, for the square of each step below the usual width
_STIFFNESSES = np.geomspace(1e-1, 1e7, 81)
_LARGEST_AMPLITUDE = 0.3  # the prior's standard deviation of a field's own
_POSE_SPREAD, _SCALE_SPREAD = 0.3, 0.1  # the prior's, about the pose that the search found
_MOST_COEFFICIENTS = 360
# A fit is measured again where the last one left it, so it confirms some of its own noise, which the
# evidence cannot see. Twice the evidence's stiffness had the least error on splits of real sections.
_CAUTION = 2.0


@dataclass(frozen=True)
class Observations:
    """A displacement at each point, known to a precision matrix that may be singular, up to one noise factor."""

    precisions: np.ndarray  # points × D × D
    right_hand_sides: np.ndarray  # points × D: the precision times the displacement
    misfit: float  # of the field that is zero
    count: int  # of the values that carry information

    @classmethod
    def from_gradients(
        cls, displacement: np.ndarray, gradient: np.ndarray, precision: np.ndarray, used: np.ndarray
    ) -> "Observations":
        """One Newton step from `displacement`. Only the `used` points count towards the noise."""
        strengths, directions = principal_axes(precision)
        strengths = np.maximum(strengths, 1e-6 * strengths.mean() + 1e-12)
        along = strengths * np.einsum("pij,pi->pj", directions, displacement)
        along += np.einsum("pij,pi->pj", directions, gradient)
        return cls(
            np.einsum("pik,pk,pjk->pij", directions, strengths, directions),
            np.einsum("pij,pj->pi", directions, along),
            float((along**2 / strengths).sum()),
            int((strengths[used] > 1e-3 * np.median(strengths[used])).sum()),
        )


@dataclass(frozen=True)
class Posterior:
    """The fit at one width."""

    prior: WarpBasis  # the Gaussian process's own modes
    basis: WarpBasis  # the same with an affine trend, to which the coefficients belong
    choice: int  # the width's place in WIDTHS
    log_evidence: float
    stiffness: float  # λ
    noise: float  # the factor on the observations' variances
    pose: np.ndarray
    coefficients: np.ndarray  # D × K
    system: np.ndarray  # the precision of the pose and the coefficients, times `noise`

    @property
    def stage(self) -> Stage:
        """The posterior mean."""
        n_dims = len(self.coefficients)
        corners = _pose_functions(np.vstack([np.zeros(n_dims), np.eye(n_dims)])) @ self.pose
        pose = Stage(np.eye(n_dims) + (corners[1:] - corners[0]).T, corners[0])
        return self.basis.stage(self.coefficients.T, pose)

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """Of each point's displacement: points × D × D."""
        identity = np.eye(points.shape[1])
        design = np.dstack([_pose_functions(points), np.kron(identity, self.basis(points)[:, None])]).reshape(
            points.size, -1
        )
        spread = solve_lower(np.linalg.cholesky(self.system), design.T).reshape(-1, *points.shape)
        # Away from the fitted points, the basis spans less and less of the prior.
        unspanned = np.maximum(1 - (self.prior(points) ** 2).sum(1), 0) * _CAUTION / self.stiffness
        return self.noise * np.einsum("kpd,kpe->pde", spread, spread) + unspanned[:, None, None] * identity


@dataclass
class Regression:
    """Fits at fixed points. Each width's basis is made when it is first tried."""

    points: np.ndarray
    support: np.ndarray
    _bases: dict[int, tuple[WarpBasis, WarpBasis, np.ndarray]] = field(default_factory=dict)

    def best(self, observations: Observations, choice: int) -> Posterior:
        """Go from one width towards more evidence, for as long as there is more."""
        fits: dict[int, Posterior] = {}
        while untried := [k for k in (choice - 1, choice, choice + 1) if 0 <= k < len(WIDTHS) and k not in fits]:
            fits.update(zip(untried, parallel_map(lambda k: self.fit(observations, k), untried), strict=True))
            choice = max(fits, key=lambda k: fits[k].log_evidence)
        return fits[choice]

    def fit(self, observations: Observations, choice: int) -> Posterior:
        """The posterior at one width, with the stiffness and the noise that have the most evidence."""
        if choice not in self._bases:
            prior = WarpBasis.from_prior(self.points, WIDTHS[choice], _MOST_COEFFICIENTS // self.points.shape[1], 1e-3)
            basis = prior.with_affine_trend(self.support)
            self._bases[choice] = prior, basis, np.ascontiguousarray(basis(self.points).T)
        prior, basis, functions = self._bases[choice]
        system, projected = _normal_equations(observations, self._of_pose, functions)
        n_pose = self._of_pose.shape[2]
        system[range(n_pose), range(n_pose)] += 1 / np.r_[[_POSE_SPREAD] * (n_pose - 1), _SCALE_SPREAD] ** 2

        # The pose is integrated out, which leaves a ridge regression.
        coupling = system[:n_pose, n_pose:]
        eliminated = np.linalg.solve(system[:n_pose, :n_pose], np.column_stack([coupling, projected[:n_pose]]))
        ridge = Ridge(
            system[n_pose:, n_pose:] - coupling.T @ eliminated[:, :-1],
            projected[n_pose:] - coupling.T @ eliminated[:, -1],
        )
        explained, complexity = ridge.path(_STIFFNESSES)
        unexplained = observations.misfit - projected[:n_pose] @ eliminated[:, -1] - explained
        count = max(observations.count - n_pose, 1)
        noise = np.maximum(unexplained / count, 1e-3)
        evidence = -(count * np.log(noise) + complexity) / 2
        evidence -= (
            noise / _STIFFNESSES / _LARGEST_AMPLITUDE**2 / 2 + _NARROW_PENALTY * min(choice - USUAL_WIDTH, 0) ** 2
        )
        best = int(evidence.argmax())

        ratio = _CAUTION * _STIFFNESSES[best]
        coefficients = ridge.solve(ratio)
        pose = eliminated[:, -1] - eliminated[:, :-1] @ coefficients
        system.flat[n_pose * (len(system) + 1) :: len(system) + 1] += _STIFFNESSES[best]
        fit = float(evidence[best]), float(ratio / noise[best]), float(noise[best])
        return Posterior(prior, basis, choice, *fit, pose, coefficients.reshape(self.points.shape[1], -1), system)

    @cached_property
    def _of_pose(self) -> np.ndarray:
        return _pose_functions(self.points)


def _normal_equations(
    observations: Observations, of_pose: np.ndarray, functions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the pose and then each axis's coefficients. `functions` is K × points."""
    (_, n_dims, n_pose) = of_pose.shape
    rank = len(functions)
    weighted = np.dstack([observations.precisions @ of_pose, observations.right_hand_sides])
    both = np.empty((n_pose + n_dims * rank, n_pose + n_dims * rank + 1))
    axes = [slice(n_pose + d * rank, n_pose + (d + 1) * rank) for d in range(n_dims)]
    shared = [*range(n_pose), -1]
    both[:n_pose, shared] = of_pose.reshape(-1, n_pose).T @ weighted.reshape(-1, n_pose + 1)
    for d, axis in enumerate(axes):
        both[axis, shared] = functions @ weighted[:, d]
        both[:n_pose, axis] = both[axis, :n_pose].T
        for e, other in enumerate(axes[: d + 1]):
            both[axis, other] = both[other, axis] = (functions * observations.precisions[:, d, e].copy()) @ functions.T
    return both[:, :-1], both[:, -1]


def _pose_functions(points: np.ndarray) -> np.ndarray:
    """The displacements of small shifts, rotations and a growth: points × D × their number."""
    n_dims = points.shape[1]
    identity = np.eye(points.shape[1])
    shifts = [np.broadcast_to(axis, points.shape) for axis in identity]
    rotations = [points[:, [e]] * identity[d] - points[:, [d]] * identity[e] for d in range(n_dims) for e in range(d)]
    return np.stack([*shifts, *rotations, points], axis=2)
