"""The source as one piece: search for its pose, follow the best few that the hints allow, and judge the winner."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from det.core.algorithm.solver import OUT_OF_REACH, OutOfReachError
from det.core.hints import Hints
from det.core.runtime.parallel import in_background
from det.core.search.allowed import allowed_poses, within
from det.core.search.pose_search import Pose, PoseSearch, likeliest
from det.core.search.reduced_pair import ReducedPair
from det.core.verdict.doubt import Doubt
from det.core.verdict.entry import roughly
from det.core.verdict.evidence import Chance, chance_of
from det.core.verdict.landmarks import sifted
from det.core.verdict.misread import misreading
from det.core.verdict.signs import Signs
from det.core.verdict.verdict import Verdict

from .candidate import Candidate
from .judge import Judge
from .ranking import Ranking

_MOST_DIMS = 3  # the search's memory grows with their fourth power, so beyond that it keeps to the hints


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """A registration with one smooth map. `details` are its diagnostics, but for the signs and the verdict."""

    best: Candidate
    search: PoseSearch
    details: dict[str, Any]
    signs: Signs
    verdict: Verdict


def fit_whole(
    slices: ReducedPair,
    hints: Hints,
    rng: np.random.Generator,
    *,
    is_judged: bool = True,
    advance: Callable[[], Any] = lambda: None,
) -> SmoothFit:
    """The `hints` have their landmarks in the slices' normalised frames.

    A result that `is_judged` is held against a search that knows no hints. So chance is the same with and without
    them, and a better pose that they forbid shows.
    """
    is_lifted = is_judged and slices.has_features and slices.n_dims <= _MOST_DIMS
    search = PoseSearch.from_slices(slices, hints.freedom.lifted() if is_lifted else hints.freedom, rng)
    found = search.run(rng) if is_lifted or not hints.prealigned else []
    poses = allowed_poses(slices, search, found, hints)
    kept, of_landmarks = _with_sound_landmarks(slices, search, found, poses[0], hints)
    free = likeliest(found)
    chance: Callable[[], Chance] | None = None
    if free and slices.has_features:
        # The null is nearly all compiled code, so it fills the time that other threads would idle through.
        chance = in_background(partial(chance_of, search, free, rng.spawn(1)[0]), priority=2)
    advance()

    try:
        ranking = Ranking.from_poses(slices, search, poses, kept, rng)
        best = ranking.taken(rng)
    except OutOfReachError:  # its advice is for the user's own levels
        raise ValueError(" ".join([_out_of_reach(slices, hints), *map(str, of_landmarks)])) from None
    advance()

    details, signs, verdict = Judge(slices, search, free, chance, hints, rng).judged(ranking, best, of_landmarks)
    return SmoothFit(best, replace(search, freedom=hints.freedom), details, signs, verdict)


def _with_sound_landmarks(
    slices: ReducedPair, search: PoseSearch, found: list[Pose], pose: Pose, hints: Hints
) -> tuple[Hints, list[Doubt]]:
    """Without the landmarks that disagree with the rest, and the doubt that names those or a slip in their form."""
    if hints.landmarks is None:
        return hints, []
    kept, doubts = sifted(hints.landmarks, pose.linear, pose.offset)
    if not hints.prealigned:
        allowed = replace(search, freedom=hints.freedom)
        found = within(found, hints.freedom)
        doubts = misreading(allowed, found, hints.landmarks, pose, has_features=slices.has_features) or doubts
    return replace(hints, landmarks=kept), doubts


def _out_of_reach(slices: ReducedPair, hints: Hints) -> str:
    """The error for landmarks, a start or a fixed scale that leave the slices nothing to share."""
    if hints.landmarks is not None and not hints.prealigned:
        return (
            f"{OUT_OF_REACH} in the pose that the landmarks give. Pass them in each slice's own coordinates, not in an "
            "image's pixels, with x first; and let the scale change if the slices' units differ."
        )
    cause = f"{OUT_OF_REACH}: the source is {roughly(slices.unit_ratio)} times the target's size"
    if not hints.prealigned:
        return f"{cause}. Bring both into one unit, or pass scale=True with a model other than 'rigid'."
    distance = roughly(np.linalg.norm(slices.source_frame.centre - slices.target_frame.centre))
    return f"{cause}, and their centres are {distance} apart. Bring both into one frame, or drop prealigned=True."
