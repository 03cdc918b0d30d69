"""Algorithm 1 of the paper, on normalised points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import digamma

from det.core.geometry.points import Points
from det.core.geometry.pose import fit_pose
from det.core.geometry.tiles import spatial_order
from det.core.level import Level
from det.core.runtime.parallel import in_background
from det.core.transform.stage import Stage

from .coherence import GaussianCoherence, gaussian_coherence
from .deformation import field_at, fit_deformation
from .geodesic import SurfaceCoherence, surface_coherence
from .level_fit import LevelFit
from .likelihood import initial_covariance, updated_covariance
from .matching import Matcher, Matches

_LEAST_MASS = 1e-20  # of ν_m, as a share of N̂ while that is below 1
OUT_OF_REACH = "No target point is within reach of a source point"


class OutOfReachError(ValueError):
    """Nothing matches, so there is nothing to fit."""


@dataclass(frozen=True)
class _State:
    """The estimates that an iteration hands to the next."""

    linear: np.ndarray  # sR, or A
    offset: np.ndarray  # t
    deformed: np.ndarray  # û = y + v̂
    coefficients: np.ndarray | None  # of v̂ in the coherence factor
    variances: np.ndarray  # σ_m²
    log_mixing: np.ndarray  # log ⟨α_m⟩
    sigma: float
    covariance: np.ndarray  # Π

    @property
    def moved(self) -> np.ndarray:
        """ŷ."""
        return (self.linear @ self.deformed.T + self.offset[:, None]).T


def solve(
    source: Points,
    target: Points,
    level: Level,
    rng: np.random.Generator,
    *,
    sigma: float | None = None,
    min_iter: int = 30,
    tissue: Points | None = None,
    on_iteration: Callable[[], object] = lambda: None,
) -> tuple[Stage, LevelFit]:
    """Run one level. `sigma` replaces the starting σ that `level.spread` would give.

    `tissue` is the source before sampling, for geodesics to follow.
    """
    order = spatial_order(source.coordinates)
    # Coordinates are stored by column here: NumPy is slow along rows of two.
    source = Points(np.asfortranarray(source.coordinates[order]), source.features[order])
    prior = in_background(partial(_coherence, source, level, rng, tissue))
    target = target[spatial_order(target.coordinates)]
    if level.feature_weight == 0:
        source = source.without_features()
        target = target.without_features()
    start = in_background(partial(_initial_state, source, target, level, sigma))
    match = Matcher(target.coordinates, source.features, target.features, level, rng)
    state = start()
    coherence = prior()

    sigmas: list[float] = []
    converged = False
    while len(sigmas) < level.max_iter and not converged:
        before = state
        moved = state.moved
        matches = _checked(match(moved, _log_prior(state, level), state.sigma, state.covariance))
        matched = moved + matches.pull / matches.mass[:, None]  # x̂
        if coherence is not None:
            state = _update_deformation(state, source.coordinates, coherence.factor, matched, matches, level)
        state = _update_mixing(state, matches, level)
        state = _update_pose(state, matched, matches, level)
        state = _update_spreads(state, moved, matches, level)
        sigmas.append(state.sigma)
        converged = len(sigmas) >= min(min_iter, level.max_iter) and abs(state.sigma - before.sigma) < level.tol
        on_iteration()

    field = None if coherence is None or state.coefficients is None else coherence.field(state.coefficients)
    variances = state.variances[np.argsort(order)] if level.posterior_variance else None
    fit = LevelFit(level, state.sigma, matches.n_matched, len(sigmas), converged, np.array(sigmas), variances)
    return Stage(state.linear, state.offset, field), fit


def _coherence(
    source: Points, level: Level, rng: np.random.Generator, tissue: Points | None
) -> SurfaceCoherence | GaussianCoherence | None:
    if not level.nonrigid:
        return None
    if level.geodesic_weight > 0:
        return surface_coherence(source.coordinates, source.features, level, rng, tissue)
    return gaussian_coherence(source.coordinates, level.smoothness, level.rank)


def _initial_state(source: Points, target: Points, level: Level, sigma: float | None) -> _State:
    y = source.coordinates
    x = target.coordinates
    if sigma is None:
        sigma = level.spread * np.sqrt((y.var(0) + x.var(0) + (y.mean(0) - x.mean(0)) ** 2).mean())
    return _State(
        linear=np.eye(y.shape[1]),
        offset=np.zeros(y.shape[1]),
        deformed=y,
        coefficients=None,
        variances=np.full(len(y), float(level.posterior_variance and level.nonrigid)),
        log_mixing=np.full(len(y), -np.log(len(y))),
        sigma=max(float(sigma), level.min_sigma),
        covariance=initial_covariance(source.features, target.features, level),
    )


def _scale(state: _State, level: Level) -> float:
    """s, which stays 1 beside an affine matrix."""
    return math.hypot(*state.linear[0]) if level.linear == "similarity" else 1.0


def _log_prior(state: _State, level: Level) -> np.ndarray:
    """The logarithm of ⟨α_m⟩ b_m."""
    return state.log_mixing - len(state.offset) * state.variances * (_scale(state, level) / state.sigma) ** 2 / 2


def _checked(matches: Matches) -> Matches:
    if not matches.n_matched > 1e-280:
        raise OutOfReachError(
            f"{OUT_OF_REACH}, in space and features together. Raise the level's "
            "spread, lower its feature_weight or outlier_rate, or drop prealigned=True if the slices do not overlap."
        )
    return replace(matches, mass=np.maximum(matches.mass, _LEAST_MASS * min(1.0, matches.n_matched)))


def _update_deformation(
    state: _State, source: np.ndarray, factor: np.ndarray, matched: np.ndarray, matches: Matches, level: Level
) -> _State:
    scale = _scale(state, level)
    back = np.linalg.pinv(state.linear) if level.linear == "affine" else state.linear.T / scale / scale
    residuals = (back @ (matched - state.offset).T).T - source
    precisions = matches.mass * (scale / state.sigma) ** 2
    coefficients, variances = fit_deformation(
        factor, residuals, precisions, level.stiffness, with_variance=level.posterior_variance
    )
    deformed = source + field_at(factor, coefficients)
    return replace(state, deformed=deformed, coefficients=coefficients, variances=variances)


def _update_mixing(state: _State, matches: Matches, level: Level) -> _State:
    if level.concentration is None:
        return state
    counts = level.concentration + matches.mass
    return replace(state, log_mixing=digamma(counts) - digamma(counts.sum()))


def _update_pose(state: _State, matched: np.ndarray, matches: Matches, level: Level) -> _State:
    variance = matches.mass @ state.variances / matches.n_matched
    linear, offset = fit_pose(state.deformed, matched, matches.mass, kind=level.linear, variance=variance)
    return replace(state, linear=linear, offset=offset)


def _update_spreads(state: _State, moved_before: np.ndarray, matches: Matches, level: Level) -> _State:
    """σ and Π. The scatter was summed about the old ŷ, and is shifted to the new."""
    step = state.moved - moved_before
    scatter = matches.scatter + (step * (matches.mass[:, None] * step - 2 * matches.pull)).sum()
    variance = scatter / step.shape[1] + _scale(state, level) ** 2 * (matches.mass @ state.variances)
    return replace(
        state,
        sigma=float(np.sqrt(max(variance / matches.n_matched, level.min_sigma**2))),
        covariance=updated_covariance(matches.feature_scatter / matches.n_matched, level),
    )
