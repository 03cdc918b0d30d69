"""Find the sections that are in pieces, and lay each piece on a neighbour.

The joint solution gives a section one smooth map, which cannot close a tear. So a torn section has little weight in
it, and is afterwards registered piece by piece, as any slice is, to a section that is in its place already.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from det.core.geometry.points import Points, rms_distance
from det.core.hints import Hints
from det.core.pair.method import Method
from det.core.result import Registration
from det.core.series_hints import SeriesHints
from det.core.transform import Transform

from .graph import LONGEST_BRIDGE
from .pairs import Edge, PairFit

_MOST = 0.75  # of the pairs


def sections_in_pieces(n_sections: int, fits: Mapping[Edge, PairFit]) -> set[int]:
    """Those in which the pairs of sure pose find a loose piece, with the sections before them and after them.

    Pairs also find pieces where a hollow organ narrows, but there each blames the wider section, and so all do on one
    side.
    """
    sure = {edge: fit for edge, fit in fits.items() if fit.credible and not fit.doubts}
    torn = {edge: edge[fit.torn == "target"] for edge, fit in sure.items() if fit.torn}
    if n_sections == 2:
        return set(torn.values())
    if len(torn) > max(_MOST * len(sure), 2) and not set.intersection(*map(set, torn)):
        return {k for edge in torn for k in edge}  # slides of several tissues, which lie otherwise in every section
    last = n_sections - 1
    inner = {k for edge, k in torn.items() if k == edge[0]} & {k for edge, k in torn.items() if k == edge[1]}
    # An end has one side only, so the pair beyond it must be whole.
    ends = {0: (2, 1), last: (last - 1, last - 2)}
    return inner | {k for k, beyond in ends.items() if [*torn.values()].count(k) > 1 and beyond not in torn}


@dataclass(frozen=True, eq=False)
class Reassembly:
    """A section whose pieces were each laid on section `onto`, and the probability that all their poses are right."""

    transform: Transform
    onto: int
    confidence: float


@dataclass(frozen=True, eq=False)
class Reassembler:
    """`read` gives two sections' cells, the source first. `method` and `hints` are the stack's."""

    read: Callable[[Edge], tuple[Points, Points]]
    method: Method
    hints: SeriesHints

    def __call__(
        self, transforms: Sequence[Transform], torn: Collection[int], placed: Collection[int]
    ) -> dict[int, Reassembly]:
        """Those of the `torn` sections whose pieces all find a sure place, working outwards from the `placed` ones."""
        done = {k: transforms[k] for k in placed}
        waiting = set(torn)
        found = {}
        while edges := [(k, onto) for k in sorted(waiting) for onto in done if abs(k - onto) <= LONGEST_BRIDGE]:
            # A whole section is a better target than one that was reassembled itself.
            k, onto = min(edges, key=lambda e: (self.hints.between(*e) is None, abs(e[0] - e[1]), e[1] in found, e))
            waiting.remove(k)
            fit = self._register((k, onto), done[onto])
            if fit.transform.split is None or fit.verdict.doubts:
                continue
            if self._is_confirmed(fit.transform, k, onto, transforms, placed):
                done[k], found[k] = fit.transform, Reassembly(fit.transform, onto, fit.verdict.confidence)
        return found

    def _is_confirmed(
        self, pieces: Transform, k: int, onto: int, transforms: Sequence[Transform], placed: Collection[int]
    ) -> bool:
        """Whether a whole section on the other side, if there is one, sides with the pieces against the smooth map.

        Pieces can follow a real change of shape too, as where a hollow organ narrows, but only towards one side.
        """
        beyond = [j for j in placed if (j - k) * (onto - k) < 0 and abs(j - k) <= LONGEST_BRIDGE]
        if not beyond:
            return True
        other = min(beyond, key=lambda j: abs(j - k))
        sites = transforms[k].support
        second = self._register((k, other), transforms[other]).transform(sites)
        return bool(rms_distance(second, pieces(sites)) < rms_distance(second, transforms[k](sites)))

    def _register(self, edge: Edge, into_stack: Transform) -> Registration:
        source, target = self.read(edge)
        target = replace(target, coordinates=into_stack(target.coordinates))
        freedom = self.hints.common.freedom
        if freedom.mirror != "auto":  # the block's frame may be mirrored against all the sections
            freedom = replace(freedom, mirror=bool(np.linalg.det(into_stack.matrix) < 0))
        if (landmarks := self.hints.between(*edge)) is not None:
            landmarks = replace(landmarks, target=into_stack(landmarks.target))
        return self.method.register(source, target, Hints(freedom, landmarks=landmarks, pieces="auto"))
