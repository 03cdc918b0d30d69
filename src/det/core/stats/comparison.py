"""Two groups of samples, compared at each place with the sample as the replicate.

A sample's sum y of a feature at a place, with mean μ = rate × depth, has the variance

    s² (φ μ + τ² μ²) + σ² μ².

φ comes from the cells of the place, and holds the counting noise and the mix of cell types. σ² is how much samples
differ over the whole tissue, and τ² how much more from place to place. s² is what the samples at this one place add
to that. σ² and s² rest on few samples, so they are moderated. The test is a quasi-likelihood F-test (Lund et al. 2012).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import fdtrc, xlogy

from det.core.runtime.parallel import chunks, parallel_map

from .moderation import adjusted, moderated, variance_prior

_VALUES_AT_ONCE = 2**18
_LEAST_CELLS = 10.0  # effective ones: a place with fewer cannot be significant, and its residuals are far from normal
_PSEUDO_COUNT = 0.5  # in units of φ, added to each group's sum for the fold change
_TINY = 1e-12
_LEAST_FOR_MEDIAN, _MOST_FOR_MEDIAN = 20, 2000  # features


@dataclass(frozen=True, eq=False)
class Sums:
    """A row for each sample at each place that it covers.

    Attributes
    ----------
    values, variances
        Rows × features: the sums, and their variances as the cells of the place show them.
    depths
        What the sums are relative to: the total counts, or the number of cells.
    places, samples
        Each row's numbers. Both groups have rows at every place.
    in_first
        Whether the row is of the first group.
    """

    values: sp.csc_array
    variances: sp.csc_array
    depths: np.ndarray
    places: np.ndarray
    samples: np.ndarray
    in_first: np.ndarray


@dataclass(frozen=True, eq=False)
class Comparison:
    """Places × features. `p_value` is NaN throughout if a group has one sample."""

    first: np.ndarray
    second: np.ndarray
    log2_fold_change: np.ndarray
    p_value: np.ndarray
    is_informative: np.ndarray

    def over_places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each feature's p-value and q-value for "differs somewhere", and a q-value for each of its places.

        Places with too few counts are left out, which does not depend on the groups. A place's q-value is adjusted
        over the places and for the choice of its feature (Benjamini and Bogomolov 2014), so the least is the feature's.
        """
        within = adjusted(np.where(self.is_informative, self.p_value, np.nan))
        p_value = np.fmin.reduce(within, axis=0).astype(np.float64)
        q_value = adjusted(p_value[:, None])[:, 0]
        by_place = np.minimum(within * (q_value / np.maximum(p_value, 1e-300)), 1)
        is_tested = np.isfinite(self.p_value)
        p_value, q_value = (np.where(is_tested.any(0) & np.isnan(each), 1, each) for each in (p_value, q_value))
        return p_value, q_value, np.where(is_tested & ~self.is_informative, 1, by_place).astype(np.float32)


def compare_groups(sums: Sums, *, normalize: bool) -> Comparison:
    """With `normalize`, the depths are first corrected so that the median feature of each place is unchanged."""
    design = _Design(sums, _corrected_depths(sums) if normalize else sums.depths)
    blocks = chunks(sums.values.shape[1], 1 + _VALUES_AT_ONCE // len(sums.depths))
    spreads = parallel_map(lambda columns: _Spread.from_block(_Block(design, columns)), blocks)
    spread = _Spread(
        *(np.concatenate(parts, axis=-1) for parts in zip(*(vars(s).values() for s in spreads), strict=True))
    )
    local_prior = variance_prior(spread.local[spread.is_informative], spread.local_degrees[spread.is_informative])
    overall, overall_degrees = _overall_variance(spread, design.sample_degrees)

    def test(columns: slice) -> list[np.ndarray]:
        block = _Block(design, columns)
        local, local_degrees = moderated(spread.local[:, columns], spread.local_degrees[:, columns], local_prior)
        # With a single place, the samples' levels explain all their residuals, and σ² holds all that is known.
        is_known = local_degrees >= 1
        local = np.where(is_known, np.maximum(local, _TINY), 1)
        local_degrees = np.where(is_known, local_degrees, overall_degrees[columns])
        regional = local * spread.regional[columns]
        whole = overall[columns]
        dispersion = local * block.dispersion
        relative = regional + whole
        rates, deviance = block.fit(dispersion, relative)
        # Satterthwaite: each part of the variance is as certain as the samples that it rests on.
        of_cells = dispersion / block.typical_sum
        share = whole / (of_cells + relative)
        cell_share = of_cells / (of_cells + relative)
        uncertainty = (1 - share) ** 2 / local_degrees + share**2 / overall_degrees[columns]
        degrees = 1 / (uncertainty + cell_share**2 / block.effective_cells)
        p_value = fdtrc(1, np.maximum(degrees, 1), deviance) if design.has_replicates else np.nan * deviance
        pseudo_rate = _PSEUDO_COUNT * block.dispersion / design.depth_of_group.mean(0)
        change = np.log2((rates[0] + pseudo_rate) / (rates[1] + pseudo_rate))
        return [each.astype(np.float32) for each in (*rates, change, np.maximum(p_value, 1e-37))]

    first, second, change, p_value = (np.hstack(parts) for parts in zip(*parallel_map(test, blocks), strict=True))
    return Comparison(first, second, change, p_value, spread.is_informative)


def summing(groups: np.ndarray, n_groups: int) -> sp.csr_array:
    """The matrix that sums the rows of each group."""
    return sp.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape=(n_groups, len(groups)))


class _Design:
    """Sums over the rows of each place, of each group at each place, and of each sample."""

    def __init__(self, sums: Sums, depths: np.ndarray) -> None:
        self.sums = sums
        self.depths = depths[:, None]
        self.n_places = int(sums.places.max()) + 1
        self.samples = np.unique(sums.samples, return_inverse=True)[1]
        self.groups = sums.places + self.n_places * ~sums.in_first
        self.by_place, self.by_group = summing(sums.places, self.n_places), summing(self.groups, 2 * self.n_places)
        self.by_sample = summing(self.samples, self.samples.max() + 1)
        self.depth_of_group = self.in_two(self.by_group @ self.depths)
        self.size_of_group = self.in_two(np.bincount(self.groups)[:, None])
        self.has_replicates = bool(self.size_of_group.max(1).min() > 1)
        self.sample_degrees = self.by_sample.shape[0] - 2

    def in_two(self, table: Any) -> np.ndarray:
        return table.reshape(2, self.n_places, -1)


class _Block:
    """Some features, as dense rows × features."""

    def __init__(self, design: _Design, columns: slice) -> None:
        self.design = design
        self.values = design.sums.values[:, columns].toarray(order="C").astype(np.float64)
        self.of_group = design.in_two(design.by_group @ self.values)
        total = np.maximum(self.of_group.sum(0), _TINY)
        self.typical_sum = total / design.size_of_group.sum(0)
        variance = (design.by_place @ design.sums.variances[:, columns]).toarray()
        self.dispersion = np.maximum(variance / total, 1e-7 * self.typical_sum)  # φ, which is 0 for local size
        self.effective_cells = total / self.dispersion  # how many equal cells would give as noisy a sum
        self.is_informative = (self.effective_cells >= _LEAST_CELLS) & (total > _TINY)

    def fit(self, dispersion: np.ndarray, relative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's rate under the variance φ μ + α μ², and the deviance that one rate for both adds."""
        design = self.design
        places = self.design.sums.places
        dispersion = dispersion[places]
        relative = np.maximum(relative, 1e-7)[places]

        def solve(by: sp.csr_array, of_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rates = by @ self.values / (by @ design.depths)
            for _ in range(2):
                weights = 1 / (dispersion + relative * rates[of_row] * design.depths)
                rates = by @ (weights * self.values) / (by @ (weights * design.depths))
            means = rates[of_row] * design.depths
            # The integral of (y − μ) / variance over μ, which is the negative binomial's likelihood of y / φ.
            growth = np.log1p(relative * means / dispersion)
            return rates, (xlogy(self.values, means) - self.values * growth) / dispersion - growth / relative

        (rates, apart) = solve(design.by_group, design.groups)
        (_, together) = solve(design.by_place, places)
        return design.in_two(rates), np.maximum(2 * (design.by_place @ (apart - together)), 0)


@dataclass(frozen=True, eq=False)
class _Spread:
    """How samples of one group differ, before moderation. The last axis is the features'.

    Attributes
    ----------
    overall, overall_noise
        The variance of the samples' mean residuals, and what it would be if σ² were zero.
    regional
        τ².
    local, local_degrees
        s² at each place, and its degrees of freedom.
    """

    overall: np.ndarray
    overall_noise: np.ndarray
    regional: np.ndarray
    local: np.ndarray
    local_degrees: np.ndarray
    is_informative: np.ndarray

    @classmethod
    def from_block(cls, block: _Block) -> "_Spread":
        """By moments of the relative residuals."""
        design = block.design
        places = block.design.sums.places
        rates = (block.of_group / design.depth_of_group).reshape(2 * design.n_places, -1)
        means = np.maximum(rates[design.groups] * design.depths, _TINY)
        sizes = design.size_of_group.reshape(-1, 1)[design.groups]
        is_seen = (rates[design.groups] > 0) & (sizes > 1)  # a group of zeros says nothing of the variance
        residuals = (block.values / means - 1) * is_seen
        of_cells = block.dispersion[places] / means
        n_seen = np.maximum(design.by_sample @ is_seen, 1)
        regional = np.median(design.by_sample @ residuals**2 / n_seen, axis=0) / 2 + _TINY
        for _ in range(3):
            weights = is_seen / (of_cells + regional)
            precision = np.maximum(design.by_sample @ weights, _TINY)
            levels = design.by_sample @ (weights * residuals) / precision
            own = residuals - levels[design.samples]
            own -= (design.by_group @ (weights * own) / np.maximum(design.by_group @ weights, _TINY))[design.groups]
            # What the group's mean and the sample's level leave of each row's freedom.
            left = 1 - weights / np.maximum(design.by_group @ weights, _TINY)[design.groups]
            left *= is_seen * (1 - weights / precision[design.samples])
            excess = (weights**2 * (own**2 - left * of_cells)).sum(0)
            regional = np.maximum(excess / np.maximum((weights**2 * left).sum(0), _TINY), 0) + _TINY
        degrees = np.round(design.by_place @ left, 1)
        local = design.by_place @ (own**2 * is_seen / (of_cells + regional)) / np.maximum(degrees, 0.1)
        overall = (levels**2).sum(0) / max(design.sample_degrees, 1)
        noise = 1 / np.maximum(precision.mean(0), _TINY)
        return cls(overall, noise, regional, local.astype("f4"), degrees.astype("f4"), block.is_informative)


def _overall_variance(spread: _Spread, degrees: int) -> tuple[np.ndarray, np.ndarray]:
    """σ² of each feature, moderated by those of the others, and its degrees of freedom."""
    usable = spread.is_informative.any(0)
    usual = max(np.median((spread.overall - spread.overall_noise)[usable]), 0) if usable.any() else 0
    expected = spread.overall_noise + usual
    own_degrees = np.full(usable.shape, float(max(degrees, 1)))
    ratios = spread.overall / expected
    ratios, total = moderated(ratios, own_degrees, variance_prior(ratios[usable], own_degrees[usable]))
    return np.maximum(ratios * expected - spread.overall_noise, 0), total


def _corrected_depths(sums: Sums) -> np.ndarray:
    """When abundant genes fall, the total falls with them, and all others would seem to rise (as in edgeR's TMM)."""
    if sums.values.shape[1] < _LEAST_FOR_MEDIAN:
        return sums.depths
    design = _Design(sums, sums.depths)
    abundant = np.argsort(-sums.values.sum(axis=0), kind="stable")[:_MOST_FOR_MEDIAN]
    values = design.in_two((design.by_group @ sums.values[:, abundant]).toarray())
    total = np.maximum(values.sum(0), _TINY)
    share = design.depth_of_group[0] / design.depth_of_group.sum(0)
    noise = (design.by_place @ sums.variances[:, abundant]).toarray() / total**2
    is_usable = (values.sum(0) > 0) & (noise < 1 / _LEAST_CELLS)
    weights = is_usable / (noise + 0.01)
    fractions = values[0] / total
    order = np.argsort(fractions, axis=1)
    fractions, weights = (np.take_along_axis(each, order, axis=1) for each in (fractions, weights))
    middle = (weights.cumsum(1) >= weights.sum(1, keepdims=True) / 2).argmax(1)[:, None]
    median = np.clip(np.take_along_axis(fractions, middle, axis=1), 1e-3, 1 - 1e-3)
    ratio = np.where(is_usable.sum(1) >= _LEAST_FOR_MEDIAN, (median / (1 - median) * (1 - share) / share)[:, 0], 1)
    return sums.depths * ratio[sums.places] ** np.where(sums.in_first, 0.5, -0.5)
