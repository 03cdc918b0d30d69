"""The source as one piece: search for its pose, follow the best few, and judge the winner."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from det.core.algorithm.solver import OutOfReachError
from det.core.doubt import Doubt, Verdict
from det.core.freedom import Freedom
from det.core.geometry.pose import reflection
from det.core.landmarks import Landmarks
from det.core.pair import doubts
from det.core.runtime.parallel import in_background
from det.core.search.pose_search import Pose, PoseSearch, likeliest
from det.core.search.reduced_pair import ReducedPair
from det.core.transform.stage import Stage
from det.core.verdict.confidence import confidence
from det.core.verdict.evidence import N_COMPARED, chance_of, pose_evidence

from .candidate import Candidate, follow
from .landmark_poses import agreeing_poses
from .misread import misreading
from .poses import N_POSES, RankedPose, store_poses
from .ruled_out import ruled_out
from .signs import measure
from .stretch import or_stretched

RIVAL = 0.7  # a pose with this share of the best one's score is followed too
_MOST_FOLLOWED = 4
_CROWD = 4  # this many rivals are a sign that there may be nothing to find
_LEAST_MARGIN = 0.13
_LEAST_COVERAGE = 0.7
_BEYOND_OUTLINE = 3.0


@dataclass(frozen=True, eq=False)
class Whole:
    """A registration with one smooth map. `details` are its diagnostics, but for the verdict."""

    best: Candidate
    search: PoseSearch
    details: dict[str, Any]
    verdict: Verdict


def fit_whole(
    slices: ReducedPair,
    freedom: Freedom,
    *,
    prealigned: bool,
    landmarks: Landmarks | None,
    pose: int | None,
    rng: np.random.Generator,
    bar: tqdm,
    second_look: bool,
) -> Whole:
    """`landmarks` are in the slices' normalised frames. A `second_look` is for a pose that the options rule out."""
    search, of_landmarks = PoseSearch.of(slices, freedom, rng), []
    if prealigned:
        poses = [Pose(*slices.same_place, 1.0, False, False)]
    elif landmarks is None:
        poses = likeliest(search.run(rng), N_COMPARED)
    else:
        found = search.run(rng)
        poses = agreeing_poses(search, found, landmarks, has_features=slices.has_features)
        of_landmarks = misreading(search, found, landmarks, poses[0], has_features=slices.has_features)
    if landmarks is not None:
        landmarks, of_rows = landmarks.agreeing(poses[0].linear, poses[0].offset)
        of_landmarks = of_landmarks or of_rows
    # The null is nearly all compiled code, so it fills the time that other threads would idle through.
    is_searched = slices.has_features and landmarks is None and not prealigned
    null = partial(chance_of, search, poses, rng.spawn(1)[0])
    evidence = in_background(null, priority=2) if is_searched else None
    bar.update()

    try:
        followed = _followed(slices, search, poses, landmarks, prealigned, rng)
        ranking = _ranking(followed, poses)
        first = best = followed[0]
        if pose is not None:
            taken = _numbered(ranking, pose)
            best = taken if isinstance(taken, Candidate) else follow(slices, taken, freedom, landmarks, rng)
    except OutOfReachError:  # its advice is for the user's own levels
        message = doubts.out_of_reach(slices, prealigned=prealigned, has_landmarks=landmarks is not None)
        raise ValueError(" ".join([message, *map(str, of_landmarks)])) from None
    bar.update()

    ranked = [_ranked(slices, freedom, each, first, followed, k) for k, each in enumerate(ranking, 1)]
    details = best.details | store_poses(ranked, pose or 1)
    if others := [each for each in ranked if each.number != (pose or 1)]:
        rival, own = max(others, key=lambda each: each.score), ranked[(pose or 1) - 1].score
        rival = max((each for each in others if each.is_refined), key=lambda each: each.score, default=rival)
        details |= {"margin": 1 - rival.score / max(own, 1e-9), "runner_up": rival.transform.to_dict()}
    if evidence is not None:
        details["evidence"] = evidence()(best.pose.score if pose else poses[0].score)
    elif slices.has_features and landmarks is None:
        details["evidence"] = pose_evidence(search, *slices.normalised(best.transform.matrix), rng)
    next_score = max((each.score for each in poses if each is not best.start), default=0.0)
    details["signs"] = signs = measure(
        slices,
        best,
        start="landmarks" if landmarks is not None else "prealigned" if prealigned else "search",
        evidence=details.get("evidence", 0.0),
        margin=details.get("margin", 1.0),
        lead=1 - next_score / max(best.pose.score, 1e-9),
        chose_mirror=best.pose.mirrored and len(freedom.mirrorings) > 1 and pose is None,
    )
    probability, found_doubts = confidence(signs), []
    crowded = sum(each.score > RIVAL * poses[0].score for each in poses[1:]) >= _CROWD
    is_close = bool(others) and rival.is_refined and details["margin"] < max(_LEAST_MARGIN, best.noise)
    # Among many poses alike, one that fits only a part of each slice is what unrelated tissues give.
    is_close |= crowded and best.details.get("coverage", 1) < _LEAST_COVERAGE
    # Shuffled cells keep their outline, which is no proof.
    is_outline = is_searched and search.beyond_outline(best.pose.linear, best.pose.offset) < _BEYOND_OUTLINE
    if "evidence" in details and (doubts.is_chance(details["evidence"]) or is_outline):
        found_doubts = [doubts.no_better_than_chance(evidence=details["evidence"], prealigned=prealigned)]
    elif pose is None and is_close:
        matrices = best.transform.matrix, rival.transform.matrix
        found_doubts = [doubts.undecided(*matrices, slices.source_frame.centre, rival.number, crowded=crowded)]
    elif pose is None and is_searched:
        found_doubts = doubts.of_low_confidence(signs, probability)

    if second_look and slices.has_features and pose is None:
        better = ruled_out(slices, search, best, prealigned=prealigned, landmarks=landmarks, rng=rng)
        if better is not None:
            details |= {"ruled_out": better.transform.to_dict(), "ruled_out_by": " ".join(better.options)}
            is_explained = better.options == ("landmarks",) and any(map(doubts.is_misreading, of_landmarks))
            found_doubts = [] if is_explained else [doubts.ruled_out(better, best.transform, freedom, found_doubts)]
            if "landmarks" not in better.options:  # the options are why they fit no pose
                of_landmarks = [each for each in of_landmarks if each.code != "landmarks_inconsistent"]
    return Whole(best, search, details, _verdict(probability, [*of_landmarks, *found_doubts]))


def _verdict(probability: float, found: list[Doubt]) -> Verdict:
    """The model judges a pose among the allowed ones. Where another is known to fit far better, this one is wrong."""
    is_beaten = any(each.code == "ruled_out" or doubts.is_misreading(each) for each in found)
    return Verdict(min(probability, doubts.BEATEN) if is_beaten else probability, tuple(found))


def _followed(
    slices: ReducedPair,
    search: PoseSearch,
    poses: list[Pose],
    landmarks: Landmarks | None,
    prealigned: bool,
    rng: np.random.Generator,
) -> list[Candidate]:
    """The registrations from the poses that are worth it, the best first."""
    freedom, is_free = search.freedom, landmarks is None and not prealigned
    followed = [follow(slices, pose, freedom, landmarks, rng) for pose in worth_following(poses, _MOST_FOLLOWED)]
    if is_free and slices.has_features and freedom.model == "affine" and search.target.shape[1] == 2:
        followed = [or_stretched(each, slices, search, rng) for each in followed]
    followed.sort(key=lambda each: -each.merit)
    if is_free and not slices.has_features:
        # Shapes are often symmetric. Where they leave the choice, the source stays the way up that it came.
        upright = follow(slices, _upright(search), freedom, None, rng)
        followed.insert(0 if upright.score > (1 - _LEAST_MARGIN) * followed[0].score else len(followed), upright)
    return followed


def worth_following(poses: list[Pose], most: int) -> list[Pose]:
    """The best few, and among them the best of the other handedness, which refinement cannot reach by itself."""
    first, rivals = poses[0], [pose for pose in poses[1:] if pose.score > RIVAL * poses[0].score]
    opposite = [pose for pose in rivals if pose.mirrored != first.mirrored][:1]
    others = [pose for pose in rivals if all(pose is not other for other in opposite)]
    return [first, *opposite, *others][:most]


def _ranking(followed: list[Candidate], poses: list[Pose]) -> list[Candidate | Pose]:
    """The registrations that end in different places, and then the poses that were not worth following."""
    distinct: list[Candidate] = []
    for each in followed:
        if all(earlier.differs_from(each) for earlier in distinct):
            distinct.append(each)
    unfollowed = [pose for pose in poses if all(pose is not each.start for each in followed)]
    ranking: list[Candidate | Pose] = [*distinct, *unfollowed]
    return ranking[:N_POSES]


def _numbered(ranking: list[Candidate | Pose], number: int) -> Candidate | Pose:
    if number > len(ranking):
        raise ValueError(
            f"pose={number} does not exist: with these options there are {len(ranking)}, numbered from 1. "
            "det.pl.poses shows them."
        )
    return ranking[number - 1]


def _ranked(
    slices: ReducedPair, freedom: Freedom, each: Candidate | Pose, first: Candidate, followed: list[Candidate], k: int
) -> RankedPose:
    if isinstance(each, Candidate):
        return RankedPose(each.transform, each.score / max(first.score, 1e-9), k, True)
    transform = freedom.restricted(slices.in_user_units(Stage(each.linear, each.offset)))
    return RankedPose(transform, each.score / max(*(other.pose.score for other in followed), 1e-9), k, False)


def _upright(search: PoseSearch) -> Pose:
    """The paper's start: centre on centre, and no rotation."""
    n_dims, mirrored, scaled = search.target.shape[1], search.freedom.mirrorings[0], search.freedom.scalings[-1]
    linear = (reflection(n_dims) if mirrored else np.eye(n_dims)) * (1 if scaled else search.unit_ratio)
    return Pose(linear, np.zeros(n_dims), search.score_of(linear, np.zeros(n_dims)), mirrored, scaled)
