"""Scores that need only positions."""

import numpy as np
from numpy.typing import ArrayLike

from det.core.geometry.neighbours import Neighbours
from det.core.runtime.checks import check_count

from ._points import as_rows, check_lengths, in_one_frame, occupied_bins, sampling_step, searchable, set_jaccard

_N_NEIGHBORS = 10


def jaccard(aligned: ArrayLike, target: ArrayLike, *, bins: int | None = None) -> float:
    """Of the grid's bins that hold a cell of either slice, the share that hold cells of both.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    bins
        Bins along each axis of the box around both slices. By default the paper's 50, or for a slice of
        n < 10,000 cells √(n / 4), since most of 50 × 50 bins would be empty by chance.

    Examples
    --------
    >>> import det
    >>> det.metrics.jaccard([[0, 0], [1, 0]], [[0, 0], [0, 1], [1, 1]], bins=2)
    0.25
    """
    check_count("bins", bins, optional=True)
    return set_jaccard(*occupied_bins(*in_one_frame(aligned, target), bins))


def topology(source: ArrayLike, aligned: ArrayLike, *, n_neighbors: int = _N_NEIGHBORS) -> float:
    """The mean share of a cell's nearest neighbours that it keeps through the alignment.

    On a lattice, neighbours tie, so even a rigid motion scores a little below 1.

    Parameters
    ----------
    source, aligned
        The same cells, before and after.
    n_neighbors
        The size of a neighbourhood.

    Examples
    --------
    >>> import det
    >>> det.metrics.topology([0, 1, 3, 7], [0, 1, 6, 7], n_neighbors=1)
    0.75
    """
    check_count("n_neighbors", n_neighbors)
    before, after = searchable(as_rows("source", source), as_rows("aligned", aligned))
    check_lengths("aligned", after.points, "source", before.points)
    return kept_neighbours(before, after, n_neighbors)


def kept_neighbours(before: Neighbours, after: Neighbours, n_neighbors: int = _N_NEIGHBORS) -> float:
    """`topology`, of points that are ready to be searched."""
    if len(before) < 2:
        return np.nan

    def kept(rows: np.ndarray) -> np.ndarray:
        near = [own.query(own.points[rows], n_neighbors + 1)[1][:, 1:] for own in (before, after)]
        both = np.concatenate(near, axis=1, dtype=np.int32)
        both.sort(axis=1)
        return 2 * np.count_nonzero(both[:, 1:] == both[:, :-1], axis=1) / both.shape[1]

    return float(np.nanmean(before.for_each(kept, step=sampling_step(len(before)))))


def folded_share(jacobians: ArrayLike) -> float:
    """The share of cells at which the map is flattened, or has the opposite orientation to most.

    A slice that is mirrored as a whole is not folded.

    Parameters
    ----------
    jacobians
        For each cell the Jacobian, as :meth:`det.Transform.jacobian` gives it, or its signed determinant.

    Examples
    --------
    >>> import det
    >>> det.metrics.folded_share([1.1, 0.9, -0.2, 1.0])
    0.25
    """
    values = np.asarray(jacobians, dtype=np.float64)
    if values.ndim != 1 and (values.ndim != 3 or values.shape[1] != values.shape[2]):
        raise ValueError(f"jacobians has shape {values.shape}. Pass (n, D, D) matrices or (n,) determinants.")
    determinants = as_rows("jacobians", np.linalg.det(values) if values.ndim == 3 else values)
    return float(1 - max((determinants > 0).mean(), (determinants < 0).mean()))
