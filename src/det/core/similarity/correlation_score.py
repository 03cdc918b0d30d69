"""How well a pose lays the source's pattern on the target's, for thousands of poses at a time."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.tissue import Tissue
from det.core.runtime.jit import inner_kernel, kernel
from det.core.runtime.parallel import chunks, in_background, parallel_map
from det.core.runtime.simd import LANES, load, splat, total

from .pose_draws import Draws, look_alikes

_N_PATCHES = 450
N_SEARCH_FEATURES = 16
_LOOK_UPS = 250_000  # in one piece of work: a millisecond or two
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
    def from_patches(cls, centres: np.ndarray, side: float) -> "Lookup":
        """The grid around patches of this side."""
        low = centres.min(0) - side
        extent = np.ptp(centres, axis=0) + 2 * side
        step = max(side / 3, (extent.prod() / _MOST_CELLS) ** (1 / len(low)))
        shape = np.ceil(extent / step).astype(np.intp)
        middles = low + step * (np.indices(shape.tolist()).reshape(len(low), -1).T + 0.5)
        reach = max(0.75 * side, 0.5 * step * np.sqrt(len(low)))
        distance, patch = KDTree(centres).query(middles, distance_upper_bound=reach)
        return cls(np.where(np.isfinite(distance), patch, -1).astype(np.int32), shape, low, float(step))


@dataclass(frozen=True)
class CorrelationScore:
    """The correlation of the features where the slices overlap, weighed by the size of the overlap."""

    source: np.ndarray
    target: np.ndarray
    source_features: np.ndarray
    target_features: np.ndarray
    lookup: Lookup
    is_exhaustive = False

    @classmethod
    def from_tissues(cls, source: Tissue, target: Tissue, rng: np.random.Generator) -> Self:
        """From patches of both slices, along each one's own axes, with features on one scale."""
        (y, side_y), (x, side_x) = parallel_map(search_patches, (source, target))
        lookup = in_background(partial(Lookup.from_patches, x @ target.axes, side_x))
        f_y, f_x = parallel_map(lambda each: _around(*each), [(source, y, side_y), (target, x, side_x)])
        y = y @ source.axes
        x = x @ target.axes
        if f_y.shape[1]:
            # Half-way to white: the strongest pattern alone must not decide, nor noise count in full.
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(f_y.T) + np.cov(f_x.T)))
            basis = (vectors / (np.abs(values) + 1e-3 * values[-1] + 1e-12) ** 0.25)[:, ::-1][:, :N_SEARCH_FEATURES]
            basis *= np.sign(basis[np.abs(basis).argmax(0), np.arange(basis.shape[1])])
            f_y = f_y @ basis
            f_x = f_x @ basis
        order = rng.permutation(len(y))
        return cls(y[order], x, f_y[order], f_x, lookup())

    def starts(self, scale: float | None, rng: np.random.Generator) -> Draws:
        """Random poses, most of which lay a few patches on others that look like them."""
        return Draws.from_matches(self.source, self.target, self._look_alikes, scale, rng)

    def scrambled(self, rng: np.random.Generator) -> Self:
        """The source's patterns keep their shapes, but mean other features."""
        features = self.source_features
        mean = features.mean(0)
        if features.shape[1] < 4:  # too few to mix
            features = rng.permutation(features)
        else:
            features = mean + (features - mean) @ np.linalg.qr(rng.normal(size=(len(mean),) * 2))[0]
        return replace(self, source_features=features)

    def __call__(self, linear: np.ndarray, offset: np.ndarray, n_patches: int | None = None) -> np.ndarray:
        """The score of each pose, from the first `n_patches` of the source."""
        poses = np.ascontiguousarray(np.dstack([linear, offset]))
        scores = np.empty(len(poses))
        points = np.ascontiguousarray(self.source[:n_patches].T, np.float32)
        lookup = self.lookup
        shared = points, *self._vectors, lookup.patch, lookup.shape, lookup.low, lookup.step

        def score_some(rows: slice) -> None:
            scratch = np.empty(points.shape[1], np.float32), np.empty(points.shape[1], np.int32)
            _score_all(poses[rows], scores[rows], *shared, *scratch, np.full(len(self.target_features), -1, np.intp))

        parallel_map(score_some, chunks(len(poses), 1 + _LOOK_UPS // points.shape[1]))
        return scores

    def beyond_outline(self, linear: np.ndarray, offset: np.ndarray) -> float:
        """Nothing to tell apart, since this score does not reward outlines that match."""
        return 0.0

    @property
    def _look_alikes(self) -> list[np.ndarray]:
        return look_alikes(self.source_features, self.target_features)

    @cached_property
    def _vectors(self) -> tuple[np.ndarray, np.ndarray, bool]:
        return _in_vectors(self.source_features), _in_vectors(self.target_features), bool(self.source_features.size)


def _in_vectors(features: np.ndarray) -> np.ndarray:
    rows = np.zeros((len(features), LANES), np.float32)
    rows[:, : features.shape[1]] = features
    return rows


@kernel
def _score_all(
    poses: np.ndarray,
    scores: np.ndarray,
    points: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    has_features: bool,
    patch: np.ndarray,
    shape: np.ndarray,
    low: np.ndarray,
    step: float,
    along: np.ndarray,
    cell: np.ndarray,
    last_hit: np.ndarray,
) -> None:
    for k in range(len(poses)):
        _look_up(poses[k], points, shape, low, step, along, cell)
        scores[k] = _score(cell, patch, source, target, has_features, last_hit, k)


@inner_kernel
def _look_up(
    pose: np.ndarray,
    points: np.ndarray,
    shape: np.ndarray,
    low: np.ndarray,
    step: float,
    along: np.ndarray,
    cell: np.ndarray,
) -> None:
    """Write the cell of the grid in which each point lands, or −1."""
    n_dims, n_points = points.shape
    for i in range(n_points):
        cell[i] = 0
    for d in range(n_dims):
        shift = np.float32((pose[d, n_dims] - low[d]) / step)
        size = np.int32(shape[d])
        for i in range(n_points):
            along[i] = shift
        for e in range(n_dims):
            factor = np.float32(pose[d, e] / step)
            for i in range(n_points):
                along[i] += factor * points[e, i]
        for i in range(n_points):
            inside = (cell[i] >= 0) & (along[i] >= 0) & (along[i] < np.float32(size))
            cell[i] = cell[i] * size + np.int32(along[i]) if inside else -1


@inner_kernel
def _score(
    cell: np.ndarray,
    patch: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    has_features: bool,
    last_hit: np.ndarray,
    stamp: int,
) -> float:
    """Fisher's z, kept finite. `stamp` is new for each call, and marks the target's patches that were hit."""
    sum_y = sum_x = product = square_y = square_x = splat(0.0)
    landed = hit = 0
    for i in range(len(cell)):
        j = patch[cell[i]] if cell[i] >= 0 else -1
        if j >= 0:
            y = load(source, i * LANES)
            x = load(target, j * LANES)
            sum_y = sum_y + y
            sum_x = sum_x + x
            product = product + y * x
            square_y = square_y + y * y
            square_x = square_x + x * x
            landed = landed + 1
            hit = hit + (last_hit[j] != stamp)
            last_hit[j] = stamp
    size = math.sqrt(landed * hit)
    if not has_features:
        return math.sqrt(size)
    if size <= 3:
        return 0.0
    gap = _GAP_WEIGHT * total((sum_y - sum_x) * (sum_y - sum_x)) / landed
    spread_y = abs(total(square_y) - total(sum_y * sum_y) / landed) + gap
    spread_x = abs(total(square_x) - total(sum_x * sum_x) / landed) + gap
    correlation = (total(product) - total(sum_y * sum_x) / landed) / math.sqrt(spread_y * spread_x + 1e-12 * landed**2)
    return math.atanh(0.95 * correlation) * math.sqrt(size - 3) if abs(correlation) < 1.01 else 0.0


def search_patches(tissue: Tissue) -> tuple[np.ndarray, float]:
    """The centres of a few hundred patches, less those that hold hardly any tissue, and their side."""
    side = tissue.side_for(_N_PATCHES)
    patches = tissue.patches(side)
    return patches.centres[patches.weights >= 0.15 * np.median(patches.weights)], side


def _around(tissue: Tissue, centres: np.ndarray, side: float) -> np.ndarray:
    return tissue.smoothed(centres, max(0.5 * side, tissue.resolution))
