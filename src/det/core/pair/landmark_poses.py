"""The poses that landmarks allow."""

from dataclasses import replace

import numpy as np

from det.core.landmarks import Landmarks
from det.core.search.pose_search import Pose, PoseSearch, likeliest

_N_KEPT = 13
_CLICK_ERROR = 0.02  # in the smaller slice's pooled standard deviations


def agreeing_poses(search: PoseSearch, found: list[Pose], landmarks: Landmarks, *, has_features: bool) -> list[Pose]:
    """Of the poses that were `found` and the landmarks' own, those that agree with the most of them, likeliest first.

    Without features a score is only the size of the overlap, which must not draw a slice away from its landmarks.
    """
    poses = [
        Pose(linear, offset, search.score_of(linear, offset), mirrored, scaled)
        for linear, offset, mirrored, scaled in landmarks.poses(search.freedom, search.unit_ratio)
    ]
    if has_features or len(landmarks.source) < landmarks.source.shape[1]:
        poses = [*found, *poses]
    counts = [landmarks.fitting(pose.linear, pose.offset).sum() for pose in poses]
    poses = [pose for pose, count in zip(poses, counts, strict=True) if count == max(counts)]
    if not has_features:
        misses = [np.median(landmarks.misses(pose.linear, pose.offset)) for pose in poses]
        poses = [
            replace(pose, score=pose.score / (1 + miss / _CLICK_ERROR))
            for pose, miss in zip(poses, misses, strict=True)
        ]
    return likeliest(poses, _N_KEPT)
