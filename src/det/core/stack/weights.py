"""How much weight each section has in the joint solution.

A scrap, or a section with few or noisy cells, matches its neighbours well enough to be placed. But its pairs are
rough, and their errors would pass for a sign that the neighbours' other pairs are rough too.
"""

from collections.abc import Mapping

import numpy as np

from .pairs import Edge, PairFit

_STEEPNESS = 3  # evidence that is half as great leaves an eighth of the weight
_LEAST = 0.02
TORN_WEIGHT = 0.1  # of a torn or folded section


def section_weights(n_sections: int, fits: Mapping[Edge, PairFit]) -> np.ndarray:
    """For each section 1, or less if a pair across it is better than all its own.

    Where anatomy changes fast the pairs are rough too, but there the pair across is the worst. No pair crosses an
    end, so it is held against the pair across the third section.
    """
    own, across = np.zeros((2, n_sections))
    for (source, target), fit in fits.items():
        # Landmarks and explicit levels measure no evidence, and are believed.
        merit = fit.scores["evidence"] * fit.scores["overlap"]
        own[[source, target]] = np.maximum(own[[source, target]], np.nan_to_num(merit, nan=np.inf))
        across[target + 1 : source] = np.fmax(across[target + 1 : source], merit)
    if n_sections > 3:
        across[[0, -1]] = across[[2, -3]]
    share = np.divide(own, across, out=np.ones(n_sections), where=(own > 0) & (own < across))
    return np.maximum(share**_STEEPNESS, _LEAST)
