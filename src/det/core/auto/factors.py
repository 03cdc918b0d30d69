"""The spatial part of the features: maximum-autocorrelation factors."""

import numpy as np
from scipy.linalg import eigh

from det.core.parallel import parallel_map

from .smoothing import PEAK
from .tissue import Tissue

N_FACTORS = 24


def spatial_factors(source: Tissue, target: Tissue) -> tuple[Tissue, Tissue]:
    """Both slices with the combinations of features that neighbours share most, strongest first.

    Each has unit variance times the root of its autocorrelation, so that noise counts for little.
    """
    if not source.features.shape[1]:
        return source, target
    (shared_y, total_y), (shared_x, total_x) = parallel_map(_covariances, (source, target))
    total = (total_y + total_x) / 2
    ridge = (len(total) / (len(source) + len(target)) + 1e-3) * max(total.trace() / len(total), 1e-12)
    correlations, directions = eigh((shared_y + shared_x) / 2, total + ridge * np.eye(len(total)))
    directions = (directions * np.sqrt(np.maximum(correlations, 1e-3)))[:, ::-1][:, :N_FACTORS]
    directions *= np.sign(directions[np.abs(directions).argmax(0), np.arange(directions.shape[1])])
    directions = directions.astype(np.float32)
    return source.with_features(source.features @ directions), target.with_features(target.features @ directions)


def _covariances(tissue: Tissue) -> tuple[np.ndarray, np.ndarray]:
    """Of each site's features with the mean of its neighbours', and with themselves."""
    sums = tissue.smoother.sums(tissue.coordinates, 1.3 * tissue.resolution)[0]
    own = (PEAK * tissue.weights).astype(np.float32)
    mean = np.average(tissue.features, axis=0, weights=tissue.weights.astype(np.float32))
    centred, others = tissue.features - mean, sums[0] - own
    around = sums[1 + tissue.coordinates.shape[1] :].T - sums[0, :, None] * mean - own[:, None] * centred
    around /= np.maximum(others, 0.1)[:, None]
    weighted = centred * (tissue.weights / len(tissue)).astype(np.float32)[:, None]
    shared = (weighted.T @ around).astype(np.float64)
    return (shared + shared.T) / 2, (weighted.T @ centred).astype(np.float64)
