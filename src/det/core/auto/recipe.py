"""The default, step by step: reduce, search, register, judge."""

from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from det.core.freedom import Freedom
from det.core.landmarks import Landmarks
from det.core.parallel import in_background
from det.core.points import Points
from det.core.pose import reflection
from det.core.result import LevelFit
from det.core.solver import OutOfReachError
from det.core.stage import Stage
from det.core.transform import Transform

from . import verdict
from .candidate import Candidate, follow
from .evidence import LEAST_EVIDENCE, pose_evidence, search_evidence
from .pose_search import Pose, PoseSearch, likeliest
from .ruled_out import ruled_out
from .slices import Slices
from .stretch import or_stretched
from .tears import loose_piece

N_STEPS = 4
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
    second_look: bool = True,
) -> tuple[Transform, tuple[LevelFit, ...], dict[str, Any]]:
    """The transform, the run of Algorithm 1, and the diagnostics, with any doubt under `warnings`.

    A `second_look` is for what fits better than the result: a pose that the options rule out, or a loose piece.
    """
    slices = Slices.of(source, target, feature_normalization, rng)
    search = PoseSearch.of(slices.source, slices.target, slices.unit_ratio, freedom, rng)
    bar.update()

    if landmarks is not None:
        landmarks = Landmarks(slices.source_frame(landmarks.source), slices.target_frame(landmarks.target))
    poses = [Pose(*slices.same_place, 1.0, False, False)] if prealigned else _poses(search, landmarks, rng)
    if landmarks is not None:
        landmarks = landmarks.agreeing(poses[0].linear, poses[0].offset)
    rivals = [pose for pose in poses[1:] if pose.score > _RIVAL * poses[0].score]
    # The null is nearly all compiled code, so it fills the time that other threads would idle through.
    is_searched = slices.has_features and landmarks is None and not prealigned
    null = partial(search_evidence, search, poses[0].score, rng.spawn(1)[0])
    evidence = in_background(null, patience=2) if is_searched else None
    bar.update()

    starts = _worth_following(poses[0], rivals)
    unfollowed = [pose for pose in poses if all(pose is not start for start in starts)]
    try:
        followed = [follow(slices, pose, freedom, landmarks, rng) for pose in starts]
    except OutOfReachError:  # its advice is for the user's own levels
        message = verdict.out_of_reach(slices, prealigned=prealigned, has_landmarks=landmarks is not None)
        raise ValueError(message) from None
    if is_searched and freedom.model == "affine" and search.target.shape[1] == 2:
        followed = [or_stretched(each, slices, search, rng) for each in followed]
    best = max(followed, key=lambda each: each.merit)
    if not slices.has_features and not prealigned and landmarks is None:
        # Shapes are often symmetric. Where they leave the choice, the source stays the way up that it came.
        followed.append(follow(slices, _upright(search), freedom, None, rng))
        best = followed[-1] if followed[-1].score > (1 - _LEAST_MARGIN) * best.score else best
    bar.update()

    details = best.details | _against_runner_up(slices, best, followed, unfollowed, freedom, len(rivals) >= _CROWD)
    if slices.has_features and landmarks is None:
        pose = slices.normalised(best.transform.matrix)
        details["evidence"] = pose_evidence(search, *pose, rng) if evidence is None else evidence()
        if details["evidence"] < LEAST_EVIDENCE:
            details["warnings"] = verdict.no_better_than_chance(prealigned=prealigned)
    if second_look and slices.has_features:
        doubt, is_credible = details.get("warnings", ""), details.get("evidence", np.inf) >= LEAST_EVIDENCE
        if better := ruled_out(slices, search, best, prealigned=prealigned, landmarks=landmarks, rng=rng):
            details |= {"ruled_out": better.transform.to_dict(), "ruled_out_by": " ".join(better.options)}
            details["warnings"] = verdict.ruled_out(better, best.transform, freedom, doubt)
        elif is_credible and (piece := loose_piece(slices, search, best.transform)):
            details |= {"loose_piece": piece.transform.to_dict(), "torn": piece.side}
            details["warnings"] = f"{doubt}\n{verdict.torn(piece, best.transform)}".lstrip()
    bar.update()
    return best.transform, (best.fit,), details


def _against_runner_up(
    slices: Slices, best: Candidate, followed: list[Candidate], unfollowed: list[Pose], freedom: Freedom, crowded: bool
) -> dict[str, Any]:
    """The best pose that ends in another place, the margin over it, and a warning if that is too small."""
    if rival := max(filter(best.differs_from, followed), key=lambda each: each.score, default=None):
        other, margin = rival.transform, 1 - rival.score / max(best.score, 1e-9)
    elif unfollowed:
        other = freedom.restricted(slices.in_user_units(Stage(unfollowed[0].linear, unfollowed[0].offset)))
        margin = 1 - unfollowed[0].score / max(followed[0].pose.score, 1e-9)
    else:
        return {}
    found = {"margin": margin, "runner_up": other.to_dict()}
    close = rival is not None and margin < max(_LEAST_MARGIN, best.noise)
    # Among many poses alike, one that fits only a part of each slice is what unrelated tissues give.
    if close or (crowded and best.details.get("coverage", 1) < _LEAST_COVERAGE):
        matrices = best.transform.matrix, other.matrix
        found["warnings"] = verdict.undecided(*matrices, slices.source_frame.centre, crowded=crowded)
    return found


def _poses(search: PoseSearch, landmarks: Landmarks | None, rng: np.random.Generator) -> list[Pose]:
    """Distinct poses, the likeliest first; with landmarks, only those that agree with the most of them."""
    poses = search.run(rng)
    if landmarks is not None:
        for linear, offset, mirrored, scaled in landmarks.poses(search.freedom, search.unit_ratio):
            poses.append(Pose(linear, offset, search.score_of(linear, offset), mirrored, scaled))
        counts = [landmarks.fitting(pose.linear, pose.offset).sum() for pose in poses]
        poses = [pose for pose, count in zip(poses, counts, strict=True) if count == max(counts)]
    return likeliest(poses, 1 + 3 * _CROWD)


def _worth_following(first: Pose, rivals: list[Pose]) -> list[Pose]:
    """The best few, and among them the best of the other handedness, which refinement cannot reach by itself."""
    opposite = [pose for pose in rivals if pose.mirrored != first.mirrored][:1]
    others = [pose for pose in rivals if all(pose is not other for other in opposite)]
    return [first, *opposite, *others][:_MOST_FOLLOWED]


def _upright(search: PoseSearch) -> Pose:
    """The paper's start: centre on centre, and no turn."""
    n_dims, mirrored, scaled = search.target.shape[1], search.freedom.mirrorings[0], search.freedom.scalings[-1]
    linear = (reflection(n_dims) if mirrored else np.eye(n_dims)) * (1 if scaled else search.unit_ratio)
    return Pose(linear, np.zeros(n_dims), search.score_of(linear, np.zeros(n_dims)), mirrored, scaled)
