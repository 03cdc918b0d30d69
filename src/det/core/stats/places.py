"""The square places into which the common frame is cut."""

import numpy as np

from det.core.geometry.voxels import side_for

_PLACES_PER_ROOT = 1.5


def default_side(points: np.ndarray) -> float:
    """More cells buy both finer places and more cells in each: 100 places of 45 cells, or 470 of 210."""
    return side_for(points - points.min(0), _PLACES_PER_ROOT * np.sqrt(len(points)))


def squares_of(points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """The column and the row of each occupied square, and for each point the number of its own."""
    indices = np.floor(points / side).astype(np.int64)
    low = indices.min(0)
    width = np.ptp(indices[:, 1]) + 1
    keys, groups = np.unique((indices[:, 0] - low[0]) * width + indices[:, 1] - low[1], return_inverse=True)
    return np.column_stack(np.divmod(keys, width)) + low, groups
