"""Two groups of replicates, compared at each place by a quasi-likelihood F-test (Lund et al. 2012)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import fdtrc

from det.core.runtime.parallel import parallel_map

from .depths import corrected_depths
from .design import ROUNDING, Design
from .glm import GlmFit
from .spread import Spread, weighted
from .sums import FeatureBlock, Sums

_PSEUDO_COUNT = 0.5  # in units of φ, added to each group's sum for the fold change
_MOST_OF_ONE = 2.0  # times the evidence of the other replicates, which a true difference hardly ever has
_NO_EVIDENCE = 4.0  # a deviance with a p-value of about 0.05, which no finding has


@dataclass(frozen=True, eq=False)
class Comparison:
    """Places × features. All is NaN where a group has no value, and `p_value` also if nothing shows the variance."""

    first: np.ndarray
    second: np.ndarray
    log2_fold_change: np.ndarray
    p_value: np.ndarray
    is_informative: np.ndarray

    def strongest_places(self) -> np.ndarray:
        """For each feature, the place with the least p-value, or with no test the greatest change."""
        strength = np.nan_to_num(np.where(np.isnan(self.p_value), np.abs(self.log2_fold_change), -np.log(self.p_value)))
        return np.where(self.is_informative, strength, -1 / (1 + strength)).argmax(0)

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


def adjusted(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment down each column, over the values that are not NaN.

    A column's least value is Simes's p-value for "not all of these are null".
    """
    from scipy.stats import false_discovery_control

    is_known = np.isfinite(p_values)
    # SciPy counts every row as a test, which this factor undoes.
    scaled = np.where(is_known, p_values * is_known.mean(0, dtype=p_values.dtype), 1)
    return np.where(is_known, false_discovery_control(scaled, axis=0), np.nan)


def compare_groups(sums: Sums, design: Design, least: np.ndarray, *, normalize: bool) -> Comparison:
    """A test needs the `least` number of values from each group.

    With `normalize`, the depths are first corrected so that most features of each place are unchanged.
    """
    if normalize:
        sums = replace(sums, depths=corrected_depths(sums))
    has_replicates = design.whole().n_replicates().min() > 1
    design = weighted(sums, design)
    spread = Spread.from_sums(sums, design)
    factors = design.factors[:, None]
    in_first = design.columns[..., -1:]

    def test(features: slice) -> list[np.ndarray]:
        block = FeatureBlock(sums, features)
        local = spread.local[:, features]
        dispersion = local * block.dispersion
        regional = local * spread.regional[features]
        overall = spread.overall[features]
        refit = partial(block.fit, design, dispersion, (regional + overall)[:, None] * factors)
        fit = refit()

        # Each part of the variance is as certain as the replicates that it rests on. The parts count by their shares,
        # as with Cochran and Cox: by Satterthwaite's squares, p-values of one in a million are ten times too small.
        factor = (fit.influences * factors).sum(1)
        of_cells = dispersion / block.typical_sum
        variance = of_cells + factor * (regional + overall)
        share = factor * overall / variance
        uncertainty = (1 - share) / spread.local_degrees[:, features] + share / spread.overall_degrees[features]
        uncertainty += factor * regional / variance / spread.regional_degrees[features]
        degrees = 1 / (uncertainty + (of_cells / variance) ** 2 / block.dispersion_degrees)
        p_value = (
            np.maximum(fdtrc(1, np.maximum(degrees, 1), _robust_deviance(fit, refit)), 1e-37)
            if has_replicates
            else np.nan
        )

        # Each group's rate is that of all the place's replicates, had they been in that group.
        ratio = np.exp(fit.effect)
        second = (fit.means * block.is_known / (1 + in_first * (ratio[:, None] - 1))).sum(1) / block.total_depth
        is_seen = [block.values.any(1, where=in_first == group) for group in (1, 0)]
        rates = np.maximum(np.array([second * ratio, second]) - block.floor, 0) * is_seen
        pseudo_rate = _PSEUDO_COUNT * block.one_count
        change = np.log2((rates[0] + pseudo_rate) / (rates[1] + pseudo_rate))
        # Missing values take replicates away, and with them the influences may fall from a sum of 1 to none.
        counts = [(fit.influences > ROUNDING).sum(1, where=in_first == group) for group in (1, 0)]
        is_compared = (fit.influences.sum(1) > 0.5) & (counts[0] >= least[0]) & (counts[1] >= least[1])
        tables = [np.where(is_compared, each, np.nan).astype(np.float32) for each in (*rates, change, p_value)]
        return [*tables, block.is_informative & is_compared]

    return Comparison(*(np.hstack(parts) for parts in zip(*parallel_map(test, sums.blocks()), strict=True)))


def _robust_deviance(fit: GlmFit, refit: Callable[[np.ndarray], GlmFit]) -> np.ndarray:
    """The evidence is bounded by what is left without the replicate that draws the groups furthest apart.

    Moderation alone lets a lesion through where its gene is seen at few places, and so seems no outlier.
    """
    freedoms = np.where(fit.leverages < 1 - 1e-4, 1 - fit.leverages, np.inf)
    strongest = (fit.pulls * np.sign(fit.effect)[:, None] / freedoms).argmax(1, keepdims=True)
    is_checked = fit.deviance > _NO_EVIDENCE
    others = refit(is_checked[:, None] & (np.arange(fit.pulls.shape[1])[:, None] != strongest))
    # One replicate fewer widens the variance of any difference by this factor.
    widening = 1 + np.take_along_axis(fit.influences / freedoms, strongest, axis=1)[:, 0]
    bound = _MOST_OF_ONE * widening * others.deviance * (others.effect * fit.effect > 0)
    return np.minimum(fit.deviance, np.maximum(bound, _NO_EVIDENCE))
