"""Find sections that have come apart, from their outlines.

If all pairs follow the same piece of a torn section, they agree, and the other piece stays where it lay. That leaves
a gap where the neighbours have tissue, and tissue where they have none. Either alone is harmless: a hole is tissue
that was lost, and an overhang is tissue that the neighbours lost.
"""

from collections.abc import Sequence

import numpy as np

from det.core.geometry.footprint import Footprint

_LEAST_DISPLACED = 0.02  # of the tissue
_USUAL_CHANGE = 0.5  # times the share of their tissue on which the neighbours differ from each other


def split_sections(sites: Sequence[np.ndarray]) -> list[int]:
    """The places of those that have come apart, among sections that are posed in one frame, in the stack's order."""
    if len(sites) < 3:
        return []
    tissues = [Footprint.from_sites(points) for points in sites]
    found = []
    for k, own in enumerate(tissues):
        start = min(max(k - 1, 0), len(sites) - 3)
        if _is_split(own, *(tissues[j] for j in range(start, start + 3) if j != k), is_end=k != start + 1):
            found.append(k)
    return found


def _is_split(own: Footprint, one: Footprint, other: Footprint, *, is_end: bool) -> bool:
    n_sites = len(one.sites) + len(other.sites)
    shared = np.vstack([one.sites[other.covers(one.sites)], other.sites[one.covers(other.sites)]])
    change = 1 - len(shared) / n_sites
    # An end lies a step beyond its neighbours, so a steady change alone displaces as much of it as they differ.
    least = max(_LEAST_DISPLACED, _USUAL_CHANGE * change) + (change if is_end else 0)
    overhang = ~one.covers(own.sites) & ~other.covers(own.sites)
    return bool(overhang.mean() > least and own.encloses(shared[~own.covers(shared)]).sum() > least * n_sites)
