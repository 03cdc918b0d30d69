"""The coherence prior's posterior from noisy displacements, with its stiffness and smoothness learnt from them."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular

from det.core.coherence import GaussianCoherence, gaussian_coherence
from det.core.fields import gaussian_kernel
from det.core.parallel import parallel_map
from det.core.stage import Stage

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

    roots: np.ndarray  # points × D × D: Q, with QᵀQ the precision
    values: np.ndarray  # points × D: Q times the displacement
    count: int  # of the values that carry information

    @classmethod
    def of(
        cls, displacement: np.ndarray, gradient: np.ndarray, precision: np.ndarray, used: np.ndarray
    ) -> "Observations":
        """One Newton step from `displacement`. Only the `used` points count towards the noise."""
        strengths, directions = np.linalg.eigh(precision)
        strengths = np.maximum(strengths, 1e-6 * strengths.mean() + 1e-12)
        roots = (directions * np.sqrt(strengths)[:, None]).swapaxes(1, 2)
        values = np.einsum("pij,pj->pi", roots, displacement)
        values += np.einsum("pji,pj->pi", directions, gradient) / np.sqrt(strengths)
        return cls(roots, values, int((strengths[used] > 1e-3 * np.median(strengths[used])).sum()))


@dataclass(frozen=True)
class Basis:
    """The prior's functions of one width. Their linear trend over the tissue is a true linear map.

    So the field holds none, and far from the tissue the map tends to the linear map that is closest on it.
    """

    coherence: GaussianCoherence
    detrend: np.ndarray  # K × K: coefficients to those of the field without its trend
    trend: np.ndarray  # (1 + D) × K: coefficients to the trend's offset and slopes

    @classmethod
    def of(cls, points: np.ndarray, support: np.ndarray, width: float) -> "Basis":
        """Functions that span the prior at `points`, with their trend taken over `support`."""
        coherence = gaussian_coherence(points, width, _MOST_COEFFICIENTS // points.shape[1], 1e-3)
        linear = _with_ones(support)
        moments = _whitened(coherence, linear.T @ gaussian_kernel(support, coherence.centres, width))
        trend = np.linalg.pinv(linear.T @ linear, rcond=1e-12, hermitian=True) @ moments
        return cls(coherence, np.eye(trend.shape[1]) - np.linalg.pinv(trend, rcond=1e-6) @ trend, trend)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The functions' values: points × K."""
        return _factor_at(self.coherence, points) @ self.detrend + _with_ones(points) @ self.trend


@dataclass(frozen=True)
class Posterior:
    """The fit at one width."""

    basis: Basis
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
        trend = self.basis.trend @ self.coefficients.T
        linear = np.eye(n_dims) + (corners[1:] - corners[0] + trend[1:]).T
        bumps = self.basis.detrend @ self.coefficients.T @ np.linalg.inv(linear).T
        return Stage(linear, corners[0] + trend[0], self.basis.coherence.field(bumps))

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """Of each point's displacement: points × D × D."""
        identity = np.broadcast_to(np.eye(points.shape[1]), (len(points), points.shape[1], points.shape[1]))
        design = _design(identity, points, self.basis(points))
        spread = solve_triangular(np.linalg.cholesky(self.system), design.T, lower=True).reshape(-1, *points.shape)
        # Away from the fitted points, the basis spans less and less of the prior.
        unspanned = (
            np.maximum(1 - (_factor_at(self.basis.coherence, points) ** 2).sum(1), 0) * _CAUTION / self.stiffness
        )
        return self.noise * np.einsum("kpd,kpe->pde", spread, spread) + unspanned[:, None, None] * identity


@dataclass
class Regression:
    """Fits at fixed points. Each width's basis is made when it is first tried."""

    points: np.ndarray
    support: np.ndarray
    _bases: dict[int, tuple[Basis, np.ndarray]] = field(default_factory=dict)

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
            basis = Basis.of(self.points, self.support, WIDTHS[choice])
            self._bases[choice] = basis, basis(self.points)
        basis, functions = self._bases[choice]
        design, values = _design(observations.roots, self.points, functions), observations.values.ravel()
        n_dims, n_pose = self.points.shape[1], design.shape[1] - functions.shape[1] * self.points.shape[1]
        system, projected = design.T @ design, design.T @ values
        system[range(n_pose), range(n_pose)] += 1 / np.r_[[_POSE_SPREAD] * (n_pose - 1), _SCALE_SPREAD] ** 2

        # With the pose integrated out and the rest diagonalised, each stiffness costs a sum.
        coupling = system[:n_pose, n_pose:]
        eliminated = np.linalg.solve(system[:n_pose, :n_pose], np.column_stack([coupling, projected[:n_pose]]))
        reduced = system[n_pose:, n_pose:] - coupling.T @ eliminated[:, :-1]
        strengths, directions = np.linalg.eigh(reduced)
        strengths, along = (
            np.maximum(strengths, 0),
            directions.T @ (projected[n_pose:] - coupling.T @ eliminated[:, -1]),
        )
        unexplained = values @ values - projected[:n_pose] @ eliminated[:, -1]
        ratios, count = _STIFFNESSES[:, None], max(observations.count - n_pose, 1)
        noise = np.maximum((unexplained - (along**2 / (strengths + ratios)).sum(1)) / count, 1e-3)
        evidence = -(count * np.log(noise) + np.log1p(strengths / ratios).sum(1)) / 2
        evidence -= (
            noise / _STIFFNESSES / _LARGEST_AMPLITUDE**2 / 2 + _NARROW_PENALTY * min(choice - USUAL_WIDTH, 0) ** 2
        )
        best = int(evidence.argmax())

        ratio = _CAUTION * _STIFFNESSES[best]
        coefficients = directions @ (along / (strengths + ratio))
        pose = eliminated[:, -1] - eliminated[:, :-1] @ coefficients
        system[range(n_pose, len(system)), range(n_pose, len(system))] += _STIFFNESSES[best]
        fit = float(evidence[best]), float(ratio / noise[best]), float(noise[best])
        return Posterior(basis, choice, *fit, pose, coefficients.reshape(n_dims, -1), system)


def _design(roots: np.ndarray, points: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """How each observed value depends on the pose and on each axis's coefficients."""
    of_pose, (n_points, n_dims), rank = roots @ _pose_functions(points), points.shape, functions.shape[1]
    design = np.empty((n_points, n_dims, of_pose.shape[2] + n_dims * rank))
    design[..., : of_pose.shape[2]] = of_pose
    for axis, start in enumerate(range(of_pose.shape[2], design.shape[2], rank)):
        np.multiply(roots[..., axis, None], functions[:, None], out=design[..., start : start + rank])
    return design.reshape(points.size, -1)


def _pose_functions(points: np.ndarray) -> np.ndarray:
    """The displacements of small shifts, turns and a growth: points × D × their number."""
    n_dims, identity = points.shape[1], np.eye(points.shape[1])
    shifts = [np.broadcast_to(axis, points.shape) for axis in identity]
    turns = [points[:, [e]] * identity[d] - points[:, [d]] * identity[e] for d in range(n_dims) for e in range(d)]
    return np.stack([*shifts, *turns, points], axis=2)


def _factor_at(coherence: GaussianCoherence, points: np.ndarray) -> np.ndarray:
    return _whitened(coherence, gaussian_kernel(points, coherence.centres, coherence.width))


def _whitened(coherence: GaussianCoherence, kernel: np.ndarray) -> np.ndarray:
    return solve_triangular(coherence.factor[coherence.pivots], kernel.T, lower=True, check_finite=False).T


def _with_ones(points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), points])
