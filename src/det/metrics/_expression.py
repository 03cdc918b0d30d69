"""How well expression agrees where two slices lie on each other."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from det.core.geometry.neighbours import Neighbours
from det.core.runtime.checks import check_count
from det.core.runtime.parallel import chunks

from ._points import as_rows, check_lengths, in_one_frame, sampling_step, searchable

_N_NEIGHBORS = 15


def smoothed_pcc(
    aligned: ArrayLike,
    target: ArrayLike,
    source_features: ArrayLike,
    target_features: ArrayLike,
    *,
    n_neighbors: int = _N_NEIGHBORS,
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
    points = in_one_frame(aligned, target)
    features = as_rows("source_features", source_features, None), as_rows("target_features", target_features, None)
    check_lengths("source_features", features[0], "aligned", points[0])
    check_lengths("target_features", features[1], "target", points[1])
    if features[0].shape[1] != features[1].shape[1]:
        raise ValueError(
            f"The features have {features[0].shape[1]} and {features[1].shape[1]} columns. Pass scores on one basis."
        )
    return local_correlations(searchable(*points), features, [], n_neighbors)[0]


def local_correlations(
    trees: Sequence[Neighbours],
    features: Sequence[np.ndarray],
    regions: Sequence[Sequence[np.ndarray]],
    n_neighbors: int = _N_NEIGHBORS,
) -> list[float]:
    """`smoothed_pcc` of the whole slices, and then within each of the `regions`, which is a mask for each slice."""
    features = [np.ascontiguousarray(own, np.result_type(own, np.float32)) for own in features]
    regions = [[np.ones(len(own), bool) for own in trees], *regions]
    means = [[_mean(own, mask) for own, mask in zip(features, masks, strict=True)] for masks in regions]

    def local(side: int, rows: np.ndarray) -> np.ndarray:
        near = trees[side].query(trees[0].points[rows], n_neighbors)[1]
        starts = np.arange(0, near.size + 1, near.shape[1])
        entries = np.ones(near.size, features[side].dtype), near.ravel(), starts
        sums = sp.csr_array(entries, (len(rows), len(trees[side]))) @ features[side]
        return np.divide(sums, near.shape[1], dtype=np.float64)

    def correlations(rows: np.ndarray) -> np.ndarray:
        profiles = [local(side, rows) for side in (0, 1)]
        found = np.full((len(rows), len(regions)), np.nan)
        for own in profiles:
            own -= own.mean(1, keepdims=True)
        for region, centres in enumerate(means):
            first, second = (own - (centre - centre.mean()) for own, centre in zip(profiles, centres, strict=True))
            norms = [np.sqrt(np.einsum("ij,ij->i", own, own)) for own in (first, second)]
            # What is left of a constant after sums in single precision is no variation.
            varies = (norms[0] > 1e-6 * np.abs(centres[0]).sum()) & (norms[1] > 1e-6 * np.abs(centres[1]).sum())
            products = np.einsum("ij,ij->i", first, second)
            np.divide(products, norms[0] * norms[1], out=found[:, region], where=varies & regions[region][0][rows])
        return found

    found = trees[0].for_each(correlations, 1000, step=sampling_step(len(trees[0])))
    return [np.nan if np.isnan(column).all() else float(np.nanmean(column)) for column in found.T]


def _mean(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Of the rows in `mask`, without a copy of them; NaN if there are none."""
    total = sum(
        (mask[rows].astype(values.dtype) @ values[rows]).astype(np.float64) for rows in chunks(len(values), 1000)
    )
    return np.divide(total, np.count_nonzero(mask) or np.nan)
