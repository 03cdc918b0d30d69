"""The points of a template that covers aligned replicates, and what each replicate says there."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from det.core.geometry.overlap import coverage
from det.core.geometry.spacing import neighbour_spacing
from det.core.transfer.carry import LEAST_OVERLAP

_BANDWIDTH = 0.5  # of the distance to a cell's fourth neighbour: a spot's own ring of spots counts little
_NEIGHBOURS = (6, 64)  # the least and the most cells of one slice that are averaged
_LEAST_KNOWN_SHARE = 1e-4  # of a point's weights, which are float32


def template_points(slices: Sequence[np.ndarray], first: int) -> np.ndarray:
    """The cells of slice `first`, and then those of each other slice that lie where there are none yet."""
    points = slices[first]
    for k, own in enumerate(slices):
        if k != first:
            points = np.vstack([points, own[coverage(own, points) < LEAST_OVERLAP]])
    return points


def averaging_weights(template: np.ndarray, cells: np.ndarray) -> sp.csr_array:
    """Template points × cells. A row sums to 1 where the slice has tissue, and is empty elsewhere."""
    covered = coverage(template, cells) >= LEAST_OVERLAP
    tree = KDTree(cells)
    own, wanted = (neighbour_spacing(each, n_around=4) or 1.0 for each in (tree, KDTree(template)))
    count = min(int(np.clip(_NEIGHBOURS[0] * (wanted / own) ** cells.shape[1], *_NEIGHBOURS)), len(cells))
    distances, near = tree.query(template[covered], np.arange(count) + 1)
    weights = np.exp((distances[:, :1] ** 2 - distances**2) / (2 * (_BANDWIDTH * max(own, wanted)) ** 2))
    weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    starts = np.r_[0, np.cumsum(covered) * count]
    return sp.csr_array((weights.ravel(), near.ravel(), starts), shape=(len(template), len(cells)))


def mean_of_known(total: sp.csr_array, lost: sp.csr_array, support: np.ndarray) -> sp.csr_array:
    """Each point's `total` over its `support`, less the weight that was `lost` on missing values; NaN if all was."""
    per_slice = sp.diags_array((1 / support).astype(np.float32))
    mean = per_slice @ total
    raised = sp.csr_array(per_slice @ lost)
    known = 1 - raised.data
    raised.data /= np.where(known > _LEAST_KNOWN_SHARE, known, np.nan)
    # The last term is NaN where nothing is known, and is not stored elsewhere.
    return mean + mean.multiply(raised) + 0 * raised if raised.nnz else mean
