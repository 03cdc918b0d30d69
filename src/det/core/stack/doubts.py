"""What the solution of a stack shows to be amiss. Each doubt names the sections that it is about as `sections`."""

import logging
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from det.core.series_hints import SeriesHints
from det.core.verdict import catalogue
from det.core.verdict.doubt import Doubt
from det.core.verdict.entry import Entry
from det.core.verdict.landmarks import apart_in_frame

from .pairs import Edge, PairFit
from .solve import Solution

logger = logging.getLogger("det")


def find_doubts(
    names: Sequence[str], fits: Mapping[Edge, PairFit], solution: Solution, hints: SeriesHints
) -> list[Doubt]:
    """Those of the pairs' inputs, and at most one of each other kind."""
    agreement = solution.agreement
    found = _of_guide(names, fits) + _of_landmarks(names, fits, solution, hints)

    def of_joins(entry: Entry, edges: Sequence[Edge]) -> None:
        if edges:
            found.append(entry(sections=ends_of(names, edges)))

    def of_sections(entry: Entry, places: Sequence[int]) -> None:
        if places:
            found.append(entry(sections=[names[k] for k in places]))

    for option in dict.fromkeys(option for options in solution.ruled_out.values() for option in options):
        edges = [edge for edge, options in solution.ruled_out.items() if option in options]
        found.append(catalogue.ruled_out_in_series(option=option, sections=ends_of(names, edges)))
    of_joins(catalogue.OUT_OF_ORDER, solution.out_of_order)
    of_joins(catalogue.SIZE_JUMP, solution.jumps)
    of_sections(catalogue.BRIDGED, np.flatnonzero(solution.bridged).tolist())
    of_sections(catalogue.TORN_SECTION, [k for k in solution.torn if k not in solution.reassembled])
    of_sections(catalogue.REASSEMBLED, sorted(solution.reassembled))
    of_joins(catalogue.BROKEN, [edge for edge in agreement.guessed if not solution.bridged[list(edge)].any()])
    of_joins(catalogue.UNDECIDED_JOIN, _not_torn(agreement.undecided, solution))
    of_joins(catalogue.UNCONFIRMED, _not_torn(agreement.unconfirmed, solution))
    if (anchoring := solution.anchoring) is not None:
        of_sections(catalogue.BLOCK_FACE_REFUSED, anchoring.refused)
        of_sections(catalogue.BLOCK_FACES_UNDECIDED, [] if anchoring.is_clear else range(len(names)))
    return found


def doubted_joins(solution: Solution) -> set[Edge]:
    """Those whose pose `find_doubts` names."""
    agreement = solution.agreement
    contested = _not_torn([*agreement.undecided, *agreement.unconfirmed], solution)
    return {*agreement.guessed, *contested, *solution.ruled_out}


def find_assumptions(names: Sequence[str], solution: Solution) -> list[Doubt]:
    """Where a change of size was taken for other units, and where the data cannot tell."""
    converted = [edge for edge in solution.converted_units if edge not in solution.unclear_units]
    kinds = (catalogue.UNITS_OF_SECTIONS, converted), (catalogue.GROWTH, solution.unclear_units)
    found = [entry(sections=ends_of(names, edges)) for entry, edges in kinds if edges]
    if solution.unclear_units:
        logger.warning(found[-1])
    return found


def ends_of(names: Sequence[str], edges: Iterable[Edge]) -> list[str]:
    """Two names for each join, the earlier first."""
    return [names[k] for source, target in sorted(edges) for k in (target, source)]


def _not_torn(edges: Sequence[Edge], solution: Solution) -> list[Edge]:
    """Each piece of a torn section has a pose of its own, which says nothing against its neighbours."""
    return [edge for edge in edges if set(edge).isdisjoint(solution.torn)]


def _of_guide(names: Sequence[str], fits: Mapping[Edge, PairFit]) -> list[Doubt]:
    """One guide serves all pairs, so only the first one's words are given."""
    edges = sorted(edge for edge, fit in fits.items() if "guide" in fit.input_doubts)
    if not edges:
        return []
    doubt = Doubt.from_dict(fits[edges[0]].input_doubts["guide"])
    return [catalogue.of_join(doubt, ends_of(names, edges), names[edges[0][0]])]


def _of_landmarks(
    names: Sequence[str], fits: Mapping[Edge, PairFit], solution: Solution, hints: SeriesHints
) -> list[Doubt]:
    """What each pair's registration found in its landmarks, and whether they meet in the whole stack."""
    found = []
    for edge in sorted(fits):
        if (landmarks := hints.between(*edge)) is None:
            continue
        stored = fits[edge].input_doubts
        doubts = [Doubt.from_dict(stored[code]) for code in stored if code not in ("guide", "landmarks_apart")]
        doubts += apart_in_frame(landmarks, solution.transforms[edge[0]], solution.transforms[edge[1]], doubts)
        found += [catalogue.of_join(each, ends_of(names, [edge]), names[edge[0]]) for each in doubts]
    return found
