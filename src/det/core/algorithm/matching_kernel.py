"""The matching step's inner loops: two matrix products around an exponential, one tile of the target at a time."""

import math

import numpy as np

from det.core.geometry.tiles import gather
from det.core.runtime.jit import kernel
from det.core.runtime.simd import LANES, exp2, load, maximum, splat, splat_at, store, total

_NEGLIGIBLE = 1e-6  # a source point with less of a tile's mass is left out of the second product
_RUN = 128  # source points whose weights stay in the first-level cache during the second product


@kernel
def match_tiles(
    first: int,
    stop: int,
    target: np.ndarray,
    target_boxes: np.ndarray,
    target_features: np.ndarray,
    mixed_features: np.ndarray,
    log_outlier: np.ndarray,
    source: np.ndarray,
    source_boxes: np.ndarray,
    source_features: np.ndarray,
    log_prior: np.ndarray,
    precision: np.ndarray,
    sharpness: float,
    reach: np.ndarray,
    work: np.ndarray,
    found: np.ndarray,
    sums: np.ndarray,
    inlier: np.ndarray,
    expected: np.ndarray,
    differences: np.ndarray,
) -> float:
    """Reduce the columns of P that belong to tiles `first` to `stop`; return their Σ p |x − ŷ|².

    The base-2 log weight of a pair is `log_prior[m] + Σ precision · mixed · (f_y − f_x / 2) − sharpness · |x − ŷ|²`,
    and competes with `log_outlier[n]`. `mixed_features` are the target's, times any full precision matrix.
    Adds Σ p (x − ŷ) and ν to the columns of `sums`, and Σ p f_x (f_x − 2 f_y) to `differences`. Writes ν′ to `inlier`,
    and each target point's mean matched features to `expected`, unless that has room for one tile only.
    `work` and `found` are scratch space.
    """
    n_dims = source.shape[1]
    n_features = source_features.shape[1]
    # Places in `work`.
    peaks = 0
    masses = LANES
    shares = 2 * LANES
    norms = 3 * LANES
    scaled = 4 * LANES
    weights = scaled + n_features * LANES
    zero = splat(0.0)
    minus_sharpness = splat(-sharpness)
    scatter = 0.0
    for tile in range(first, stop):
        x = tile * n_dims * LANES
        f_x = tile * n_features * LANES
        lane_0 = tile * LANES
        count = gather(target_boxes[tile], reach[tile], source, source_boxes, found)
        norm = zero
        means = f_x if len(expected) > 1 else 0
        for k in range(n_features):
            column = load(mixed_features, f_x + k * LANES) * splat_at(precision, k)
            norm = norm + column * load(target_features, f_x + k * LANES)
            store(work, scaled + k * LANES, column)
            store(expected, means + k * LANES, zero)
        store(work, norms, norm)

        # Log weights, four source points at a time, so that each load of the target feeds four sums.
        for i in range(count, count + 3):
            found[i] = found[0] if count else 0
        peak = splat(-1e30)
        for i in range(0, count, 4):
            m0 = found[i]
            m1 = found[i + 1]
            m2 = found[i + 2]
            m3 = found[i + 3]
            w0 = w1 = w2 = w3 = zero
            for d in range(n_dims):
                column = load(target, x + d * LANES)
                d0 = column - splat_at(source, m0 * n_dims + d)
                d1 = column - splat_at(source, m1 * n_dims + d)
                d2 = column - splat_at(source, m2 * n_dims + d)
                d3 = column - splat_at(source, m3 * n_dims + d)
                w0 = w0 + d0 * d0
                w1 = w1 + d1 * d1
                w2 = w2 + d2 * d2
                w3 = w3 + d3 * d3
            w0 = w0 * minus_sharpness + splat_at(log_prior, m0)
            w1 = w1 * minus_sharpness + splat_at(log_prior, m1)
            w2 = w2 * minus_sharpness + splat_at(log_prior, m2)
            w3 = w3 * minus_sharpness + splat_at(log_prior, m3)
            for k in range(n_features):
                column = load(work, scaled + k * LANES)
                w0 = w0 + column * splat_at(source_features, m0 * n_features + k)
                w1 = w1 + column * splat_at(source_features, m1 * n_features + k)
                w2 = w2 + column * splat_at(source_features, m2 * n_features + k)
                w3 = w3 + column * splat_at(source_features, m3 * n_features + k)
            store(work, weights + i * LANES, w0)
            store(work, weights + (i + 1) * LANES, w1)
            store(work, weights + (i + 2) * LANES, w2)
            store(work, weights + (i + 3) * LANES, w3)
            peak = maximum(peak, maximum(maximum(w0, w1), maximum(w2, w3)))

        mass = zero
        for i in range(count):
            weight = exp2(load(work, weights + i * LANES) - peak)
            store(work, weights + i * LANES, weight)
            mass = mass + weight
        store(work, peaks, peak)
        store(work, masses, mass)

        # Each target point's odds against being an outlier can be far below float32's range,
        # so lanes hold shares of the tile's largest, which is kept in float64.
        largest = 0.0
        for lane in range(LANES):
            odds = math.exp(math.log(2.0) * (log_outlier[lane_0 + lane] + work[norms + lane] / 2 - work[peaks + lane]))
            matched = work[masses + lane] / (work[masses + lane] + odds) if count else 0.0
            inlier[lane_0 + lane] = matched
            largest = matched if matched > largest else largest
        if largest < 1e-300:
            continue
        for lane in range(LANES):
            relative = inlier[lane_0 + lane] / largest
            work[shares + lane] = relative if relative > 1e-9 else 0.0
            work[masses + lane] = 1 / work[masses + lane]
        normaliser = load(work, masses)
        share = load(work, shares) * normaliser

        squares = zero
        kept = 0
        for i in range(count):
            m = found[i]
            weight = load(work, weights + i * LANES)
            p = weight * share
            n_matched = total(p)
            sums[n_dims, m] += largest * n_matched
            for d in range(n_dims):
                offset = load(target, x + d * LANES) - splat_at(source, m * n_dims + d)
                pull = p * offset
                squares = squares + pull * offset
                sums[d, m] += largest * total(pull)
            found[kept] = m
            store(work, weights + kept * LANES, weight * normaliser)
            kept += n_matched > _NEGLIGIBLE
        scatter += largest * total(squares)

        for run in range(0, kept, _RUN):
            for k in range(0, n_features, 4):
                at = means + k * LANES
                e0 = load(expected, at)
                e1 = load(expected, at + LANES)
                e2 = load(expected, at + 2 * LANES)
                e3 = load(expected, at + 3 * LANES)
                for i in range(run, run + _RUN if run + _RUN < kept else kept):
                    weight = load(work, weights + i * LANES)
                    f_y = found[i] * n_features + k
                    e0 = e0 + weight * splat_at(source_features, f_y)
                    e1 = e1 + weight * splat_at(source_features, f_y + 1)
                    e2 = e2 + weight * splat_at(source_features, f_y + 2)
                    e3 = e3 + weight * splat_at(source_features, f_y + 3)
                store(expected, at, e0)
                store(expected, at + LANES, e1)
                store(expected, at + 2 * LANES, e2)
                store(expected, at + 3 * LANES, e3)
        for k in range(n_features):
            own = load(target_features, f_x + k * LANES)
            mean = load(expected, means + k * LANES)
            differences[k] += largest * total(load(work, shares) * own * (own - mean - mean))
    return scatter
