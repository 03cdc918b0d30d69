"""What the scores have in common: checked points, neighbours and a grid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from det.core.parallel import chunks, parallel_map


def as_rows(name: str, values: Any, dtype: type | None = np.float64) -> np.ndarray:
    """A matrix of finite numbers, with a row for each cell."""
    rows = np.asarray(values, dtype=dtype)
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise ValueError(f"{name} has shape {rows.shape}. It needs a row for each cell, and at least one.")
    if not np.isfinite(rows).all():
        raise ValueError(f"{name} has NaN or infinite values. Leave those cells out.")
    return rows.reshape(len(rows), -1)


def in_one_frame(aligned: Any, target: Any) -> tuple[np.ndarray, np.ndarray]:
    """Both sets of points, checked."""
    aligned, target = as_rows("aligned", aligned), as_rows("target", target)
    if aligned.shape[1] != target.shape[1]:
        raise ValueError(f"aligned has {aligned.shape[1]} columns and target {target.shape[1]}. Pass the same axes.")
    return aligned, target


def check_lengths(name: str, values: Any, points_name: str, points: np.ndarray) -> None:
    """Refuse values that are not one for each point."""
    if len(values) != len(points):
        raise ValueError(f"{name} has {len(values)} rows and {points_name} {len(points)}. Pass one for each cell.")


def for_each_cell(cells: cKDTree, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`function` of the cells' rows, in batches that lie together so that searches stay in the cache."""
    found = np.concatenate(parallel_map(lambda rows: function(cells.indices[rows]), chunks(cells.n, 5000)))
    result = np.empty_like(found)
    result[cells.indices] = found
    return result


def neighbours(tree: cKDTree, points: np.ndarray, count: int, *, skip: int = 0) -> np.ndarray:
    """Up to `count` nearest cells for each point. `skip=1` leaves out a point that is itself in the tree."""
    return tree.query(points, range(1, min(count + skip, tree.n) + 1))[1][:, skip:]


def distances(cells: cKDTree, others: cKDTree) -> np.ndarray:
    """From each cell to the nearest of the others."""
    return for_each_cell(cells, lambda rows: others.query(cells.data[rows])[0])


def occupied_bins(first: np.ndarray, second: np.ndarray, bins: int | None) -> list[np.ndarray]:
    """Each point's bin on a grid over both sets. By default 50 an axis, or fewer so that a small slice fills them."""
    if bins is None:
        bins = int(np.clip(np.sqrt(min(len(first), len(second)) / 4), 1, 50))
    both, index = np.vstack([first, second]), np.zeros(len(first) + len(second), np.int64)
    for column in both.T:
        if index.max() > 2**62 // bins:
            index = np.unique(index, return_inverse=True)[1]
        index = index * bins + np.digitize(column, np.linspace(column.min(), column.max(), bins + 1)[1:-1])
    return np.split(index, [len(first)])


def set_jaccard(first: np.ndarray, second: np.ndarray) -> float:
    """Shared values over all values; NaN if there are none."""
    first, second = np.unique(first), np.unique(second)
    shared = len(np.intersect1d(first, second, assume_unique=True))
    return shared / (len(first) + len(second) - shared) if len(first) + len(second) else np.nan
