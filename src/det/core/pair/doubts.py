"""What to say when the result is in doubt."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from det.core.algorithm.solver import OUT_OF_REACH
from det.core.doubt import Doubt, Verdict, doubt
from det.core.freedom import Freedom
from det.core.geometry.points import rms_distance
from det.core.geometry.pose import describe
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.verdict.evidence import LEAST_EVIDENCE

from .ruled_out import RuledOut

_ADVICE = "pass landmarks=(source_points, target_points), or guide_key= with an annotation that both slices have"
_SETTLE = "det.pl.poses(src, tgt) shows the best poses, and pose=1, 2 or 3 takes one"
_OF_THE_POSE = ("chance", "undecided", "mirrored", "small_overlap", "low_confidence")
LEAST_CONFIDENCE = 0.8
# One side of an organ, mirrored onto the other, looks right in every plot, and the user can settle it in a word.
LEAST_FOR_MIRROR = 0.9
BEATEN = 0.05  # the confidence in a pose when another fits far better
_HEADS = {"chance": "The alignment is no better than chance. ", "undecided": "Several poses score alike. "}


@doubt("chance")
def no_better_than_chance(*, evidence: float, prealigned: bool) -> str:
    """A pose without evidence."""
    fix = "drop prealigned=True" if prealigned else _ADVICE
    return (
        "The alignment is no better than chance: the slices' spatial patterns agree about as well as unrelated ones "
        f"would. Do not trust it. Check that the slices show the same tissue, with the right genes; or {fix}."
    )


def undecided(best: np.ndarray, runner_up: np.ndarray, centre: np.ndarray, number: int, *, crowded: bool) -> Doubt:
    """Two poses that score alike, given as homogeneous matrices in the user's units."""
    change = describe(runner_up[:-1, :-1] @ np.linalg.inv(best[:-1, :-1]))
    return _undecided(**change, shift=((runner_up - best) @ np.r_[centre, 1])[:-1], pose=number, crowded=crowded)


@doubt("undecided")
def _undecided(*, rotation: float, scale: float, mirrored: bool, shift: np.ndarray, pose: int, crowded: bool) -> str:
    fix = _ADVICE
    if mirrored:
        freedom, fix = "the mirroring", f"pass mirror=True or mirror=False, or {_ADVICE}"
    elif abs(rotation) > 15:
        freedom = f"the rotation (the runner-up is rotated by {abs(rotation):.0f}°)"
    elif abs(np.log(scale)) > 0.2:
        freedom, fix = f"the scale (the runner-up is {scale:.2f} times as large)", f"pass scale=False, or {_ADVICE}"
    else:
        freedom = f"the position (the runner-up is a shift by ({', '.join(f'{each:.3g}' for each in shift)}))"
    cause = (
        "Many poses score alike, so the best may be no better than chance; the slices may be unrelated, or layered"
        if crowded
        else "Two poses score alike, as in symmetric or layered tissue"
    )
    return (
        f"{cause}: {freedom} is undecided. det.pl.poses(src, tgt) shows them side by side; then pose=1 keeps this one, "
        f"and pose={pose} takes the runner-up. Or {fix}."
    )


def is_chance(evidence: float) -> bool:
    """Whether unrelated slices often give as much."""
    return evidence < LEAST_EVIDENCE


def is_misreading(found: Doubt) -> bool:
    """Whether it names a slip in the form of the landmarks."""
    return found.code in ("landmarks_swapped", "landmarks_exchanged", "landmarks_order")


def of_low_confidence(signs: Mapping[str, Any], confidence: float) -> list[Doubt]:
    """A doubt if the confidence is low, worded for the likeliest cause."""
    if confidence >= (LEAST_FOR_MIRROR if signs["chose_mirror"] else LEAST_CONFIDENCE):
        return []
    if signs["chose_mirror"]:
        return [_mirrored(confidence=confidence)]
    if signs["coverage"] < 0.5:
        return [_small_overlap(confidence=confidence, coverage=signs["coverage"])]
    return [_low_confidence(confidence=confidence)]


@doubt("mirrored")
def _mirrored(*, confidence: float) -> str:
    return (
        f"The source was mirrored, on weak grounds (confidence {confidence:.0%}): one side of a bilateral organ may "
        "have been laid on the other. Pass mirror=True if the section lies face down or has a flipped axis, and "
        f"mirror=False if not. Or look: {_SETTLE}."
    )


@doubt("small_overlap")
def _small_overlap(*, confidence: float, coverage: float) -> str:
    return (
        f"The slices were joined along only {coverage:.0%} of the smaller one, which is too little to be sure "
        f"(confidence {confidence:.0%}): they may share no tissue. {_SETTLE}. Or {_ADVICE}."
    )


@doubt("low_confidence")
def _low_confidence(*, confidence: float) -> str:
    return (
        f"The pose may be wrong (confidence {confidence:.0%}): the slices' fine patterns agree only weakly, or other "
        f"poses come close. {_SETTLE}. Or {_ADVICE}."
    )


def ruled_out(better: RuledOut, transform: Transform, freedom: Freedom, earlier: Sequence[Doubt]) -> Doubt:
    """Options that forbid the right pose. It stands for an `earlier` doubt of the pose, whose fix is moot."""
    pose, points = describe(better.transform.matrix[:-1, :-1]), better.transform.support
    return _ruled_out(
        options=better.options,
        scale=pose["scale"],
        mirrored=pose["mirrored"],
        distance=rms_distance(better.transform(points), transform(points)),
        model=freedom.model,
        also=earlier[0].code if earlier else "",
    )


@doubt("ruled_out")
def _ruled_out(*, options: Sequence[str], scale: float, mirrored: bool, distance: float, model: str, also: str) -> str:
    moved = f"moved by about {roughly(distance)} of the target's units"
    causes = {
        "scale": (
            f"at {scale:.3g} times its size, as if in other units",
            "model='similarity' and scale=True" if model == "rigid" else "scale=True",
        ),
        "mirror": ("mirrored" if mirrored else "not mirrored", f"mirror={mirrored}"),
        "prealigned": (moved, "prealigned=False"),
        "landmarks": (moved, "landmarks in each slice's own coordinates, the source's first, or none"),
    }
    how, fixes = zip(*(causes[option] for option in options), strict=True)
    return (
        f"{_HEADS.get(also, '')}The options rule out a pose that fits far better: the source "
        f"{', and '.join(dict.fromkeys(how))}. Unless you know that to be wrong, pass {' and '.join(fixes)}. "
        "That pose is kept as 'ruled_out' in the diagnostics."
    )


@doubt("shrunk")
def shrunk() -> str:
    """The paper's levels can collapse the source."""
    return (
        "The source ended up under a twentieth of the target's size, so it may have shrunk to a point. "
        "Use levels='auto', give features, or use levels with a spread nearer 1 or linear='rigid'."
    )


def out_of_reach(slices: ReducedPair, *, prealigned: bool, has_landmarks: bool) -> str:
    """The error for landmarks, a start or a fixed scale that leave the slices nothing to share."""
    if has_landmarks and not prealigned:
        return (
            f"{OUT_OF_REACH} in the pose that the landmarks give. Pass them in each slice's own coordinates, not in an "
            "image's pixels, with x first; and let the scale change if the slices' units differ."
        )
    source, target = slices.source_frame, slices.target_frame
    cause = f"{OUT_OF_REACH}: the source is {roughly(slices.unit_ratio)} times the target's size"
    if not prealigned:
        return f"{cause}. Bring both into one unit, or pass scale=True with a model other than 'rigid'."
    distance = roughly(np.linalg.norm(source.centre - target.centre))
    return f"{cause}, and their centres are {distance} apart. Bring both into one frame, or drop prealigned=True."


def pose_doubts(verdict: Verdict) -> tuple[Doubt, ...]:
    """Those of a registration's doubts that concern its choice among the allowed poses."""
    return tuple(each for each in verdict.doubts if each.code in _OF_THE_POSE or each.details.get("also"))


def roughly(value: float | np.floating) -> str:
    """To two significant digits."""
    return f"{float(f'{value:.2g}'):g}"
