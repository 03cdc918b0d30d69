"""The sums over P through a Nyström approximation of its Gaussian weights."""

import numpy as np
from scipy.spatial.distance import cdist

Side = tuple[np.ndarray, np.ndarray]  # points and their features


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
    """ν, Σ p (x − ŷ), Σ p |x − ŷ|², ν′ and F_x Pᵀ F_yᵀ (or its diagonal), through `rank` random points.

    Returns `None` where the approximation has broken down, which shows as sums of weights that are not positive.
    """
    (moved, source_features), (points, target_features) = source, target
    root = np.linalg.cholesky(precision) if precision.ndim == 2 else np.diag(np.sqrt(precision))
    both = np.vstack([np.hstack([where / sigma, features @ root]) for where, features in (source, target)])
    chosen = rng.choice(len(both), min(rank, len(both)), replace=False)
    weights = np.exp(-cdist(both, both[chosen], "sqeuclidean") / 2)
    values, vectors = np.linalg.eigh(weights[chosen])
    kept = values > 1e-10 * values[-1]
    left, right = np.split(weights @ (vectors[:, kept] / np.sqrt(values[kept])), [len(moved)])
    left *= np.exp(log_prior - log_prior.max())[:, None]

    explained = right @ left.sum(0)
    if (explained <= 0).any():
        return None
    inlier = np.exp(-np.logaddexp(0, log_outlier - log_prior.max() - np.log(explained)))
    right *= (inlier / explained)[:, None]  # now P = left @ right.T
    mass, matched_points = left @ right.sum(0), left @ (right.T @ points)
    if (mass <= 0).any():
        return None
    scatter = inlier @ (points**2).sum(1) - 2 * np.vdot(moved, matched_points) + mass @ (moved**2).sum(1)
    cross = (target_features.T @ right) @ (left.T @ source_features)
    pull = matched_points - mass[:, None] * moved
    return mass, pull, float(scatter), inlier, cross if precision.ndim == 2 else cross.diagonal()
