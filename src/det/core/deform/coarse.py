"""Algorithm 1 on patches: it finds the deformation from afar, where local slopes know nothing."""

import numpy as np
from scipy.spatial import KDTree

from det.core.algorithm.level_fit import LevelFit
from det.core.algorithm.solver import solve
from det.core.geometry.points import Frame, Points
from det.core.level import Level
from det.core.transform.stage import Stage

from .posed_pair import PosedPair

_FINER = 0.7  # than the pair's patches
_MARGIN = 1.2  # in patches. More pulls a cut edge inwards; less holds the slices to the error of the pose.


def match_patches(pair: PosedPair, rng: np.random.Generator) -> tuple[Stage, LevelFit]:
    """Register patches of one size, cut to the overlap so that neither slice is pulled over what the other lacks."""
    side = max(_FINER * pair.side, 1.2 * pair.resolution)
    y = pair.source.patches(side).centres
    x = pair.target.patches(side).centres
    y, x = _near(y, x, _MARGIN * side), _near(x, y, _MARGIN * side)
    bandwidth = max(side / 2, pair.resolution)
    pair = pair.on_one_basis(lambda points: points, bandwidth)
    f_y = pair.source.smoothed(y, bandwidth)
    f_x = pair.target.smoothed(x, bandwidth)
    f_y = Frame.from_rows(f_y if pair.similarity.batch_effect else f_x)(f_y)
    f_x = Frame.from_rows(f_x)(f_x)
    level = Level(
        linear="rigid",  # a free scale would shrink the source into the target's dense parts
        stiffness=300,
        smoothness=1.5,
        feature_weight=6,
        outlier_rate=0.01,
        min_sigma=side / 2,
        n_samples=None,
        sampling="pooled",
        rank=40,
        max_iter=100,
        tol=2e-3 * side,
    )
    return solve(Points(y, f_y), Points(x, f_x), level, rng, sigma=1.5 * side, min_iter=10)


def _near(points: np.ndarray, others: np.ndarray, reach: float) -> np.ndarray:
    """The points within reach of the others, or at least the few nearest."""
    distances = KDTree(others).query(points)[0]
    return points[distances <= max(reach, np.sort(distances)[:8].max())]
