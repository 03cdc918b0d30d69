"""The best few poses of a registration, numbered as `pose=` takes them, and how they are stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from det.core.geometry.points import radius_of, rms_distance
from det.core.geometry.pose import moved
from det.core.search.pose_search import DISTINCT
from det.core.transform import Transform

_OTHER_MAPS = ("runner_up", "ruled_out", "loose_piece")


@dataclass(frozen=True, eq=False)
class RankedPose:
    """A place for the source, in the user's units. `score` is a share of the first pose's, whose `number` is 1.

    One that scored too little to be worth refining has only a linear map.
    """

    transform: Transform
    score: float
    number: int
    is_refined: bool = True


def store_poses(poses: Sequence[RankedPose], taken: int) -> dict[str, Any]:
    """The entries `pose` and `poses` of the diagnostics."""
    stored = {
        str(each.number): {
            "score": float(each.score),
            "is_refined": each.is_refined,
            "transform": replace(each.transform, support=_thinned(each.transform)).to_dict(),
        }
        for each in poses
    }
    return {"pose": taken, "poses": stored}


def stored_poses(diagnostics: Mapping[str, Any]) -> list[RankedPose]:
    """The poses in a result's diagnostics, best first. One of version 0.1.0 has only its second."""
    if "poses" not in diagnostics and "runner_up" in diagnostics:
        return [RankedPose(Transform.from_dict(diagnostics["runner_up"]), 1 - float(diagnostics["margin"]), 2)]
    entries = sorted((int(number), entry) for number, entry in diagnostics.get("poses", {}).items())
    return [
        RankedPose(Transform.from_dict(each["transform"]), float(each["score"]), number, bool(each["is_refined"]))
        for number, each in entries
    ]


def linear_poses(diagnostics: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Of each of a result's poses, the `matrix` and the `score`: the little that a stack or a cohort keeps."""
    return [{"matrix": each.transform.matrix.tolist(), "score": each.score} for each in stored_poses(diagnostics)]


def poses_in_frame(poses: Sequence[Mapping[str, Any]], result: Transform, onwards: Transform) -> dict[str, Any]:
    """As `store_poses`, for `linear_poses` onto a target that has then moved `onwards`.

    The one that was taken is the one like the `result`, or 0 if other slices have decided for yet another.
    """
    if not poses:
        return {}
    support = result.support[:: 1 + len(result.support) // 20]
    matrices = onwards.matrix @ np.array([each["matrix"] for each in poses])
    ranked = [
        RankedPose(replace(Transform.from_matrix(matrix), support=support), each["score"], number, is_refined=False)
        for number, (matrix, each) in enumerate(zip(matrices, poses, strict=True), 1)
    ]
    places = result(support)
    gaps = [rms_distance(moved(matrix, support), places) for matrix in matrices]
    return store_poses(ranked, 1 + int(np.argmin(gaps)) if min(gaps) < DISTINCT * radius_of(places) else 0)


def preceded_by(first: Transform, diagnostics: Mapping[str, Any]) -> dict[str, Any]:
    """The diagnostics of a source that `first` had moved, with all their maps from its own coordinates."""

    def preceded(stored: Mapping[str, Any]) -> dict[str, Any]:
        transform = Transform.from_dict(stored)
        return replace(first.then(transform), support=first.inverse(transform.support)).to_dict()

    maps = {name: preceded(diagnostics[name]) for name in _OTHER_MAPS if name in diagnostics}
    if "poses" in diagnostics:
        maps["poses"] = {
            k: each | {"transform": preceded(each["transform"])} for k, each in diagnostics["poses"].items()
        }
    return {**diagnostics, **maps}


def _thinned(transform: Transform) -> np.ndarray:
    return transform.support[:: 1 + len(transform.support) // 100].copy()
