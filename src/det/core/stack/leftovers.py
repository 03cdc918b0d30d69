"""Match the tissue that a pair's registration left over on both sections.

Where a hollow organ narrows, or two lobes part, a registration can settle for one side and leave out the other.
A stack of such pairs would follow that side, and drift further with every section.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from det.core.freedom import Freedom
from det.core.geometry.overlap import coverage, overlap
from det.core.geometry.points import Points, radius_of, rms_distance
from det.core.geometry.pose import describe
from det.core.hints import Hints
from det.core.pair.method import Method
from det.core.pair.whole import fit_whole
from det.core.runtime.checks import as_generator
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.verdict.evidence import LEAST_EVIDENCE

LEAST_LEFT_OVER = 0.15  # of each section
_LEAST_CELLS = 30
MOST_CELLS = 20_000
# In radii of the larger section. Cut pieces leave tissue over too, but on opposite sides, about a radius apart or more.
_MOST_GAP = 0.6
_MOST_MOVE = 0.7
_MOST_ROTATION = 20.0  # degrees


@dataclass(frozen=True, eq=False)
class Leftovers:
    """The cells of two registered sections that the other does not cover, in the target's frame."""

    source: Points
    target: Points
    radius: float

    @classmethod
    def from_pair(cls, source: Points, target: Points, transform: Transform) -> "Leftovers | None":
        """`None` unless both sections have many such cells, near to each other's."""
        source, target = (side[:: 1 + len(side) // MOST_CELLS] for side in (source, target))
        sides = Points(transform(source.coordinates), source.features), target
        left = [share < 0.5 for share in overlap(sides[0].coordinates, target.coordinates)]
        if any(rows.sum() < max(LEAST_LEFT_OVER * len(rows), _LEAST_CELLS) for rows in left):
            return None
        radius = max(radius_of(side.coordinates) for side in sides)
        found = cls(sides[0][left[0]], target[left[1]], radius)
        ends = found.source.coordinates, found.target.coordinates
        gap = max(np.median(KDTree(a).query(b[:: 1 + len(b) // 500])[0]) for a, b in (ends, ends[::-1]))
        has_extent = all(np.ptp(points, axis=0).any() for points in ends)
        return found if has_extent and gap < _MOST_GAP * radius else None

    def match(self, places: np.ndarray, method: Method) -> tuple[np.ndarray, np.ndarray]:
        """Where these `places` of the source's leftovers lie on the target's, and which of them do.

        None does unless a search of all poses finds a credible one close by.
        """
        transform, details = register_again(self.source, self.target, method, prealigned=False)
        matches = transform(places)
        found = coverage(matches, self.target.coordinates) > 0.5
        is_close = found.any() and rms_distance(matches[found], places[found]) < _MOST_MOVE * self.radius
        is_upright = abs(describe(transform.matrix[:-1, :-1])["rotation"]) < _MOST_ROTATION
        return matches, found & (is_close and is_upright and details.get("evidence", 0) >= LEAST_EVIDENCE)


def register_again(
    source: Points, target: Points, method: Method, *, prealigned: bool
) -> tuple[Transform, dict[str, Any]]:
    """The transform and diagnostics for cells of a pair with this `method`, in the target's frame."""
    # The pair has settled the units and the handedness, so its options for the pose do not apply.
    hints = Hints(Freedom("nonrigid", scale="auto" if prealigned else False, mirror=False), prealigned)
    rng = as_generator(method.rng)
    fit = fit_whole(ReducedPair.from_points(source, target, method.similarity, rng), hints, rng, is_judged=False)
    return fit.best.transform, fit.details
