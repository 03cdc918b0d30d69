"""Points in an order that keeps neighbours together, cut into tiles whose boxes prune the search for pairs."""

from dataclasses import dataclass

import numpy as np

from .jit import kernel
from .simd import LANES, aligned_empty

BLOCK = 16  # source points that share a bounding box


def spatial_order(points: np.ndarray) -> np.ndarray:
    """The order of a k-d tree whose leaves are full tiles."""
    order = np.arange(len(points))
    n_tiles = -(-len(points) // LANES)
    edges = np.array([0, n_tiles])
    while len(edges) <= n_tiles:  # split every node of one depth at once, each along its longest side
        starts = edges[:-1] * LANES
        node = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(points)))
        ordered = points[order]
        low = np.minimum.reduceat(ordered, starts)
        sides = np.maximum.reduceat(ordered, starts) - low
        axis = sides.argmax(1)[node]
        along = (ordered[np.arange(len(points)), axis] - low[node, axis]) / (2 * sides.max() + 1e-300)
        order = order[np.argsort(node + along)]
        edges = np.union1d(edges, (edges[:-1] + edges[1:]) // 2)
    return order


def boxes(points: np.ndarray, size: int) -> np.ndarray:
    """The low and high corners of each run of `size` points: runs × 2 × D, float32."""
    starts = np.arange(0, len(points), size)
    corners = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    return np.stack(corners, axis=1).astype(np.float32)


def in_lanes(values: np.ndarray) -> np.ndarray:
    """Rows as tiles × columns × lanes, float32. The last row fills the last tile."""
    n_tiles, width = -(-len(values) // LANES), values.shape[1]
    filled = np.pad(values, [(0, n_tiles * LANES - len(values)), (0, 0)], "edge") if width else np.empty(0)
    out = aligned_empty(n_tiles * width * LANES).reshape(n_tiles, width, LANES)
    out[:] = filled.reshape(n_tiles, LANES, width).transpose(0, 2, 1)
    return out


def in_rows(tiled: np.ndarray, n_rows: int) -> np.ndarray:
    """Undo `in_lanes`."""
    return tiled.transpose(0, 2, 1).reshape(len(tiled) * LANES, tiled.shape[1])[:n_rows]


def in_fours(features: np.ndarray) -> np.ndarray:
    """Features as float32, with columns of zeros up to a multiple of four, which kernels take at a time."""
    out = np.zeros((len(features), -(-features.shape[1] // 4) * 4), np.float32)
    out[:, : features.shape[1]] = features
    return out


@dataclass(frozen=True)
class Tiles:
    """Points that are in spatial order, as the kernels' lanes hold them."""

    coordinates: np.ndarray
    boxes: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "Tiles":
        """Tile points that are already in `spatial_order`."""
        return cls(in_lanes(points), boxes(points, LANES))

    def pieces(self) -> list[tuple[int, int]]:
        """Runs of tiles for threads to take. Their number depends on the points alone."""
        count = int(np.clip(2 ** np.round(np.log2(len(self.boxes) / 10)), 1, 64))
        edges = np.linspace(0, len(self.boxes), count + 1).astype(int).tolist()
        return list(zip(edges[:-1], edges[1:], strict=True))


@kernel
def gather(box: np.ndarray, reach: float, points: np.ndarray, point_boxes: np.ndarray, found: np.ndarray) -> int:
    """List in `found` the points within `reach` of a box, given the `boxes` of their blocks. Return their number."""
    count = 0
    for block in range(len(point_boxes)):
        squared = 0.0
        for d in range(points.shape[1]):
            above, below = point_boxes[block, 0, d] - box[1, d], box[0, d] - point_boxes[block, 1, d]
            gap = above if above > below else below
            squared += gap * gap if gap > 0 else 0.0
        if squared > reach * reach:
            continue
        stop = (block + 1) * BLOCK
        for m in range(block * BLOCK, stop if stop < len(points) else len(points)):
            squared = 0.0
            for d in range(points.shape[1]):
                above, below = points[m, d] - box[1, d], box[0, d] - points[m, d]
                gap = above if above > below else below
                squared += gap * gap if gap > 0 else 0.0
            found[count] = m
            count += squared <= reach * reach
    return count
