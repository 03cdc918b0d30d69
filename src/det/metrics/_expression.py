"""How well expression agrees where two slices lie on each other."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from det.core.checks import check_count

from ._points import as_rows, check_lengths, for_each_cell, in_one_frame, neighbours


def smoothed_pcc(
    aligned: ArrayLike,
    target: ArrayLike,
    source_features: ArrayLike,
    target_features: ArrayLike,
    *,
    n_neighbors: int = 15,
) -> float:
    """The mean, over source cells, of Pearson's correlation between the two slices' local expression.

    Local expression is the mean over a slice's cells nearest to the source cell, less that slice's own mean.
    A cell at which either is the same in every feature has no correlation, and is left out.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_features, target_features
        Each cell's scores on a shared basis, such as the joint PCA.
    n_neighbors
        The number of cells that are averaged.

    Examples
    --------
    >>> import det
    >>> features = [[1, 0, 0], [0, 1, 0]]
    >>> round(det.metrics.smoothed_pcc([0, 1], [1, 0], features, features, n_neighbors=1), 6)
    -1.0
    """
    check_count("n_neighbors", n_neighbors)
    trees = [cKDTree(points) for points in in_one_frame(aligned, target)]
    features = as_rows("source_features", source_features, None), as_rows("target_features", target_features, None)
    check_lengths("source_features", features[0], "aligned", trees[0].data)
    check_lengths("target_features", features[1], "target", trees[1].data)
    if features[0].shape[1] != features[1].shape[1]:
        raise ValueError(
            f"The features have {features[0].shape[1]} and {features[1].shape[1]} columns. Pass scores on one basis."
        )
    means = [values.mean(0, dtype=np.float64) for values in features]

    def profile(side: int, points: np.ndarray) -> np.ndarray:
        local = features[side][neighbours(trees[side], points, n_neighbors)].mean(1, dtype=np.float64) - means[side]
        return local - local.mean(1, keepdims=True)

    def correlation(rows: np.ndarray) -> np.ndarray:
        first, second = (profile(side, trees[0].data[rows]) for side in (0, 1))
        norms = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        return (first * second).sum(1) / np.where(norms > 0, norms, np.nan)

    correlations = for_each_cell(trees[0], correlation)
    return np.nan if np.isnan(correlations).all() else float(np.nanmean(correlations))
