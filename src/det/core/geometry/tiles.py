"""Points in an order that keeps neighbours together, cut into tiles whose boxes prune the search for pairs."""

from dataclasses import dataclass

import numpy as np

from det.core.runtime.jit import inner_kernel, kernel
from det.core.runtime.simd import LANES, aligned_empty

_BLOCK = 16  # points that share a bounding box, and blocks that share a larger one


def spatial_order(points: np.ndarray) -> np.ndarray:
    """The order of a k-d tree whose leaves are full tiles."""
    columns = np.array(points.T, np.float64, order="C")
    orders = np.argsort(columns)
    _split(columns, orders, np.empty(len(points), np.intp), np.empty(len(points), np.bool_))
    return orders[0]


@kernel
def _split(columns: np.ndarray, orders: np.ndarray, spare: np.ndarray, is_low: np.ndarray) -> None:
    """Halve every node along its longest side, level by level. Each row of `orders` stays sorted within a node."""
    n_dims, n_points = columns.shape
    n_tiles = (n_points + LANES - 1) // LANES
    n_nodes = 1
    while n_nodes < n_tiles:
        for node in range(n_nodes):
            start = node * n_tiles // n_nodes * LANES
            stop = (node + 1) * n_tiles // n_nodes * LANES
            stop = stop if stop < n_points else n_points
            middle = (2 * node + 1) * n_tiles // (2 * n_nodes) * LANES
            axis = 0
            longest = 0.0
            for d in range(n_dims):
                side = columns[d, orders[d, stop - 1]] - columns[d, orders[d, start]]
                if side > longest:
                    axis = d
                    longest = side
            for i in range(start, stop):
                is_low[orders[axis, i]] = i < middle
            for d in range(n_dims):
                low = start
                high = middle
                for i in range(start, stop):
                    point = orders[d, i]
                    spare[low if is_low[point] else high] = point
                    low = low + is_low[point]
                    high = high + 1 - is_low[point]
                for i in range(start, stop):
                    orders[d, i] = spare[i]
        n_nodes *= 2


def boxes(points: np.ndarray, size: int) -> np.ndarray:
    """The low and high corners of each run of `size` float32 points: runs × 2 × D."""
    corners = np.empty((-(-len(points) // size), 2, points.shape[1]), np.float32)
    _bound(points, size, corners)
    return corners


def nested_boxes(points: np.ndarray) -> np.ndarray:
    """What `gather` prunes by: the boxes of blocks of float32 points, then those of groups of blocks."""
    blocks = boxes(points, _BLOCK)
    return np.concatenate([blocks, boxes(blocks.reshape(-1, points.shape[1]), 2 * _BLOCK)])


@kernel
def _bound(points: np.ndarray, size: int, corners: np.ndarray) -> None:
    for run in range(len(corners)):
        stop = (run + 1) * size
        for d in range(points.shape[1]):
            low = high = points[run * size, d]
            for i in range(run * size, stop if stop < len(points) else len(points)):
                low = low if low < points[i, d] else points[i, d]
                high = high if high > points[i, d] else points[i, d]
            corners[run, 0, d] = low
            corners[run, 1, d] = high


def in_lanes(values: np.ndarray) -> np.ndarray:
    """Rows as tiles × columns × lanes, float32. The last row fills the last tile."""
    n_tiles = -(-len(values) // LANES)
    width = values.shape[1]
    filled = values.take(np.arange(n_tiles * LANES), axis=0, mode="clip")
    out = aligned_empty(n_tiles * width * LANES).reshape(n_tiles, width, LANES)
    out[:] = filled.reshape(n_tiles, LANES, width).transpose(0, 2, 1)
    return out


def in_rows(tiled: np.ndarray, n_rows: int) -> np.ndarray:
    """Undo `in_lanes`."""
    return tiled.transpose(0, 2, 1).reshape(len(tiled) * LANES, tiled.shape[1])[:n_rows]


def in_fours(*tables: np.ndarray) -> np.ndarray:
    """Tables side by side as float32, with columns of zeros up to a multiple of four, which kernels take at a time."""
    padding = np.zeros((len(tables[0]), -sum(table.shape[1] for table in tables) % 4))
    out = np.empty((len(padding), sum(table.shape[1] for table in (*tables, padding))), np.float32)
    return np.concatenate([*tables, padding], axis=1, out=out)


@dataclass(frozen=True)
class Tiles:
    """Points that are in spatial order, as the kernels' lanes hold them."""

    coordinates: np.ndarray
    boxes: np.ndarray

    @classmethod
    def from_points(cls, points: np.ndarray) -> "Tiles":
        """Tile points that are already in `spatial_order`."""
        points = np.array(points, np.float32, order="C")
        return cls(in_lanes(points), boxes(points, LANES))


@kernel
def gather(box: np.ndarray, reach: float, points: np.ndarray, point_boxes: np.ndarray, found: np.ndarray) -> int:
    """List in `found` the points within `reach` of a box, given their `nested_boxes`. Return their number."""
    count = 0
    n_blocks = (len(points) + _BLOCK - 1) // _BLOCK
    is_near = False
    for block in range(n_blocks):
        if block % _BLOCK == 0:
            is_near = _squared_gap(box, point_boxes, n_blocks + block // _BLOCK) <= reach * reach
        if not is_near or _squared_gap(box, point_boxes, block) > reach * reach:
            continue
        start = block * _BLOCK
        stop = (block + 1) * _BLOCK
        for m in range(start, stop if stop < len(points) else len(points)):
            squared = np.float32(0)
            for d in range(points.shape[1]):
                above = points[m, d] - box[1, d]
                below = box[0, d] - points[m, d]
                gap = above if above > below else below
                gap = gap if gap > 0 else np.float32(0)
                squared += gap * gap
            found[count] = m
            count += 1 if squared <= reach * reach else 0
    return count


@inner_kernel
def _squared_gap(box: np.ndarray, others: np.ndarray, other: int) -> float:
    squared = 0.0
    for d in range(box.shape[1]):
        above = others[other, 0, d] - box[1, d]
        below = box[0, d] - others[other, 1, d]
        gap = above if above > below else below
        squared += gap * gap if gap > 0 else 0.0
    return squared
