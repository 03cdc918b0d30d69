"""Name the slip in landmarks that make sense only when read another way: (row, column), the target's first, or sorted.

They are obeyed as they are given, since users pass them to overrule the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from det.core.geometry.pose import fit_pose
from det.core.landmarks import Landmarks
from det.core.search.pose_search import Pose, PoseSearch, likeliest

from . import catalogue
from .doubt import Doubt

_BETTER_POSE = 1.2  # times the score of the landmarks' own pose: the two handednesses of a symmetric organ stay below
_OFF_TISSUE = 0.3  # in the slice's pooled standard deviations
_MOST_MATCHED = 30  # landmarks, for which every order is tried without help from the features
# Three points fit any pose roughly in some order, and many do not. These are per landmark beyond two, and at most.
_TIGHT = 0.04
_LOOSEST = 0.15


@dataclass(frozen=True)
class _Reading:
    landmarks: Landmarks
    slip: Doubt


def misreading(
    search: PoseSearch, found: list[Pose], landmarks: Landmarks, pose: Pose, *, has_features: bool
) -> list[Doubt]:
    """The slip, if there is one. `pose` is the landmarks' own, and the others were `found` without them."""
    if len(landmarks.source) < 2:
        return []
    best = likeliest(found, 1)[0]
    if (
        has_features
        and best.score > _BETTER_POSE * pose.score
        and not landmarks.fitting(best.linear, best.offset).all()
    ):
        readings = [*_other_axes_and_sides(landmarks), *_other_order(landmarks, [(best.linear, best.offset)])]
        fitting = [each for each in readings if each.landmarks.fitting(best.linear, best.offset).all()]
        if fitting:
            return [min(fitting, key=lambda each: each.landmarks.misses(best.linear, best.offset).mean()).slip]
    # What the geometry alone shows: they lie beside the tissue, or fit no pose.
    trees = [KDTree(patches.coordinates) for patches in search.patches]

    def gaps(reading: Landmarks) -> np.ndarray:
        return np.concatenate([t.query(p)[0] for t, p in zip(trees, (reading.source, reading.target), strict=True)])

    if (gaps(landmarks) > _OFF_TISSUE).mean() > 0.25:
        readings = [each for each in _other_axes_and_sides(landmarks) if gaps(each.landmarks).max() < _OFF_TISSUE / 2]
        if readings:
            return [min(readings, key=lambda each: gaps(each.landmarks).mean()).slip]
    count, n_dims = landmarks.source.shape
    if n_dims == 2 and 3 <= count <= _MOST_MATCHED and not landmarks.fitting(pose.linear, pose.offset).all():
        readings = list(_other_order(landmarks, _from_the_longest_side(landmarks, search.freedom.mirrorings)))
        if readings and _misfit(closest := min(readings, key=_misfit)) < min(_TIGHT * (count - 2), _LOOSEST):
            return [closest.slip]
    return []


def _other_axes_and_sides(given: Landmarks) -> Iterator[_Reading]:
    for exchanged, *flips in list(product((False, True), repeat=3))[1:]:
        sides = given.as_given[::-1] if exchanged else given.as_given
        points = (side[:, ::-1] if flip else side for side, flip in zip(sides, flips, strict=True))
        swapped = ("neither", "source", "target", "both")[flips[0] + 2 * flips[1]]
        entry = catalogue.LANDMARKS_EXCHANGED_AND_SWAPPED if any(flips) else catalogue.LANDMARKS_EXCHANGED
        entry = entry if exchanged else catalogue.LANDMARKS_SWAPPED
        whose = "both slices" if all(flips) else f"the {swapped}"
        yield _Reading(given.reread(*points), entry(swapped=swapped, whose=whose))


def _other_order(given: Landmarks, poses: list[tuple[np.ndarray, np.ndarray]]) -> Iterator[_Reading]:
    """For each pose, the order of the target's rows that suits it best."""
    from scipy.optimize import linear_sum_assignment

    source, target = given.as_given
    orders = {tuple(linear_sum_assignment(cdist(given.source @ a.T + t, given.target))[1].tolist()) for a, t in poses}
    for order in sorted(orders - {tuple(range(len(source)))}):
        yield _Reading(
            given.reread(source, target[list(order)]), catalogue.LANDMARKS_ORDER(order=order, numbers=np.add(order, 1))
        )


def _from_the_longest_side(given: Landmarks, mirrorings: tuple[bool, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The poses that take the source's two furthest landmarks to any two of the target's."""
    distances = cdist(given.source, given.source)
    ends = given.source[list(np.unravel_index(distances.argmax(), distances.shape))]
    cases = product(permutations(given.target, 2), mirrorings)
    return [fit_pose(ends, np.array(pair), kind="similarity", mirrored=mirrored) for pair, mirrored in cases]


def _misfit(reading: _Reading) -> float:
    each = reading.landmarks
    poses = (fit_pose(each.source, each.target, kind="similarity", mirrored=hand) for hand in (False, True))
    return min(float(each.misses(*pose).max()) for pose in poses)


def is_misreading(doubt: Doubt) -> bool:
    """Whether it names a slip in the form of the landmarks."""
    return doubt.code in ("landmarks_swapped", "landmarks_exchanged", "landmarks_order")
