"""The best few poses of a registration, numbered as `pose=` takes them, and how they are stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from det.core.transform import Transform

N_POSES = 4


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


def _thinned(transform: Transform) -> np.ndarray:
    return transform.support[:: 1 + len(transform.support) // 100].copy()
