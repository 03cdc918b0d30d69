"""Step (a) of Algorithm 1: the matching probabilities P, reduced to the sums that the other steps need."""

import math
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.tiles import Tiles, in_fours, in_lanes, in_rows, nested_boxes
from det.core.level import Level
from det.core.runtime.parallel import parallel_map, pieces
from det.core.runtime.simd import LANES, aligned_empty

from .likelihood import feature_exponent, log_outlier_density
from .matching_kernel import match_tiles
from .nystrom import nystrom_sums

_LOG2_E = np.log2(np.e)
_REACH = 5.0  # in σ: a pair further apart has under 4e-6 of the weight that it would have at no distance
_NYSTROM_ABOVE = 0.35  # below this σ, P is too sparse for a low rank, and pruning is faster anyway
_PRODUCTS_PER_START = 1.5e6  # of the kernel, in the time that it takes to start a piece of work and add its sums


@dataclass(frozen=True)
class Matches:
    """What is kept of P."""

    mass: np.ndarray  # ν: how many target points each source point explains
    pull: np.ndarray  # Σ_n p_mn (x_n − ŷ_m)
    scatter: float  # Σ p_mn |x_n − ŷ_m|²
    feature_scatter: np.ndarray  # Σ p_mn (f_x − f_y)(f_x − f_y)ᵀ, or its diagonal
    inlier: np.ndarray  # ν′: the probability that each target point has a match
    n_matched: float  # N̂


class Matcher:
    """The matching step of one level. Both sides must be in `spatial_order`."""

    def __init__(
        self,
        target: np.ndarray,
        source_features: np.ndarray,
        target_features: np.ndarray,
        level: Level,
        rng: np.random.Generator,
    ) -> None:
        self.target = target
        self.level = level
        self.rng = rng
        self.source_features = source_features
        self.target_features = target_features
        # As precise as the kernel's products, with which they are summed.
        self.source_squares = np.square(source_features, dtype=np.float32)
        self.exponent = feature_exponent(level, target.shape[1], target_features.shape[1])
        rate = level.outlier_rate
        odds = np.log(rate / (1 - rate)) if rate else -np.inf
        self.log_outlier = odds + log_outlier_density(target, target_features, level)
        self.tiles = Tiles.from_points(target)
        self.extent = np.maximum(self.tiles.boxes[:, 1].max(0) - self.tiles.boxes[:, 0].min(0), 1e-9)
        self.source_rows = in_fours(source_features)
        self.target_lanes = in_lanes(in_fours(target_features))

    def __call__(self, moved: np.ndarray, log_prior: np.ndarray, sigma: float, covariance: np.ndarray) -> Matches:
        """Match the target to the source at `moved`, whose points have the weights ⟨α_m⟩ b_m = exp(`log_prior`)."""
        # With the squares expanded, a pair's log weight is a product of features plus a term of each side alone.
        if covariance.ndim == 2:
            precision = self.exponent * np.linalg.inv(covariance)
            source_term = ((self.source_features @ precision) * self.source_features).sum(1)
            log_determinant = np.linalg.slogdet(2 * np.pi * covariance)[1]
        else:
            precision = self.exponent / covariance
            # Not BLAS, whose AVX-512 kernel for a few float32 columns now and then flags a sound result as invalid.
            source_term = np.einsum("mf,f->m", self.source_squares, precision.astype(np.float32))
            log_determinant = np.log(2 * np.pi * covariance).sum()
        log_normaliser = (moved.shape[1] * np.log(2 * np.pi * sigma**2) + self.exponent * log_determinant) / 2
        log_outlier = self.log_outlier + log_normaliser

        sums = None
        if self.level.matching_rank is not None and sigma >= _NYSTROM_ABOVE:
            sides = (moved, self.source_features), (self.target, self.target_features)
            sums = nystrom_sums(*sides, log_prior, log_outlier, sigma, precision, self.level.matching_rank, self.rng)
        if sums is None:
            sums = self._tiled_sums(moved, log_prior - source_term / 2, log_outlier, sigma, precision)
        mass, pull, scatter, inlier, differences = sums

        if covariance.ndim == 2:
            feature_scatter = (differences + differences.T) / 2 + (self.source_features.T * mass) @ self.source_features
        else:
            feature_scatter = differences + _weighted(mass, self.source_squares)
        return Matches(mass, pull, scatter, feature_scatter, inlier, float(mass.sum()))

    def _tiled_sums(
        self, moved: np.ndarray, log_prior: np.ndarray, log_outlier: np.ndarray, sigma: float, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, np.ndarray]:
        """ν, the pull, the scatter, ν′ and Σ p f_x (f_x − 2 f_y)ᵀ (or its diagonal), from the kernel."""
        n_source = len(moved)
        n_target = len(self.target)
        n_features = len(precision)
        n_tiles, width, _ = self.target_lanes.shape
        mixed = self.target_lanes
        scales = np.zeros(width, np.float32)
        expected = None
        if precision.ndim == 2:
            mixed = in_lanes(in_fours(self.target_features @ precision))
            scales[:] = _LOG2_E
            expected = np.empty_like(mixed)
        else:
            scales[:n_features] = _LOG2_E * precision
        shift = log_prior.max()
        outlier_lanes = np.full(n_tiles * LANES, np.inf)  # lanes past the last point match nothing
        outlier_lanes[:n_target] = _LOG2_E * (log_outlier - shift)
        source = np.ascontiguousarray(moved, np.float32)
        shared = (
            *(self.tiles.coordinates, self.tiles.boxes, self.target_lanes, mixed, outlier_lanes),
            *(source, nested_boxes(source), self.source_rows, (_LOG2_E * (log_prior - shift)).astype(np.float32)),
            *(scales, float(_LOG2_E / (2 * sigma**2)), self._reach(moved, sigma)),
        )
        inlier = np.empty(n_tiles * LANES)

        def match(piece: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, float]:
            scratch = aligned_empty((n_source + width + 8) * LANES), np.empty(n_source + 4, np.intp)
            means = aligned_empty(width * LANES).reshape(1, width, LANES) if expected is None else expected
            sums = np.zeros((moved.shape[1] + 1, n_source))
            differences = np.zeros(width)
            return sums, differences, match_tiles(*piece, *shared, *scratch, sums, inlier, means, differences)

        parts = parallel_map(match, pieces(n_tiles, self._n_pieces(n_source, sigma)))
        sums, differences, scatter = (reduce(iadd, each) for each in zip(*parts, strict=True))
        if expected is not None:
            own = self.target_features
            means = in_rows(expected, n_target)[:, :n_features]
            differences = (own.T * inlier[:n_target]) @ (own - 2 * means)
        return sums[-1], sums[:-1].T, scatter, inlier[:n_target], differences[:n_features]

    def _reach(self, moved: np.ndarray, sigma: float) -> np.ndarray:
        """How far from each tile's box a source point can matter."""
        if self.level.outlier_rate > 0:
            return np.full(len(self.tiles.boxes), _REACH * sigma)
        # With no outliers, a target point matches its nearest source points however far they are.
        nearest = np.maximum.reduceat(KDTree(moved).query(self.target)[0], np.arange(0, len(self.target), LANES))
        return np.hypot(1.001 * nearest, _REACH * sigma)

    def _n_pieces(self, n_source: int, sigma: float) -> int:
        """Enough to end together, and no more: each has sums of its own, which one thread must fetch and add."""
        n_tiles, width, _ = self.target_lanes.shape
        within_reach = np.minimum(2 * _REACH * sigma / self.extent + n_tiles ** (-1 / len(self.extent)), 1).prod()
        work = within_reach * n_source * len(self.target) * (width + 30) / _PRODUCTS_PER_START
        return 2 ** min(round(math.log2(work) / 2), 6) if work > 6 else 1


def _weighted(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The weighted sum of a float32 table's rows. The weights may be far below float32's range."""
    largest = max(weights.max(), 1e-300)
    shares = np.maximum(weights / largest, 1e-20).astype(np.float32)  # processors crawl on denormal numbers
    return largest * (shares @ table).astype(np.float64)
