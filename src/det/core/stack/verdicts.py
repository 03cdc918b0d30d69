"""Each section's verdict: the probability that its pose in the stack is right, and the doubts that name it.

A wrong join moves all the sections beyond it. So a section is as sure as the weakest pair on its surest path to the
reference, or to the stack's largest sure part.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from det.core.series_hints import SeriesHints
from det.core.verdict import catalogue
from det.core.verdict.confidence import confidence, factors
from det.core.verdict.doubt import Doubt
from det.core.verdict.signs import Signs
from det.core.verdict.verdict import LEAST_CONFIDENCE, Verdict

from .doubts import doubted_joins, ends_of, find_assumptions, find_doubts
from .graph import LONGEST_BRIDGE, NESTED, PoseGraph, components
from .pairs import Edge, PairFit
from .solve import Solution


def judge_stack(
    names: Sequence[str], fits: Mapping[Edge, PairFit], solution: Solution, hints: SeriesHints, reference: int | None
) -> list[Verdict]:
    """In the order of the stack. A confidence is NaN where the pairs measure none."""
    signs = join_signs(fits, solution.agreement)
    joins = {edge: np.nan if own is None else confidence(own) for edge, own in signs.items()}
    joins |= {(max(k, own.onto), min(k, own.onto)): own.confidence for k, own in solution.reassembled.items()}
    confidences, weakest = _along_surest_paths(len(names), joins, reference)
    for k, own in solution.reassembled.items():  # each comes after the one that it was laid on
        confidences[k] = np.fmin(confidences[own.onto], own.confidence)
        join = max(k, own.onto), min(k, own.onto)
        weakest[k] = weakest[own.onto] if confidences[own.onto] < own.confidence else join

    doubts = find_doubts(names, fits, solution, hints)
    weakest = {k: solution.agreement.tied.get(edge, edge) for k, edge in weakest.items()}
    unsure = {k: weakest[k] for k in np.flatnonzero(confidences < LEAST_CONFIDENCE).tolist()}
    # A damaged section's weak join has its reason already.
    unsure = {k: edge for k, edge in unsure.items() if not (k in edge and k in solution.torn)}
    of_weak_joins = _of_weak_joins(names, unsure, signs, doubted_joins(solution))
    # A torn section, or a stack that fits its block in two ways, has a rival that nothing decides against.
    is_undecided = solution.anchoring is not None and not solution.anchoring.is_clear
    rivalled = list(range(len(names)) if is_undecided else {*solution.torn} - {*solution.reassembled})
    confidences[rivalled] /= 2

    assumptions = find_assumptions(names, solution)
    return [
        Verdict(float(own), _naming(name, doubts + of_weak_joins * (k in unsure)), _naming(name, assumptions))
        for k, (name, own) in enumerate(zip(names, confidences, strict=True))
    ]


def join_signs(fits: Mapping[Edge, PairFit], agreement: PoseGraph) -> dict[Edge, Signs | None]:
    """For each pair that the stack uses, the signs of the pose that it took, with what the other pairs say of it."""
    own = {edge: _as_taken(fits[edge], rank) for edge, rank in agreement.chosen.items()}
    used = {edge: 0.0 if signs is None else confidence(signs) for edge, signs in own.items()}
    found: dict[Edge, Signs | None] = {}
    for edge in used:
        thirds = range(edge[1] - LONGEST_BRIDGE, edge[0] + LONGEST_BRIDGE + 1)
        detours = [min(used.get((max(k, end), min(k, end)), 0.0) for end in edge) for k in thirds]
        signs = own[edge]
        # Pairs across a join whose vote is even share its rival, so they are no support for each other.
        of_others: dict[str, Any] = (
            {"margin": 0.0, "rigid_margin": 0.0} if edge in agreement.tied else {"support": max(detours)}
        )
        found[edge] = signs and replace(signs, **of_others)
    return found


def _as_taken(fit: PairFit, rank: int) -> Signs | None:
    if fit.signs is None:
        return None
    signs = Signs.from_dict(fit.signs)
    if not rank:
        return signs
    # A nested pose was not among the pair's, and the runner-up has its margins reversed.
    side = 0 if rank == NESTED else -1
    return replace(signs, margin=side * signs.margin, rigid_margin=side * signs.rigid_margin)


def _of_weak_joins(
    names: Sequence[str], unsure: Mapping[int, Edge], signs: Mapping[Edge, Signs | None], doubted: set[Edge]
) -> list[Doubt]:
    """From the weakest join of each unsure section: doubts of those joins, and of the sections beyond them."""
    edges = sorted(set(unsure.values()) - doubted)
    ties = [edge for edge in edges if (own := signs.get(edge)) is not None and np.argmin(factors(own)) == 1]
    kinds = (catalogue.UNDECIDED_JOIN, ties), (catalogue.UNCONFIRMED, [edge for edge in edges if edge not in ties])
    doubts = [entry(sections=ends_of(names, own)) for entry, own in kinds if own]
    beyond = {k: edge for k, edge in unsure.items() if k not in edge}
    for edge in sorted(set(beyond.values())):
        sections = [names[k] for k, own in beyond.items() if own == edge]
        doubts.append(catalogue.BEYOND_JOIN(sections=sections, joins=ends_of(names, [edge])))
    return doubts


def _naming(name: str, doubts: Sequence[Doubt]) -> tuple[Doubt, ...]:
    return tuple(each for each in doubts if name in each.details["sections"])


def _along_surest_paths(
    n_sections: int, joins: Mapping[Edge, float], reference: int | None
) -> tuple[np.ndarray, dict[int, Edge]]:
    """Each section's confidence, and the join that has it."""
    strengths = {edge: np.inf if np.isnan(own) else own for edge, own in sorted(joins.items())}
    surest = {k: edge for edge in sorted(strengths, key=strengths.__getitem__) for k in edge}
    if reference is None:
        parts = components(n_sections, (edge for edge, strength in strengths.items() if strength >= LEAST_CONFIDENCE))
        best_own = [strengths[surest[k]] for k in range(n_sections)]
        reference = int(np.lexsort((best_own, parts == np.bincount(parts).argmax()))[-1])
    weakest = {reference: surest[reference]}
    while len(weakest) < n_sections:  # Prim's tree of the surest joins holds every surest path
        edge = max(
            (each for each in strengths if (each[0] in weakest) != (each[1] in weakest)), key=strengths.__getitem__
        )
        inner, outer = edge if edge[0] in weakest else edge[::-1]
        weakest[outer] = min(edge, weakest[inner], key=strengths.__getitem__)
    result = np.array([strengths[weakest[k]] for k in range(n_sections)])
    return np.where(np.isinf(result), np.nan, result), weakest
