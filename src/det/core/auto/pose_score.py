"""How well a pose lays the source's pattern on the target's, for thousands of poses at a time."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from det.core.jit import kernel
from det.core.parallel import chunks, parallel_map
from det.core.simd import LANES, load, splat, total

N_SEARCH_FEATURES = 16
_MOST_CELLS = 60_000  # of the look-up grid
# A difference of the means counts a little against a pose: it may be a batch effect, or the wrong place.
_GAP_WEIGHT = 0.15


@dataclass(frozen=True)
class Lookup:
    """A grid that names the target's patch at any place, or −1 off the tissue."""

    patch: np.ndarray
    shape: np.ndarray
    low: np.ndarray
    step: float

    @classmethod
    def of(cls, centres: np.ndarray, side: float) -> "Lookup":
        """The grid around patches of this side."""
        low, extent = centres.min(0) - side, np.ptp(centres, axis=0) + 2 * side
        step = max(side / 3, (extent.prod() / _MOST_CELLS) ** (1 / len(low)))
        shape = np.ceil(extent / step).astype(np.intp)
        middles = low + step * (np.indices(shape.tolist()).reshape(len(low), -1).T + 0.5)
        reach = max(0.75 * side, 0.5 * step * np.sqrt(len(low)))
        distance, patch = KDTree(centres).query(middles, distance_upper_bound=reach)
        return cls(np.where(np.isfinite(distance), patch, -1).astype(np.int32), shape, low, float(step))


@dataclass(frozen=True)
class PoseScore:
    """The correlation of the features where the slices overlap, weighed by the size of the overlap."""

    source: np.ndarray
    source_features: np.ndarray
    target_features: np.ndarray
    lookup: Lookup

    def __call__(self, linear: np.ndarray, offset: np.ndarray, n_patches: int | None = None) -> np.ndarray:
        """The score of each pose, from the first `n_patches` of the source."""
        lookup, sums = self.lookup, np.empty((len(linear), 6))
        maps = np.concatenate([linear, (offset - lookup.low)[:, :, None]], axis=2) / lookup.step
        maps = np.ascontiguousarray(maps, np.float32)
        points = np.ascontiguousarray(self.source[:n_patches].T, np.float32)
        rows = [_in_vectors(features) for features in (self.source_features, self.target_features)]

        def score(poses: slice) -> None:
            scratch = np.empty(points.shape[1], np.float32), np.empty(points.shape[1], np.int32)
            last_hit = np.full(len(self.target_features), -1, np.intp)
            _overlap_sums(maps[poses], points, *rows, lookup.patch, lookup.shape, *scratch, last_hit, sums[poses])

        parallel_map(score, chunks(len(linear), 512))
        landed, hit, product, spread_y, spread_x, gap = sums.T
        size = np.sqrt(landed * hit)
        if not self.source_features.shape[1]:
            return np.sqrt(size)
        spread_y, spread_x = (np.maximum(spread, 0) + _GAP_WEIGHT * gap for spread in (spread_y, spread_x))
        correlation = np.clip(product / np.sqrt(spread_y * spread_x + 1e-12), -1, 1)
        return np.arctanh(0.95 * correlation) * np.sqrt(np.maximum(size - 3, 0))  # Fisher's z, kept finite


def _in_vectors(features: np.ndarray) -> np.ndarray:
    rows = np.zeros((len(features), LANES), np.float32)
    rows[:, : features.shape[1]] = features
    return rows


@kernel
def _overlap_sums(
    maps: np.ndarray,
    points: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    patch: np.ndarray,
    shape: np.ndarray,
    along: np.ndarray,
    cell: np.ndarray,
    last_hit: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each map: patches landed, distinct patches hit, covariance, both variances, and the means' squared gap."""
    n_dims, n_points = points.shape
    for pose in range(len(maps)):
        for i in range(n_points):
            cell[i] = 0
        for d in range(n_dims):
            shift, size = maps[pose, d, n_dims], np.int32(shape[d])
            for i in range(n_points):
                along[i] = shift
            for e in range(n_dims):
                factor = maps[pose, d, e]
                for i in range(n_points):
                    along[i] += factor * points[e, i]
            for i in range(n_points):
                inside = (cell[i] >= 0) & (along[i] >= 0) & (along[i] < np.float32(size))
                cell[i] = cell[i] * size + np.int32(along[i]) if inside else -1
        sum_y = sum_x = product = square_y = square_x = splat(0.0)
        landed = hit = 0
        for i in range(n_points):
            j = patch[cell[i]] if cell[i] >= 0 else -1
            if j >= 0:
                y, x = load(source, i * LANES), load(target, j * LANES)
                sum_y, sum_x, product = sum_y + y, sum_x + x, product + y * x
                square_y, square_x = square_y + y * y, square_x + x * x
                landed, hit = landed + 1, hit + (last_hit[j] != pose)
                last_hit[j] = pose
        share = 1 / landed if landed else 0.0
        out[pose, 0], out[pose, 1] = landed, hit
        out[pose, 2] = share * (total(product) - share * total(sum_y * sum_x))
        out[pose, 3] = share * (total(square_y) - share * total(sum_y * sum_y))
        out[pose, 4] = share * (total(square_x) - share * total(sum_x * sum_x))
        out[pose, 5] = share * share * total((sum_y - sum_x) * (sum_y - sum_x))
