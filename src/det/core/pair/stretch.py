"""Let an affine pose stretch along one direction, if that fits far better.

The search knows only similarities. Where a slice is much compressed, or its axes have different units, the best of
them fits a band of the tissue, and the rest is too far off for the later steps to find. Only `model="affine"` asks for
this: a cut or torn slice can gain from a false stretch, which would cost the default more than it gains.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.pose import scale_of
from det.core.search.climb import climb, random_rounds
from det.core.search.pose_search import Pose, PoseSearch
from det.core.search.reduced_pair import ReducedPair
from det.core.similarity.pose_draws import SCALE_RANGE

from .candidate import Candidate, follow

_COST = 1.2  # two more freedoms raise any pose's score by some per cent
_LEAST_STRETCH = 1.5  # the field follows less by itself, and layered tissue can gain as much just by covering more
_FIRST_STRETCH = 1.4
_N_DIRECTIONS = 6
_N_FINALISTS = 2


def or_stretched(
    plain: Candidate, slices: ReducedPair, search: PoseSearch, freedom: Freedom, rng: np.random.Generator
) -> Candidate:
    """The registration from its pose once stretched, if that agrees better in detail; else the `plain` one."""
    if (pose := _stretched(search, plain.pose)) is None:
        return plain
    other = follow(slices, pose, freedom, None, rng)
    return replace(other, start=plain.start) if other.score > plain.score else plain


def _stretched(search: PoseSearch, pose: Pose) -> Pose | None:
    """The best affine pose near this one in the plane, with its score less its cost, if it is worth following."""
    linear, offset = search.to_axes(pose.linear, pose.offset)
    starts = _starts()
    (first, second) = _moves()
    centre = offset * (scale_of(linear) < 1)  # of the smaller slice
    linears, offsets, scores = climb(
        search.score, starts @ linear, starts @ (offset - centre) + centre, first, SCALE_RANGE
    )
    kept = np.argsort(-scores, kind="stable")[:_N_FINALISTS]
    linears, offsets, scores = climb(search.score, linears[kept], offsets[kept], second, SCALE_RANGE)
    best = scores.argmax()
    if not 0 < pose.score < scores[best] / _COST or np.linalg.cond(linears[best]) < _LEAST_STRETCH:
        return None
    linear, offset = search.from_axes(linears[best], offsets[best])
    return replace(pose, linear=linear, offset=offset, score=float(scores[best]) / _COST)


@cache
def _starts() -> np.ndarray:
    """No stretch, and one along each of a few directions. None changes an area."""
    angles = np.linspace(0, np.pi, _N_DIRECTIONS, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    along = directions[:, :, None] * directions[:, None]
    return np.concatenate([np.eye(2)[None], _FIRST_STRETCH**0.5 * along + _FIRST_STRETCH**-0.5 * (np.eye(2) - along)])


@cache
def _moves() -> tuple[np.ndarray, np.ndarray]:
    """The search's moves at half their size, with shears: for two climbs. They are the same for every pair."""
    rng = np.random.default_rng(0)
    moves = np.concatenate([random_rounds(2, 0.2, rng, scaled=True) for _ in range(3)], axis=1)
    moves = (moves + np.eye(2, 3)) / 2
    straight, oblique = np.geomspace(0.08, 0.012, len(moves))[:, None] * rng.normal(size=(2, *moves.shape[:2]))
    moves[..., :2] += np.array([[straight, oblique], [oblique, -straight]]).transpose(2, 3, 0, 1)
    return moves, rng.permutation(moves)
