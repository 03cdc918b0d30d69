"""Each section's rotation and mirroring on its face: the best path through all of them along the stack.

The path may twist a little at every join, and jump at a doubtful one. It is found by Viterbi's algorithm.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from det.core.geometry.pose import homogeneous, plane_rotation, reflection

from .joins import Joins
from .loss import N_AT_THE_RIM, N_INSIDE, costs_of, weights_of
from .shapes import ANGLES, HEADINGS, N_HEADINGS, Face, Rim, centre_of, reach_of

ROTATIONS = np.array([plane_rotation(angle) @ hand for hand in (np.eye(2), reflection(2)) for angle in ANGLES])
_IS_MIRRORED = np.arange(len(ROTATIONS)) >= N_HEADINGS
# These three compare every rotation with every other.
_IS_FLIP = _IS_MIRRORED[:, None] != _IS_MIRRORED
_APART = np.abs(np.angle(np.exp(1j * (np.tile(ANGLES, 2)[:, None] - np.tile(ANGLES, 2)))))
_IS_OTHER = _IS_FLIP | (np.radians(40) < _APART)

_USUAL_GROWTH = 0.05
_LEAST_TWIST = 0.03
_LENIENCIES = (4, 2, 1, 1)
_JUMP, _FLIP = 3.0, 6.0  # their costs
MOST_REGRET = 10.0  # that one face can have, lest a false one rotate all the sections
_CLEAR, _CLEAR_SHARE = 3.0, 0.25  # by which another path must cost more, and as a share of the best one's cost


@dataclass(frozen=True, eq=False)
class Trials:
    """A section alone on its face in each of `ROTATIONS`, shifted and slightly resized to fit.

    Attributes
    ----------
    costs
        How badly it fits.
    centre, places
        Its own centre, and where that then lies.
    """

    costs: np.ndarray
    centre: np.ndarray
    places: np.ndarray

    @classmethod
    def from_outlines(cls, rim: Rim, face: Face) -> "Trials":
        """Both have about the same size."""
        centre = centre_of(rim.reach)
        reach = reach_of((rim.corners - centre) @ ROTATIONS.mT) + rim.margin
        design = np.dstack([np.broadcast_to(HEADINGS, (*reach.shape, 2)), reach]) / face.tolerance
        wanted = (face.reach - reach) / face.tolerance
        fits = np.tile([*centre_of(face.reach), 0], (len(ROTATIONS), 1))  # two shifts and a growth
        for leniency in _LENIENCIES:
            misses = np.vecdot(design, fits[:, None]) - wanted
            weighted = design.mT * (N_AT_THE_RIM * face.shares * weights_of(misses / leniency))[:, None]
            system = weighted @ design + np.diag([1e-6, 1e-6, _USUAL_GROWTH**-2])
            fits = np.linalg.solve(system, weighted @ wanted[..., None])[..., 0]
        sites = (rim.sites - centre) @ ROTATIONS.mT * (1 + fits[:, 2, None, None]) + fits[:, None, :2]
        outside = np.linalg.norm(face.way_in(sites.reshape(-1, 2)), axis=1).reshape(len(ROTATIONS), -1) / face.tolerance
        costs = N_AT_THE_RIM * costs_of(np.vecdot(design, fits[:, None]) - wanted) @ face.shares
        costs += N_INSIDE * costs_of(outside).mean(1) + (fits[:, 2] / _USUAL_GROWTH) ** 2 / 2
        return cls(costs, centre, fits[:, :2])

    def pose(self, rotation: int) -> np.ndarray:
        """The homogeneous matrix that lays it there in one of the rotations, at its own size."""
        return homogeneous(ROTATIONS[rotation], self.places[rotation] - ROTATIONS[rotation] @ self.centre)

    def best_near(self, rotation: int) -> int:
        """The best rotation, if leaving this one costs a jump."""
        return int((self.costs + _JUMP * _IS_OTHER[rotation]).argmin())


@dataclass(frozen=True, eq=False)
class Path:
    """Each section's place in `ROTATIONS`, at which joins that jumps, and whether no other path fits about as well."""

    rotations: np.ndarray
    jumps: np.ndarray
    is_clear: bool


def best_path(trials: Mapping[int, Trials], joins: Joins, *, may_flip: bool) -> Path:
    """From the trials of the sections that have a face. Of paths that fit alike, the least rotated is taken."""

    def steps(join: int) -> np.ndarray:
        twisting = np.where(_IS_FLIP, np.inf, (_APART / np.hypot(joins.slack[join], _LEAST_TWIST)) ** 2 / 2)
        jumping = np.where(_IS_FLIP, _FLIP if may_flip else np.inf, _JUMP)
        return np.minimum(twisting, jumping) if joins.is_doubtful[join] else twisting

    n_joins = len(joins.gaps)
    costs, before, after = np.zeros((3, n_joins + 1, len(ROTATIONS)))
    for k, own in trials.items():
        costs[k] = np.minimum(own.costs, own.costs.min() + MOST_REGRET)
    for k in range(n_joins):
        before[k + 1] = (before[k] + costs[k] + steps(k)).min(1)
        after[-k - 2] = (after[-k - 1] + costs[-k - 1] + steps(-k - 1)).min(1)

    # A small end may fit in several rotations. The whole stack is in doubt only if even its surest section does.
    totals = before + costs + after
    surest = int(np.argmax([total[_IS_OTHER[total.argmin()]].min() - total.min() for total in totals]))
    total = totals[surest]
    rotations = np.zeros(n_joins + 1, int)
    is_close = total - total.min() < max(_CLEAR, _CLEAR_SHARE * total.min())
    is_clear = not is_close[_IS_OTHER[total.argmin()]].any()
    rotations[surest] = (
        total if is_clear else np.where(is_close, _APART[0] + 2 * np.pi * _IS_MIRRORED, np.inf)
    ).argmin()
    for k in range(surest + 1, n_joins + 1):
        rotations[k] = (steps(k - 1)[rotations[k - 1]] + costs[k] + after[k]).argmin()
    for k in range(surest - 1, -1, -1):
        rotations[k] = (steps(k)[rotations[k + 1]] + costs[k] + before[k]).argmin()
    is_costly = np.array([steps(k)[rotations[k], rotations[k + 1]] >= _JUMP for k in range(n_joins)])
    return Path(rotations, is_costly & joins.is_doubtful, is_clear)
