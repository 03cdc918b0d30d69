"""The sums over P through a Nyström approximation of its Gaussian weights."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from det.core.transform.fields import gaussian_kernel

Side = tuple[np.ndarray, np.ndarray]  # points and their features

_CHECKED = 32  # target points whose weights are also summed exactly
_TOLERANCE = 0.05  # of those sums' mean relative error


def nystrom_sums(
    source: Side,
    target: Side,
    log_prior: np.ndarray,
    log_outlier: np.ndarray,
    sigma: float,
    precision: np.ndarray,
    rank: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, np.ndarray] | None:
    """ν, Σ p (x − ŷ), Σ p |x − ŷ|², ν′ and Σ p f_x (f_x − 2 f_y)ᵀ (or its diagonal), through `rank` of the points.

    Returns `None` where the rank is too low for these weights: a sum is not positive, or fails a spot check.
    """
    (moved, source_features) = source
    (points, target_features) = target
    root = np.linalg.cholesky(precision) if precision.ndim == 2 else np.diag(np.sqrt(precision))
    both = np.vstack([np.hstack([where / sigma, features @ root]) for where, features in (source, target)])
    # Both sides are in spatial order, so even steps cover them. New points in each iteration
    # would make σ jitter, and the stop test fire by chance.
    chosen = np.linspace(0, len(both) - 1, min(rank, len(both))).round().astype(int)
    weights = gaussian_kernel(both, both[chosen], 1.0)
    inner = cho_factor(weights[chosen] + 1e-10 * len(chosen) * np.eye(len(chosen)), check_finite=False)
    left, right = np.split(weights, [len(moved)])
    prior = np.exp(log_prior - log_prior.max())
    left *= prior[:, None]

    explained = right @ cho_solve(inner, left.sum(0))
    checked = rng.choice(len(points), min(_CHECKED, len(points)), replace=False)
    exact = gaussian_kernel(both[len(moved) + checked], both[: len(moved)], 1.0) @ prior
    if not (explained > 1e-100).all() or np.abs(exact / explained[checked] - 1).mean() > _TOLERANCE:
        return None
    inlier = np.exp(-np.logaddexp(0, log_outlier - log_prior.max() - np.log(explained)))
    right *= (inlier / explained)[:, None]  # now P = left @ inner⁻¹ @ right.T
    reduced = cho_solve(inner, right.T @ np.column_stack([np.ones(len(points)), points, target_features]))
    mass, matched_points, matched_features = np.split(left @ reduced, [1, 1 + points.shape[1]], axis=1)
    pull = matched_points - mass * moved
    mass = mass[:, 0]
    scatter = inlier @ (points**2).sum(1) - 2 * np.vdot(moved, matched_points) + mass @ (moved**2).sum(1)
    if (mass <= 0).any() or scatter <= 0:
        return None
    differences = (target_features.T * inlier) @ target_features - 2 * matched_features.T @ source_features
    return mass, pull, float(scatter), inlier, differences if precision.ndim == 2 else differences.diagonal()
