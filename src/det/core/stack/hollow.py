"""Match a hollow organ all round, where a pair's registration has followed one wall.

As the organ narrows or closes, no pose lays both walls on the next section's. One that lays a single wall leaves the
rest of the smaller section over the lumen of the larger, which a cut piece never does.
"""

import numpy as np
from scipy.spatial import ConvexHull

from det.core.geometry.overlap import coverage
from det.core.geometry.points import Points
from det.core.geometry.pose import homogeneous, moved, similarity
from det.core.pair.method import Method
from det.core.transform import Transform
from det.core.verdict.evidence import LEAST_EVIDENCE

from .leftovers import MOST_CELLS, register_again
from .rim import rim_of

_MOST_MATCHED = 0.75  # of one of the sections
_LEAST_OVER_LUMEN = 0.15  # of one of the sections
_LEAST_AGREEMENT = 0.7  # as a share of that of the one wall, which could choose its best place


def follows_one_wall(source: np.ndarray, target: np.ndarray, is_matched: np.ndarray, matches: np.ndarray) -> bool:
    """From even sites of both sections, and the `matches` of those of the source that have one."""
    if min(is_matched.mean(), (coverage(target, matches) > 0.5).mean()) > _MOST_MATCHED:
        return False
    source = moved(similarity(source[is_matched], matches), source)
    over_lumen, beyond = max(_uncovered(source, target), _uncovered(target, source))
    return over_lumen > max(_LEAST_OVER_LUMEN, 2 * beyond)


def all_round(source: Points, target: Points, pose: np.ndarray, agreement: float, method: Method) -> Transform | None:
    """The registration that starts with rim on rim, at the rotation of `pose`, if nearly of this `agreement`."""
    source, target = (side[:: 1 + len(side) // MOST_CELLS] for side in (source, target))
    (centre, radius) = rim_of(moved(pose, source.coordinates))
    (goal, reach) = rim_of(target.coordinates)
    start = Transform.from_matrix(homogeneous(reach / radius * np.eye(2), goal - reach / radius * centre) @ pose)
    try:
        found, details = register_again(
            Points(start(source.coordinates), source.features), target, method, prealigned=True
        )
    except ValueError:  # the two have no tissue in common there
        return None
    is_sound = details.get("evidence", 0) >= LEAST_EVIDENCE and details["agreement"] > _LEAST_AGREEMENT * agreement
    return start.then(found) if is_sound else None


def _uncovered(sites: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """The shares of `sites` that are off the other section: within its convex hull, and beyond it."""
    edges = ConvexHull(other, qhull_options="QJ").equations  # joggled, since sites may lie on one line
    is_within = (sites @ edges[:, :2].T + edges[:, 2] < 0).all(1)
    is_off = coverage(sites, other) < 0.5
    return float((is_off & is_within).mean()), float((is_off & ~is_within).mean())
