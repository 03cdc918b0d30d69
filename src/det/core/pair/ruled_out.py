"""Find a pose that fits far better, but that the user's options forbid.

A fixed scale between other units, the wrong handedness, a start that is not on the target, or landmarks in another
frame all leave some pose to find. It can be well above chance and without a rival, so only a look beyond the options
shows that it is wrong.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from det.core.freedom import Freedom
from det.core.geometry.pose import scale_of
from det.core.landmarks import Landmarks
from det.core.search.pose_search import PoseSearch, likeliest
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.verdict.evidence import LEAST_EVIDENCE, N_COMPARED, chance_of

from .candidate import Candidate, follow

_MOST_DIMS = 3  # the search's memory grows with their fourth power, and prealigned=True is the way around it
_OTHER_UNITS = 1.2  # a smaller factor is the shrinkage that a fixed scale is meant to ignore
_BETTER_POSE = 1.2  # times the score of the allowed pose: the two handednesses of a symmetric organ stay below it
_BETTER_FIT, _NOISE_COST = 1.05, 0.5
_CLEAR_LEAD = 1.2  # over the search's next pose
_LEAST_COVERAGE = 0.5  # of the smaller slice: less is one look-alike patch
_SOME_AGREEMENT = 0.1  # unrelated patterns mostly correlate less
_OFF_TISSUE = 0.3  # in the slice's pooled standard deviations


@dataclass(frozen=True, eq=False)
class RuledOut:
    """A better registration, and which of `"scale"`, `"mirror"`, `"prealigned"` and `"landmarks"` forbid it."""

    transform: Transform
    options: tuple[str, ...]


def ruled_out(
    slices: ReducedPair,
    search: PoseSearch,
    best: Candidate,
    *,
    prealigned: bool,
    landmarks: Landmarks | None,
    rng: np.random.Generator,
) -> RuledOut | None:
    """The registration that clearly beats `best` once the options are lifted, if there is one.

    `search` has the user's freedom, and `landmarks` are in the slices' normalised frames.
    """
    freedom, is_placed = search.freedom, prealigned or landmarks is not None
    if (wider := _beyond(freedom, is_placed)) is None or search.target.shape[1] > _MOST_DIMS:
        return None
    search, (rng,) = replace(search, freedom=wider), rng.spawn(1)
    first, *others = likeliest(search.run(rng), N_COMPARED)
    # A prealigned source has no searched score, and the final map may fit better than the pose that it came from.
    allowed = max(search.score_of(*slices.normalised(best.transform.matrix)), 0 if prealigned else best.pose.score, 0)
    is_forbidden = is_placed or _forbidding(freedom, first.linear / slices.unit_ratio)
    if not is_forbidden or first.score <= _BETTER_POSE * allowed:
        return None
    other = follow(slices, first, wider, None, rng)
    to_beat = (_BETTER_FIT + _NOISE_COST * other.noise) * replace(best, pose=replace(best.pose, score=allowed)).fitness
    if other.fitness <= to_beat:
        return None

    overruled = []
    if best.differs_from(other) or other.differs_from(best):
        overruled += ["prealigned"] * prealigned
        if landmarks is not None and landmarks.fitting(*slices.normalised(other.transform.matrix)).mean() <= 0.5:
            overruled.append("landmarks")
    # Users place a source themselves where the data leave its pose open, so a close call must not overrule them.
    is_close_call = bool(others) and first.score < _CLEAR_LEAD * others[0].score
    is_close_call |= other.details.get("coverage", 0) < _LEAST_COVERAGE
    if "landmarks" in overruled:
        # Across stages the right landmarks can pair unlike cells, and the patterns then agree only a little.
        is_close_call |= best.details["agreement"] > _SOME_AGREEMENT
    if overruled and is_close_call and (landmarks is None or not _are_off_tissue(landmarks, search)):
        return None
    options = (*_forbidding(freedom, other.transform.matrix[:-1, :-1]), *overruled)
    is_sure = options and chance_of(search, [first, *others], rng)(first.score) >= LEAST_EVIDENCE
    return RuledOut(other.transform, options) if is_sure else None


def _beyond(freedom: Freedom, is_placed: bool) -> Freedom | None:
    """The fewest cases to search that hold all the forbidden poses. `None` if there are none."""
    fixed_scale, fixed_mirror = freedom.scalings == (False,), len(freedom.mirrorings) == 1
    if is_placed or (fixed_scale and fixed_mirror):
        return Freedom("nonrigid", "auto" if fixed_scale else freedom.scale, "auto")
    if fixed_mirror:
        return Freedom("nonrigid", freedom.scale, not freedom.mirror)
    return Freedom("nonrigid", True, "auto") if fixed_scale else None


def _are_off_tissue(landmarks: Landmarks, search: PoseSearch) -> bool:
    """Whether most lie beside one of the slices, as those do that were clicked on a smaller image of it."""
    sides = zip((landmarks.source, landmarks.target), search.patches, strict=True)
    return any(np.median(KDTree(patches.coordinates).query(points)[0]) > _OFF_TISSUE for points, patches in sides)


def _forbidding(freedom: Freedom, linear: np.ndarray) -> tuple[str, ...]:
    """The options that forbid this matrix, which is in the user's units."""
    is_resized, is_mirrored = abs(np.log(scale_of(linear))) > np.log(_OTHER_UNITS), np.linalg.det(linear) < 0
    broken = {"scale": is_resized and True not in freedom.scalings, "mirror": is_mirrored not in freedom.mirrorings}
    return tuple(option for option, is_broken in broken.items() if is_broken)
