"""Find sections that are torn, so that the stack is joined across them.

The pairs on one side of a torn section can follow one piece of it, and those on the other side another. They
outnumber the pair across it, and would shift all the sections beyond by the width of the tear.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from det.core.points import radius_of, rms_distance
from det.core.pose import moved, similarity

from .pairs import Edge, PairFit

_TEAR = 0.1  # of the radius: more than warps alone leave open in a triangle of pairs
_AS_GOOD = 0.95  # the share of another pair's score that counts as equal to it


def torn_sections(n_sections: int, fits: Mapping[Edge, PairFit]) -> list[int]:
    """Those whose pairs disagree on their place, and are worse than the pair across them.

    Pairs also disagree where anatomy changes fast, but there the pair across is the worst.
    """
    fits = {edge: fit for edge, fit in fits.items() if fit.credible}
    partners: list[dict[int, PairFit]] = [{} for _ in range(n_sections)]
    for (source, target), fit in fits.items():
        partners[source][target] = partners[target][source] = fit

    def usual(k: int, without: int | None = None) -> float:
        scores = [fit.scores["agreement"] for other, fit in partners[k].items() if other != without]
        return float(np.mean(scores)) if scores else np.inf

    def is_torn(k: int) -> bool:
        across, own = fits.get((k + 1, k - 1)), partners[k].values()
        if across is None or across.doubts or any(fit.has_landmarks for fit in own):
            return False
        # A bad pair may be the fault of either section, which only their other pairs can tell.
        is_odd = usual(k) < across.scores["agreement"] and all(usual(k, j) < usual(j, k) for j in partners[k])
        # A pair that covers less tissue can agree better for that alone, so its weight must hold too.
        is_bypassed = all(
            across.scores["agreement"] > _AS_GOOD * fit.scores["agreement"] and across.weight > _AS_GOOD * fit.weight
            for fit in own
        )
        return is_odd and is_bypassed and any(_is_open(middle, fits) for middle in (k - 1, k, k + 1))

    return [k for k in range(1, n_sections - 1) if is_torn(k)]


def with_loose_piece(n_sections: int, fits: Mapping[Edge, PairFit]) -> list[int]:
    """Those in which two pairs of sure pose found a loose piece, or the stack's only pair.

    One pair alone also finds one where a hollow organ narrows.
    """
    sides = ("source", "target")
    counts = Counter(edge[sides.index(fit.torn)] for edge, fit in fits.items() if fit.torn and not fit.doubts)
    return sorted(k for k, count in counts.items() if count >= min(2, n_sections - 1))


def _is_open(middle: int, fits: Mapping[Edge, PairFit]) -> bool:
    """Whether the two pairs through a section lead to another pose than the pair across it."""
    edges = (middle + 1, middle), (middle, middle - 1), (middle + 1, middle - 1)
    if not all(edge in fits for edge in edges):
        return False
    first, second, across = (similarity(fits[edge].sites, fits[edge].matches[0]) for edge in edges)
    direct, detour = (moved(pose, fits[edges[2]].sites) for pose in (across, second @ first))
    return rms_distance(direct, detour) > _TEAR * radius_of(direct)
