"""Gaussian-weighted sums of a table over the neighbourhood of each of many nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from det.core.runtime.jit import kernel
from det.core.runtime.parallel import share_out
from det.core.runtime.simd import LANES, aligned_empty, claim, exp2, load, maximum, splat, splat_at, store

from .tiles import Tiles, gather, nested_boxes

Finish = Callable[[np.ndarray, np.ndarray], None]

REACH = 3.2  # in bandwidths. The Gaussian is lowered to end at 0 there, so that no sum depends on the tiling.
PEAK = 1 - np.exp(-(REACH**2) / 2)


@dataclass(frozen=True)
class Smoother:
    """Points in spatial order, and a table with a row for each."""

    points: np.ndarray
    boxes: np.ndarray
    table: np.ndarray
    n_columns: int

    @classmethod
    def from_points(cls, points: np.ndarray, table: np.ndarray, n_columns: int) -> "Smoother":
        """From a table that is `in_fours`."""
        points = np.ascontiguousarray(points, np.float32)
        return cls(points, nested_boxes(points), table, n_columns)

    def sums(self, nodes: np.ndarray, bandwidth: float) -> np.ndarray:
        """Σ w·row, as columns × nodes. Nodes should be in spatial order: it is much faster."""
        return self._layers(1, nodes, bandwidth, lambda *_: None)[0, : self.n_columns, : len(nodes)]

    def moments(self, nodes: np.ndarray, bandwidth: float, finish: Finish) -> np.ndarray:
        """The sums, then Σ w·row·(point − node)/bandwidth along each axis, padded for kernels.

        `finish(tiles, out)` follows in each thread, on the tiles that its cache holds.
        """
        return self._layers(1 + nodes.shape[1], nodes, bandwidth, finish)

    def _layers(self, count: int, nodes: np.ndarray, bandwidth: float, finish: Finish) -> np.ndarray:
        tiles = Tiles.from_points(nodes)
        width = self.table.shape[1]
        # With an even number of tiles, the rows could be a power of two apart and compete for the same cache lines.
        out = aligned_empty(count * width * (len(tiles.boxes) | 1) * LANES).reshape(count, width, -1)
        shared = tiles.coordinates, tiles.boxes, self.points, self.boxes, self.table, float(bandwidth)

        def smooth(counter: np.ndarray, allowance: int) -> None:
            scratch = aligned_empty(2 * len(self.points) * LANES), np.empty(len(self.points) + 1, np.intp)
            done = np.empty(allowance, np.intp)
            finish(done[: _smooth(counter, done, *shared, *scratch, out)], out)

        share_out(smooth, len(tiles.boxes), min(len(tiles.boxes), 8))
        return out


@kernel
def _smooth(
    counter: np.ndarray,
    done: np.ndarray,
    nodes: np.ndarray,
    node_boxes: np.ndarray,
    points: np.ndarray,
    point_boxes: np.ndarray,
    table: np.ndarray,
    bandwidth: float,
    work: np.ndarray,
    found: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill `out` for the tiles that this thread claims while `done` has room to list them. Return their number."""
    n_dims = points.shape[1]
    (n_layers, width, n_nodes) = out.shape
    zero = splat(0.0)
    lowering = splat(1 - PEAK)
    per_bandwidth = splat(1 / bandwidth)
    minus_sharpness = splat(-1.4426950408889634 / (2 * bandwidth * bandwidth))
    for n_done in range(len(done)):
        tile = done[n_done] = claim(counter)
        if tile >= len(node_boxes):
            return n_done
        x = tile * n_dims * LANES
        count = gather(node_boxes[tile], REACH * bandwidth, points, point_boxes, found)
        for i in range(count):
            squared = zero
            for d in range(n_dims):
                offset = splat_at(points, found[i] * n_dims + d) - load(nodes, x + d * LANES)
                squared = squared + offset * offset
            store(work, i * LANES, maximum(exp2(squared * minus_sharpness) - lowering, zero))
        for layer in range(n_layers):
            weights = count * LANES if layer else 0
            for i in range(count if layer else 0):
                offset = splat_at(points, found[i] * n_dims + layer - 1) - load(nodes, x + (layer - 1) * LANES)
                store(work, weights + i * LANES, load(work, i * LANES) * offset * per_bandwidth)
            for k in range(0, width, 4):
                s0 = s1 = s2 = s3 = zero
                for i in range(count):
                    weight = load(work, weights + i * LANES)
                    row = found[i] * width + k
                    s0 = s0 + weight * splat_at(table, row)
                    s1 = s1 + weight * splat_at(table, row + 1)
                    s2 = s2 + weight * splat_at(table, row + 2)
                    s3 = s3 + weight * splat_at(table, row + 3)
                at = (layer * width + k) * n_nodes + tile * LANES
                store(out, at, s0)
                store(out, at + n_nodes, s1)
                store(out, at + 2 * n_nodes, s2)
                store(out, at + 3 * n_nodes, s3)
    return len(done)
