"""The default, step by step: reduce, search, register, judge."""

from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..freedom import Freedom
from ..landmarks import Landmarks
from ..points import Points
from ..result import LevelFit
from ..stage import Stage
from ..transform import Transform
from . import verdict
from .candidate import Candidate, follow
from .pose_search import DISTINCT, Pose, PoseSearch, pose_distance
from .slices import Slices

N_STEPS = 4
_MIRROR_COST, _SCALE_COST = 0.06, 0.12  # a freedom must win by this share of the score
_RIVAL = 0.7  # a pose with this share of the best one's score is followed too
_MOST_FOLLOWED = 4
_CROWD = 4  # this many rivals are a sign that there may be nothing to find
_LEAST_MARGIN = 0.13
_LEAST_COVERAGE = 0.7


def run_auto(
    source: Points,
    target: Points,
    freedom: Freedom,
    *,
    prealigned: bool,
    landmarks: Landmarks | None,
    feature_normalization: str,
    rng: np.random.Generator,
    bar: tqdm,
) -> tuple[Transform, tuple[LevelFit, ...], dict[str, Any]]:
    """The transform, the run of Algorithm 1, and the diagnostics, with any doubt under `warnings`."""
    slices = Slices.of(source, target, feature_normalization, rng)
    search = PoseSearch.of(slices.source, slices.target, slices.unit_ratio, freedom, rng)
    bar.update()

    if landmarks is not None:
        landmarks = Landmarks(slices.source_frame(landmarks.source), slices.target_frame(landmarks.target))
    first, *further = [Pose(*slices.same_place, 1.0, False, False)] if prealigned else _poses(search, landmarks, rng)
    if landmarks is not None:
        landmarks = landmarks.agreeing(first.linear, first.offset)
    rivals = [pose for pose in further if pose.score > _RIVAL * first.score]
    bar.update()

    followed = [follow(slices, pose, freedom, landmarks, rng) for pose in _worth_following(first, rivals)]
    best = max(followed, key=_merit)
    runner_up = max(filter(best.differs_from, followed), key=lambda each: each.score, default=None)
    bar.update()

    details = best.details | {"warnings": ""}
    unfollowed = [pose for pose in further if all(pose is not each.pose for each in followed)]
    if runner_up is not None:
        other, margin = runner_up.transform, 1 - runner_up.score / max(best.score, 1e-9)
    elif unfollowed:
        other = freedom.restricted(slices.in_user_units(Stage(unfollowed[0].linear, unfollowed[0].offset)))
        margin = 1 - unfollowed[0].score / max(first.score, 1e-9)
    if runner_up is not None or unfollowed:
        details |= {"margin": margin, "runner_up": other.to_dict()}
        # Among many poses alike, one that fits only a part of each slice is what unrelated tissues give.
        crowded = len(rivals) >= _CROWD
        close = runner_up is not None and margin < max(_LEAST_MARGIN, best.noise)
        if close or (crowded and details.get("coverage", 1) < _LEAST_COVERAGE):
            matrices = best.transform.matrix, other.matrix
            details["warnings"] = verdict.undecided(*matrices, slices.source_frame.centre, margin, crowded=crowded)
    if slices.has_features and landmarks is None:
        if prealigned:
            details["evidence"] = verdict.pose_evidence(search, *slices.normalised(best.transform.matrix), rng)
        else:
            details["evidence"] = verdict.search_evidence(search, first.score, rng)
        if details["evidence"] < verdict.LEAST_EVIDENCE:
            details["warnings"] = verdict.no_better_than_chance(prealigned=prealigned)
    bar.update()
    return best.transform, (best.fit,), details


def _poses(search: PoseSearch, landmarks: Landmarks | None, rng: np.random.Generator) -> list[Pose]:
    """Distinct poses, the likeliest first; with landmarks, only those that agree with the most of them."""
    poses = search.run(rng)
    if landmarks is not None:
        for linear, offset, mirrored, scaled in landmarks.poses(search.freedom, search.unit_ratio):
            poses.append(Pose(linear, offset, search.score_of(linear, offset), mirrored, scaled))
        counts = [landmarks.fitting(pose.linear, pose.offset).sum() for pose in poses]
        poses = [pose for pose, count in zip(poses, counts, strict=True) if count == max(counts)]
    distinct: list[Pose] = []
    for pose in sorted(poses, key=lambda pose: _cost(pose) * abs(pose.score) - pose.score):
        apart = (pose_distance(kept.linear, kept.offset, pose.linear, pose.offset) for kept in distinct)
        if len(distinct) <= 3 * _CROWD and all(distance > DISTINCT for distance in apart):
            distinct.append(pose)
    return distinct


def _worth_following(first: Pose, rivals: list[Pose]) -> list[Pose]:
    """The best few, and among them the best of the other handedness, which refinement cannot reach by itself."""
    opposite = [pose for pose in rivals if pose.mirrored != first.mirrored][:1]
    return [first, *opposite, *(pose for pose in rivals if all(pose is not other for other in opposite))][
        :_MOST_FOLLOWED
    ]


def _cost(pose: Pose) -> float:
    return _MIRROR_COST * pose.mirrored + _SCALE_COST * pose.scaled


def _merit(candidate: Candidate) -> float:
    """Mostly the refined score. The rigid one has a say because a flexible fit flatters a wrong pose."""
    caution = 0.5 + min(7 * candidate.noise, 2.5)
    return max(candidate.pose.score, 1e-3) ** 0.4 * candidate.score**0.6 * (1 - caution * _cost(candidate.pose))
