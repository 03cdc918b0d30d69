"""How much replicates differ, beyond what the design explains.

A replicate's sum of a feature at a place, with the mean μ, has the variance

    s² (φ μ + a τ² μ²) + a σ² μ².

φ comes from the cells of the place, and holds the counting noise and the mix of cell types. σ² is how much replicates
differ over the whole tissue, and τ² how much more from place to place. s² is what the replicates at this one place add
to that, and a is the replicate's own factor, which all features share. σ² and s² rest on few replicates, so they are
moderated.

Every residual counts by its replicate's share in the variance of the groups' difference, as in Welch's test. So a small
group that varies more is judged by its own spread, also where that is so in a few features only.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from det.core.runtime.parallel import parallel_map

from .design import ROUNDING, Design
from .moderation import moderated
from .sums import TINY, FeatureBlock, Sums

_FIRST_GUESS = 0.04  # of τ² + σ², for the fit whose residuals then tell
_SHIFT = 5.0  # in units of φ: the variance of the residuals is then that of counting to a few percent
_INDEPENDENT_PLACES = 10.0  # a replicate's pattern is smooth, so τ² is no surer for more and smaller places
_FEATURES_FOR_FACTORS = 200
_PLACES_FOR_FACTORS = 24
_PRIOR_OF_FACTORS = 20.0  # the number of features that are as good as knowing nothing: a few cell types move a little
_LARGEST_SQUARE = 9.0  # of a residual in standard deviations: a few genes say nothing of a replicate as a whole


@dataclass(frozen=True, eq=False)
class Spread:
    """The moderated variances. The last axis is the features', and the first of two the places'."""

    regional: np.ndarray
    regional_degrees: np.ndarray
    overall: np.ndarray
    overall_degrees: np.ndarray
    local: np.ndarray
    local_degrees: np.ndarray

    @classmethod
    def from_sums(cls, sums: Sums, design: Design) -> "Spread":
        """The design has the replicates' factors."""
        whole = design.whole()
        parts = parallel_map(lambda features: _moments(FeatureBlock(sums, features), design, whole), sums.blocks())
        found = _Moments(
            *(np.concatenate(each, axis=-1) for each in zip(*(vars(p).values() for p in parts), strict=True))
        )
        usable = np.asarray(found.is_informative.any(0))
        usual = max(np.median((found.overall - found.overall_noise)[usable]), 0) if usable.any() else 0
        expected = found.overall_noise + usual
        ratios, overall_degrees = moderated(found.overall / expected, found.overall_degrees, usable)
        overall = np.maximum(ratios * expected - found.overall_noise, 0)
        local, local_degrees = moderated(found.local, found.local_degrees, found.is_informative)
        # With a single place, the replicates' levels explain all their residuals, and σ² holds all that is known.
        is_known = local_degrees >= 1
        local = np.where(is_known, np.maximum(local, TINY), 1)
        local_degrees = np.where(is_known, local_degrees, overall_degrees.astype(np.float32))
        regional_degrees = np.maximum(found.overall_degrees, 1) * _INDEPENDENT_PLACES
        return cls(found.regional, regional_degrees, overall, overall_degrees, local, local_degrees)


def weighted(sums: Sums, design: Design) -> Design:
    """The design with a factor for each replicate, from how much it varies in all features, as limma's weights."""
    by_depth = np.argsort(-sums.depths.sum(1), kind="stable")
    places = np.sort(by_depth[:: -(-len(by_depth) // _PLACES_FOR_FACTORS)])
    abundant = sums.most_abundant(_FEATURES_FOR_FACTORS).at(places)
    blocks = [FeatureBlock(abundant, features) for features in abundant.blocks()]
    for _ in range(3):
        measure = partial(_excess, design=design.at(places))
        excess, count = np.sum(parallel_map(measure, blocks), axis=0)
        factors = (_PRIOR_OF_FACTORS + np.maximum(count + excess, 0) * design.factors) / (_PRIOR_OF_FACTORS + count)
        design = replace(design, factors=factors / factors.mean())
    return design


class _Residuals:
    """Relative to the means of a first fit, as places × replicates × features."""

    def __init__(self, block: FeatureBlock, design: Design) -> None:
        self.factors = design.factors[:, None]
        fit = block.fit(design, block.dispersion, _FIRST_GUESS * self.factors)
        floors = block.floor[:, None] * block.depths[..., None]
        means = fit.means - floors
        # A group of zeros says nothing of the variance, and nor does a row that has a term to itself.
        self.is_seen = block.is_known & (means > floors / 2) & (fit.leverages < 1 - 1e-4)
        means = np.where(self.is_seen, means, 1)
        # A difference over the mean is at least -1, however far one outlier has raised that mean. A logarithm has no
        # such bound, and with the shift it is that difference where counts are few.
        shift = _SHIFT * block.dispersion[:, None]
        self.values = np.log((block.values + shift) / (means + shift)) * (1 + shift / means) * self.is_seen
        self.of_cells = block.dispersion[:, None] / means
        self.freedoms = np.where(self.is_seen, 1 - fit.leverages, 1)
        self.influences = _shares(fit.influences * self.is_seen, axis=1)


def _excess(block: FeatureBlock, design: Design) -> np.ndarray:
    """For each replicate, the score of its factor's logarithm and the information on it, in features."""
    found = _Residuals(block, design)
    squares = found.values**2 / found.freedoms
    weights = found.is_seen / (found.of_cells + _FIRST_GUESS * found.factors) ** 2
    own = _mean(squares - found.of_cells, weights, axis=0)
    noise = 1 / np.sqrt(np.maximum(weights.sum(0), TINY))
    usual = np.maximum(_mean(own / found.factors, 1 / (noise + _FIRST_GUESS) ** 2, axis=0), 0) * found.factors
    counts = (usual / (usual + noise)) ** 2 * block.is_informative.any(0)
    ratios = np.clip((own - usual) / np.maximum(usual, TINY), -_LARGEST_SQUARE, _LARGEST_SQUARE)
    return np.array([(counts * ratios).sum(1), counts.sum(1)])


@dataclass(frozen=True, eq=False)
class _Moments:
    """As `Spread`, before moderation. `overall_noise` is what `overall` would be if σ² were zero."""

    regional: np.ndarray
    overall: np.ndarray
    overall_noise: np.ndarray
    overall_degrees: np.ndarray
    local: np.ndarray
    local_degrees: np.ndarray
    is_informative: np.ndarray


def _moments(block: FeatureBlock, design: Design, whole: Design) -> _Moments:
    found = _Residuals(block, design)
    factors = found.factors
    regional = np.median(_mean(found.values**2, found.is_seen, axis=0), axis=0) / 2 + TINY
    levels = np.zeros(found.values.shape[1:])
    own = found.values
    for _ in range(3):
        weights = found.is_seen / (found.of_cells + regional * factors)
        precision = np.maximum(weights.sum(0), TINY)
        levels = whole.residuals(levels + (weights * own).sum(0) / precision)[0]
        own = found.values - design.residuals(levels)
        left = found.is_seen * np.maximum(1 - weights / precision, 0)  # by the replicate's level
        squares = own**2 / found.freedoms
        trust = found.influences * weights**2 * factors
        excess = (trust * (squares - left * found.of_cells)).sum((0, 1))
        regional = np.maximum(excess / np.maximum((trust * left * factors).sum((0, 1)), TINY), 0) + TINY
    kept = (found.influences * left).sum(1)
    local = (found.influences * squares / (found.of_cells + regional * factors)).sum(1) / np.maximum(kept, 0.01)
    local_degrees = np.round(kept * _degrees(found.influences, found.freedoms, axis=1), 1)

    freedoms = np.maximum(whole.freedoms.T, ROUNDING)
    influences = _shares(whole.influences.T * found.is_seen.any(0), axis=0)
    overall = (influences * levels**2 / (freedoms * factors)).sum(0)
    noise = np.maximum((influences / (precision * factors)).sum(0), TINY)
    of_levels = overall, noise, _degrees(influences, freedoms, axis=0)
    return _Moments(regional, *of_levels, local.astype("f4"), local_degrees.astype("f4"), block.is_informative)


def _degrees(influences: np.ndarray, freedoms: np.ndarray, axis: int) -> np.ndarray:
    """Of the squared residuals' mean, when it is weighted by `influences`: Welch and Satterthwaite's formula."""
    return influences.sum(axis) / np.maximum((influences**2 / freedoms).sum(axis), TINY)


def _shares(values: np.ndarray, axis: int) -> np.ndarray:
    return values / np.maximum(values.sum(axis, keepdims=True), TINY)


def _mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    return (values * weights).sum(axis) / np.maximum(weights.sum(axis), TINY)
