"""Each section's verdict: the probability that its pose in the stack is right, and the doubts that name it.

A wrong join moves all the sections beyond it. So a section is as sure as the weakest pair on its surest path to the
reference, or to the stack's largest sure part. Pairs across one join see the same tissue and err together, which is
why they are not counted as independent evidence.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from det.core.doubt import Doubt, Verdict

from .graph import components
from .pairs import Edge, PairFit
from .solve import Solution

_EVEN = 0.5  # the most that a pose can have while a rival stands


def section_verdicts(
    names: Sequence[str],
    fits: Mapping[Edge, PairFit],
    solution: Solution,
    doubts: Sequence[Doubt],
    reference: int | None,
) -> list[Verdict]:
    """In the order of the stack. The confidence is NaN where the pairs measure none and nothing speaks against them."""
    joins = {edge: _of_join(edge, fits[edge], solution) for edge in solution.agreement.chosen}
    joins |= {(max(k, own.onto), min(k, own.onto)): own.confidence for k, own in solution.reassembled.items()}
    confidences = _along_surest_paths(len(names), joins, reference)
    for k, own in solution.reassembled.items():  # each comes after the one that it was laid on
        confidences[k] = np.fmin(confidences[own.onto], own.confidence)
    is_undecided = solution.anchoring is not None and not solution.anchoring.is_clear
    rivalled = list(range(len(names)) if is_undecided else {*solution.torn} - {*solution.reassembled})
    confidences[rivalled] = np.fmin(confidences[rivalled], _EVEN)
    named: dict[str, list[Doubt]] = {name: [] for name in names}
    for each in doubts:
        for name in set(each.details["sections"]):
            named[name].append(each)
    return [Verdict(float(confidence), tuple(named[name])) for name, confidence in zip(names, confidences, strict=True)]


def _of_join(edge: Edge, fit: PairFit, solution: Solution) -> float:
    """The probability of the pose that the stack took for this pair."""
    agreement, confidence = solution.agreement, fit.scores["confidence"]
    if edge in agreement.guessed:
        return float(np.fmin(np.nan_to_num(confidence), _EVEN))
    if agreement.chosen[edge]:  # not the pair's own choice
        return float(np.fmin(1 - confidence, _EVEN))
    is_contested = edge in agreement.undecided or edge in agreement.unconfirmed or edge in solution.ruled_out
    return float(np.fmin(confidence, _EVEN)) if is_contested else confidence


def _along_surest_paths(n_sections: int, joins: Mapping[Edge, float], reference: int | None) -> np.ndarray:
    strengths = {edge: np.inf if np.isnan(confidence) else confidence for edge, confidence in sorted(joins.items())}
    best_own = np.zeros(n_sections)
    for edge, strength in strengths.items():
        best_own[list(edge)] = np.maximum(best_own[list(edge)], strength)
    if reference is None:
        parts = components(n_sections, (edge for edge, strength in strengths.items() if strength > _EVEN))
        reference = int(np.lexsort((best_own, parts == np.bincount(parts).argmax()))[-1])
    result, before = np.zeros(n_sections), np.full(n_sections, np.nan)
    result[reference] = best_own[reference]
    while not np.array_equal(result, before):
        before = result.copy()
        for (source, target), strength in (*strengths.items(), *reversed(strengths.items())):
            through = min(strength, max(result[source], result[target]))
            result[source], result[target] = max(result[source], through), max(result[target], through)
    return np.where(np.isinf(result), np.nan, result)
