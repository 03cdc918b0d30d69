"""What the scores have in common: checked points, neighbours and a grid."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from det.core.geometry.neighbours import Neighbours
from det.core.runtime.parallel import chunks, parallel_map

_MOST_SCORED = 200_000


def as_rows(name: str, values: Any, dtype: type | None = np.float64) -> np.ndarray:
    """A matrix of finite numbers, with a row for each cell."""
    rows = np.asarray(values, dtype=dtype)
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise ValueError(f"{name} has shape {rows.shape}. It needs a row for each cell, and at least one.")
    if not np.isfinite([rows.min(), rows.max()]).all():
        raise ValueError(f"{name} has NaN or infinite values. Leave those cells out.")
    return rows.reshape(len(rows), -1)


def in_one_frame(aligned: Any, target: Any) -> tuple[np.ndarray, np.ndarray]:
    """Both sets of points, checked."""
    aligned = as_rows("aligned", aligned)
    target = as_rows("target", target)
    if aligned.shape[1] != target.shape[1]:
        raise ValueError(f"aligned has {aligned.shape[1]} columns and target {target.shape[1]}. Pass the same axes.")
    return aligned, target


def check_lengths(name: str, values: Any, points_name: str, points: np.ndarray) -> None:
    """Refuse values that are not one for each point."""
    if len(values) != len(points):
        raise ValueError(f"{name} has {len(values)} rows and {points_name} {len(points)}. Pass one for each cell.")


def searchable(*point_sets: np.ndarray) -> list[Neighbours]:
    """Each set, ready for a search from every cell of any of them."""
    n_queries = max(map(len, point_sets))
    return parallel_map(lambda points: Neighbours(points, n_queries=n_queries, balanced=True), point_sets)


def sampling_step(n_cells: int) -> int:
    """A mean over more cells than `_MOST_SCORED` is taken over one cell in this many."""
    return -(-n_cells // _MOST_SCORED)


def occupied_bins(first: np.ndarray, second: np.ndarray, bins: int | None) -> list[np.ndarray]:
    """Each point's bin on a grid over both sets. By default 50 an axis, or fewer so that a small slice fills them."""
    if bins is None:
        bins = int(np.clip(np.sqrt(min(len(first), len(second)) / 4), 1, 50))
    index = np.zeros(len(first) + len(second), np.int64)
    for column in map(np.concatenate, zip(first.T, second.T, strict=True)):
        if index.max() > 2**62 // bins:
            index = np.unique(index, return_inverse=True)[1]
        edges = np.linspace(column.min(), column.max(), bins + 1)
        parts = [column[rows] for rows in chunks(len(column), 32_000)]
        index = index * bins + np.concatenate(parallel_map(partial(_digitize, edges), parts))
    return np.split(index, [len(first)])


def _digitize(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """np.digitize's result for even bins, without its binary search: a guess, corrected for rounding."""
    bins = len(edges) - 1
    guess = ((values - edges[0]) * (bins / (edges[-1] - edges[0] or np.inf))).astype(np.intp).clip(0, bins - 1)
    return (guess - (values < edges[guess]) + (values >= edges[guess + 1])).clip(0, bins - 1)


def set_jaccard(first: np.ndarray, second: np.ndarray) -> float:
    """Shared values over all values; NaN if there are none."""
    first = pd.unique(first)
    second = pd.unique(second)
    shared = len(np.intersect1d(first, second, assume_unique=True))
    return shared / (len(first) + len(second) - shared) if len(first) + len(second) else np.nan
