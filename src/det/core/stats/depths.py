"""Depths under which most features of a place are alike in all replicates, as with edgeR's TMM."""

from dataclasses import replace

import numpy as np

from det.core.runtime.parallel import chunks, parallel_map

from .sums import TINY, FeatureBlock, Sums

_MOST_FEATURES = 500
_PLACES_AT_ONCE = 32
_USUAL_VARIANCE = 0.04  # relative, between animals. It keeps a few abundant genes from deciding
_FAR = 3.0  # standard deviations, at which a feature has half its weight


def corrected_depths(sums: Sums) -> np.ndarray:
    """When abundant genes fall, or rise in one animal's lesion, the total goes along and all others seem to change."""
    abundant = sums.most_abundant(_MOST_FEATURES)
    by_row = replace(abundant, values=abundant.values.tocsr(), variances=abundant.variances.tocsr())

    def correct(places: slice) -> np.ndarray:
        return _corrected(FeatureBlock(by_row.at(places), slice(None)))

    return np.vstack(parallel_map(correct, chunks(len(sums.depths), _PLACES_AT_ONCE)))


def _corrected(block: FeatureBlock) -> np.ndarray:
    depths = block.depths[..., None]
    dispersion = np.where(block.total > 0, block.dispersion, 1)[:, None]
    for _ in range(4):
        rates = block.total[:, None] / np.maximum(depths.mT @ block.is_known, TINY)
        means = rates * depths
        # With one count added to both, the logarithm is nearly symmetric also where counts are few.
        ratios = np.log((block.values + dispersion) / (means + dispersion))
        squares = block.is_known * ratios**2 / (dispersion / (means + dispersion) + _USUAL_VARIANCE)
        # A feature that differs between two groups is far from the mean in no row, but somewhat in all.
        in_all = squares.sum(1, keepdims=True) / np.maximum(block.is_known.sum(1, keepdims=True), 1)
        distances = np.maximum(squares / _FAR**2, in_all)
        weights = block.is_known / ((dispersion + _USUAL_VARIANCE * means) * (1 + distances**2))
        # One count's worth of trust in the depth as it is keeps a row with no counts in the model.
        depths = depths * (1 + (weights * block.values).sum(2, keepdims=True))
        depths /= 1 + (weights * means).sum(2, keepdims=True)
        depths *= block.depths.sum(1)[:, None, None] / depths.sum(1, keepdims=True)
    return depths[..., 0]
