"""The spatial part of the features: maximum-autocorrelation factors."""

import numpy as np
from scipy.linalg import eigh

from det.core.geometry.smoothing import PEAK
from det.core.geometry.tissue import Tissue
from det.core.runtime.parallel import chunks, parallel_map

_LEAST_FACTORS = 24
_MOST_FACTORS = 36
_SITES_PER_FACTOR = 150
_LEAST_OWN_FACTORS = 10
_MOST_OWN_FACTORS = 24
_SITES_PER_OWN_FACTOR = 40


def spatial_factors(source: Tissue, target: Tissue) -> tuple[Tissue, Tissue]:
    """Both slices with the combinations of features that neighbours share most, strongest first.

    Each has unit variance times the root of its autocorrelation, so that noise counts for little.
    """
    (shared_y, total_y), (shared_x, total_x) = parallel_map(_covariances, (source, target))
    # On few sites, the weaker factors would be chance.
    count = np.clip(min(len(source), len(target)) // _SITES_PER_FACTOR, _LEAST_FACTORS, _MOST_FACTORS)
    directions = _directions((shared_y + shared_x) / 2, (total_y + total_x) / 2, len(source) + len(target), count)
    source, target = parallel_map(lambda tissue: tissue.with_features(tissue.features @ directions), (source, target))
    return source, target


def own_factors(tissue: Tissue) -> Tissue:
    """The same for one slice, whose features may each have their own unit."""
    centred = tissue.features - tissue.features.mean(0, np.float64)
    deviations = centred.std(0)
    tissue = tissue.with_features(centred[:, deviations > 0] / deviations[deviations > 0])
    count = np.clip(len(tissue) // _SITES_PER_OWN_FACTOR, _LEAST_OWN_FACTORS, _MOST_OWN_FACTORS)
    return tissue.with_features(tissue.features @ _directions(*_covariances(tissue), len(tissue), count))


def _directions(shared: np.ndarray, total: np.ndarray, n_sites: int, count: int) -> np.ndarray:
    ridge = (len(total) / n_sites + 1e-3) * max(total.trace() / len(total), 1e-12)
    correlations, directions = eigh(shared, total + ridge * np.eye(len(total)))
    directions = (directions * np.sqrt(np.maximum(correlations, 1e-3)))[:, ::-1][:, :count]
    directions *= np.sign(directions[np.abs(directions).argmax(0), np.arange(directions.shape[1])])
    return directions.astype(np.float32)


def _covariances(tissue: Tissue) -> tuple[np.ndarray, np.ndarray]:
    """Of each site's features with the mean of its neighbours', and with themselves."""
    sums = tissue.smoother.sums(tissue.coordinates, 1.3 * tissue.resolution)
    shares, own = ((factor * tissue.weights).astype(np.float32) for factor in (1 / len(tissue), PEAK))
    mean = shares @ tissue.features
    per_neighbour = shares / np.maximum(sums[0] - own, 0.1)
    around = sums[1 + tissue.coordinates.shape[1] :]

    def part(rows: slice) -> np.ndarray:
        centred = tissue.features[rows] - mean
        # The sums hold the site itself and the mean. Taking both out of the small product spares passes over the sites.
        weighted = centred * per_neighbour[rows, None]
        shared = around[:, rows] @ weighted - np.outer(mean, sums[0, rows] @ weighted)
        return np.array(
            [shared - _gram(centred, (per_neighbour[rows] * own[rows])), _gram(centred, shares[rows])], float
        )

    shared, total = np.sum(parallel_map(part, chunks(len(tissue), 4096)), axis=0)
    return (shared + shared.T) / 2, total


def _gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled
