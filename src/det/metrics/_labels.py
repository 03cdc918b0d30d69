"""The scores of labels, each as a function on arrays."""

from numpy.typing import ArrayLike

from ._labelled_pair import BOUNDARY_NEIGHBORS, LabelledPair


def label_accuracy(
    aligned: ArrayLike, target: ArrayLike, source_labels: ArrayLike, target_labels: ArrayLike, *, common: bool = False
) -> float:
    """The share of target cells whose nearest source cell has their label. Missing labels are not scored.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_labels, target_labels
        Each cell's label.
    common
        Score only the target cells whose label the source has too.

    Examples
    --------
    >>> import det
    >>> round(det.metrics.label_accuracy([0, 1], [0, 0.4, 1], ["a", "b"], ["a", "b", "b"]), 3)
    0.667
    """
    return LabelledPair(aligned, target, source_labels, target_labels).accuracy(common)


def label_macro_f1(
    aligned: ArrayLike, target: ArrayLike, source_labels: ArrayLike, target_labels: ArrayLike, *, common: bool = False
) -> float:
    """The F1 score of the nearest source cell's label, averaged over the target's labels.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_labels, target_labels
        Each cell's label.
    common
        Score only the target cells whose label the source has too.

    Examples
    --------
    >>> import det
    >>> round(det.metrics.label_macro_f1([0, 1], [0, 0.4, 1], ["a", "b"], ["a", "b", "b"]), 3)
    0.667
    """
    return LabelledPair(aligned, target, source_labels, target_labels).macro_f1(common)


def label_ari(
    aligned: ArrayLike, target: ArrayLike, source_labels: ArrayLike, target_labels: ArrayLike, *, common: bool = False
) -> float:
    """The adjusted Rand index between the target's labels and those of the nearest source cells.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_labels, target_labels
        Each cell's label.
    common
        Score only the target cells whose label the source has too.

    Examples
    --------
    >>> import det
    >>> round(det.metrics.label_ari([0, 1], [0, 0.4, 1], ["a", "b"], ["x", "x", "y"]), 3)
    1.0
    """
    return LabelledPair(aligned, target, source_labels, target_labels).ari(common)


def boundary_f1(
    aligned: ArrayLike,
    target: ArrayLike,
    source_labels: ArrayLike,
    target_labels: ArrayLike,
    *,
    n_neighbors: int = BOUNDARY_NEIGHBORS,
    tolerance: float | None = None,
) -> float:
    """The harmonic mean of the shares of each slice's boundary cells that lie near one of the other's.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_labels, target_labels
        Each cell's label.
    n_neighbors
        A boundary cell has another label among this many nearest cells. Only labels of both slices count.
    tolerance
        How near. By default, the median distance to the last of those neighbours in the coarser slice.

    Examples
    --------
    >>> import det
    >>> round(det.metrics.boundary_f1([0, 1], [1, 2], ["a", "b"], ["a", "b"], tolerance=0.5), 3)
    0.5
    """
    return LabelledPair(aligned, target, source_labels, target_labels, n_neighbors).boundary_f1(tolerance)


def boundary_jaccard(
    aligned: ArrayLike,
    target: ArrayLike,
    source_labels: ArrayLike,
    target_labels: ArrayLike,
    *,
    n_neighbors: int = BOUNDARY_NEIGHBORS,
    bins: int | None = None,
) -> float:
    """Of the grid's bins that hold a boundary cell of either slice, the share that hold both slices'.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_labels, target_labels
        Each cell's label.
    n_neighbors
        A boundary cell has another label among this many nearest cells. Only labels of both slices count.
    bins
        As in :func:`jaccard`.

    Examples
    --------
    >>> import det
    >>> round(det.metrics.boundary_jaccard([0, 1], [1, 2], ["a", "b"], ["a", "b"], bins=3), 3)
    0.333
    """
    return LabelledPair(aligned, target, source_labels, target_labels, n_neighbors).boundary_jaccard(bins)


def boundary_chamfer(
    aligned: ArrayLike,
    target: ArrayLike,
    source_labels: ArrayLike,
    target_labels: ArrayLike,
    *,
    n_neighbors: int = BOUNDARY_NEIGHBORS,
) -> float:
    """The mean distance from a boundary cell to the other slice's nearest, averaged over both directions.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_labels, target_labels
        Each cell's label.
    n_neighbors
        A boundary cell has another label among this many nearest cells. Only labels of both slices count.

    Examples
    --------
    >>> import det
    >>> round(det.metrics.boundary_chamfer([0, 1], [1, 2], ["a", "b"], ["a", "b"]), 3)
    0.5
    """
    return LabelledPair(aligned, target, source_labels, target_labels, n_neighbors).boundary_chamfer()


def domain_chamfer(aligned: ArrayLike, target: ArrayLike, source_labels: ArrayLike, target_labels: ArrayLike) -> float:
    """The mean distance to the other slice's nearest cell of the same label, over both directions and common labels.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_labels, target_labels
        Each cell's label.

    Examples
    --------
    >>> import det
    >>> round(det.metrics.domain_chamfer([0, 1], [1, 4], ["a", "b"], ["a", "b"]), 3)
    2.0
    """
    return LabelledPair(aligned, target, source_labels, target_labels).domain_chamfer()


def centroid_error(aligned: ArrayLike, target: ArrayLike, source_labels: ArrayLike, target_labels: ArrayLike) -> float:
    """The distance between a label's centroids in the two slices, averaged over the common labels.

    Parameters
    ----------
    aligned, target
        Points in one frame.
    source_labels, target_labels
        Each cell's label.

    Examples
    --------
    >>> import det
    >>> round(det.metrics.centroid_error([0, 1], [1, 4], ["a", "b"], ["a", "b"]), 3)
    2.0
    """
    return LabelledPair(aligned, target, source_labels, target_labels).centroid_error()
