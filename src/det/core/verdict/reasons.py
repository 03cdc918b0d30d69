"""The doubt that gives the reason for a low confidence."""

from dataclasses import replace

from . import catalogue
from .confidence import confidence, factors
from .doubt import Doubt
from .evidence import LEAST_EVIDENCE
from .signs import Signs
from .verdict import LEAST_CONFIDENCE, Verdict

# One side of an organ, mirrored onto the other, looks right in every plot, and the user can settle it in a word.
_LEAST_FOR_MIRROR = 0.9
_BEYOND_OUTLINE = 2.5  # shuffled cells keep their outline, which is no proof
_OF_THE_POSE = ("chance", "undecided", "mirrored", "small_overlap", "low_confidence")
_CHANCE = {"prealigned": catalogue.CHANCE_IN_PLACE, "landmarks": catalogue.CHANCE_BY_LANDMARKS}


def least_confidence(signs: Signs) -> float:
    """Below this a pose is doubted."""
    return _LEAST_FOR_MIRROR if signs.chose_mirror else LEAST_CONFIDENCE


def reasons(signs: Signs, *, tie: Doubt | None = None, ruled_out: Doubt | None = None) -> list[Doubt]:
    """None if the confidence is high, and else the likeliest.

    `tie` is the doubt that names the runner-up, and `ruled_out` one that names a sure pose which the hints forbid.
    """
    probability = confidence(signs)
    if probability >= least_confidence(signs):
        return []
    if ruled_out is not None:
        return [ruled_out]
    matches, beats_rivals = factors(signs)
    if matches < 0.5 and _lacks_evidence(signs):
        return [_CHANCE.get(signs.start, catalogue.CHANCE)(evidence=signs.evidence)]
    if tie is not None and beats_rivals < matches:
        return [tie]
    if signs.chose_mirror:
        return [catalogue.MIRRORED(confidence=probability)]
    if signs.features != "none" and signs.coverage < 0.5:
        return [catalogue.SMALL_OVERLAP(confidence=probability, coverage=signs.coverage)]
    return [catalogue.LOW_CONFIDENCE(confidence=probability)]


def _lacks_evidence(signs: Signs) -> bool:
    if signs.features == "separate" and signs.beyond_outline < _BEYOND_OUTLINE:
        return True
    return signs.features != "none" and signs.evidence < LEAST_EVIDENCE


def rejudged(verdict: Verdict, before: Signs, after: Signs) -> Verdict:
    """The verdict that rested on the signs `before`, once a later step has measured more of them."""
    probability = verdict.confidence / max(confidence(before), 1e-300) * confidence(after)
    doubts = verdict.doubts
    if confidence(after) >= least_confidence(after):
        doubts = tuple(each for each in doubts if not is_of_the_pose(each))
    return replace(verdict, confidence=min(probability, confidence(after)), doubts=doubts)


def is_of_the_pose(doubt: Doubt) -> bool:
    """Whether it is one that `reasons` gives for the choice among the allowed poses."""
    return doubt.code in _OF_THE_POSE
