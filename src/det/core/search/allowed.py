"""The poses that the user's hints allow, and the hints that forbid another."""

from dataclasses import replace

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.pose import scale_of
from det.core.hints import Hints
from det.core.landmarks import Landmarks

from .pose_search import Pose, PoseSearch, likeliest
from .reduced_pair import ReducedPair

_CLICK_ERROR = 0.02  # in the smaller slice's pooled standard deviations
_OTHER_UNITS = 1.2  # a smaller factor is the shrinkage that a fixed scale is meant to ignore


def allowed_poses(slices: ReducedPair, search: PoseSearch, found: list[Pose], hints: Hints) -> list[Pose]:
    """The likeliest poses that the hints allow: of those that a search has `found`, and those that they give."""
    if hints.prealigned:
        linear, offset = slices.same_place
        found = [Pose(linear, offset, search.score_of(linear, offset), False, False)]
        if hints.landmarks is None or hints.landmarks.fitting(linear, offset).all():
            return found
    else:
        found = within(found, hints.freedom)
    if hints.landmarks is not None:
        freedom = replace(hints.freedom, mirror=False) if hints.prealigned else hints.freedom
        found = _agreeing(search, found, hints.landmarks, freedom, has_features=slices.has_features)
    return likeliest(found)


def within(poses: list[Pose], freedom: Freedom) -> list[Pose]:
    """Those of an allowed handedness and scale."""
    return [pose for pose in poses if pose.mirrored in freedom.mirrorings and pose.scaled in freedom.scalings]


def forbidding(freedom: Freedom, linear: np.ndarray) -> tuple[str, ...]:
    """Which of `"scale"` and `"mirror"` forbid this matrix, which is in the user's units."""
    is_resized = abs(np.log(scale_of(linear))) > np.log(_OTHER_UNITS)
    is_mirrored = np.linalg.det(linear) < 0
    broken = {"scale": is_resized and True not in freedom.scalings, "mirror": is_mirrored not in freedom.mirrorings}
    return tuple(option for option, is_broken in broken.items() if is_broken)


def _agreeing(
    search: PoseSearch, found: list[Pose], landmarks: Landmarks, freedom: Freedom, *, has_features: bool
) -> list[Pose]:
    """Of the poses that were `found` and the landmarks' own, those that agree with the most of them.

    Without features a score is only the size of the overlap, which must not draw a slice away from its landmarks.
    """
    poses = [
        Pose(linear, offset, search.score_of(linear, offset), mirrored, scaled)
        for linear, offset, mirrored, scaled in landmarks.poses(freedom, search.unit_ratio)
    ]
    if has_features or len(landmarks) < landmarks.source.shape[1]:
        poses = [*found, *poses]
    if (mirrored := landmarks.handedness()) is not None:  # close together, they fit either within the tolerance
        poses = [pose for pose in poses if pose.mirrored == mirrored] or poses
    counts = [landmarks.fitting(pose.linear, pose.offset).sum() for pose in poses]
    poses = [pose for pose, count in zip(poses, counts, strict=True) if count == max(counts)]
    if has_features:
        return poses
    misses = [np.median(landmarks.misses(pose.linear, pose.offset)) for pose in poses]
    return [
        replace(pose, score=pose.score / (1 + miss / _CLICK_ERROR)) for pose, miss in zip(poses, misses, strict=True)
    ]
