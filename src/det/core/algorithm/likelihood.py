"""The feature covariance Π and the outlier density: what a pair's weight is measured against."""

import numpy as np

from det.core.level import Level
from det.core.runtime.memory import require_memory

_ADDED_DEVIATION = 0.1  # added to every π_d after an update, as the authors' program does
_THINNEST = 1e-3  # a flat side of a box, or a constant feature, would make a density infinite


def feature_exponent(level: Level, n_dims: int, n_features: int) -> float:
    """ζ = η·D/D′."""
    return level.feature_weight * n_dims / n_features if n_features else 0.0


def initial_covariance(source: np.ndarray, target: np.ndarray, level: Level) -> np.ndarray:
    """Π at the start: the mean squared difference over all pairs. A vector, unless `level.covariance` is full."""
    gap = source.mean(0) - target.mean(0)
    if level.covariance == "full":
        require_memory(
            80 * len(gap) ** 2,
            f"covariance='full' on {len(gap):,} features",
            "Use covariance='diagonal', or fewer features, such as 50 principal components.",
        )
        scatter = sum(np.atleast_2d(np.cov(side.T, bias=True)) for side in (source, target)) + np.outer(gap, gap)
        return level.spread**2 * (scatter + _THINNEST**2 * np.eye(len(gap)))
    variances = level.spread**2 * np.maximum(source.var(0) + target.var(0) + gap**2, _THINNEST**2)
    return _restricted(variances, level)


def updated_covariance(scatter: np.ndarray, level: Level) -> np.ndarray:
    """Π from the matched pairs' mean scatter."""
    if scatter.ndim == 1:
        return _restricted(_padded(scatter), level)
    # Along the principal axes: padding the diagonal would drown the quiet directions that a full Π is there to find.
    variances, axes = np.linalg.eigh(scatter)
    return (axes * _padded(variances)) @ axes.T


def _padded(variances: np.ndarray) -> np.ndarray:
    return (np.sqrt(np.maximum(variances, 0)) + _ADDED_DEVIATION) ** 2


def _restricted(variances: np.ndarray, level: Level) -> np.ndarray:
    return (
        np.full_like(variances, variances.mean()) if level.covariance == "isotropic" and len(variances) else variances
    )


def log_outlier_density(points: np.ndarray, features: np.ndarray, level: Level) -> np.ndarray:
    """The logarithm of p_out at each target point."""
    density = np.full(len(points), -_log_volume(points))
    exponent = feature_exponent(level, points.shape[1], features.shape[1])
    if level.outlier_model == "uniform" or features.shape[1] <= level.outlier_threshold:
        return density - exponent * _log_volume(features)
    variances = np.maximum(features.var(0), _THINNEST**2)
    distances = (features - features.mean(0)) ** 2 @ (1 / variances)
    return density - exponent / 2 * (distances + np.log(2 * np.pi * variances).sum())


def _log_volume(values: np.ndarray) -> float:
    return float(np.log(np.maximum(np.ptp(values, axis=0), _THINNEST)).sum())
