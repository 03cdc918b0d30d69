import numpy as np
import pytest

from det.core.geometry.pose import closest_rotation, plane_rotation
from det.core.search.pose_search import DISTINCT, distinct_poses
from det.core.similarity.pose_draws import Draws


@pytest.mark.parametrize("n_dims", [2, 3])
@pytest.mark.parametrize("reflected", [False, True])
@pytest.mark.parametrize("scale", [None, 2.0])
def test_true_matches_give_the_true_pose_and_every_draw_has_the_handedness(n_dims, reflected, scale):
    rng = np.random.default_rng(0)
    source, shift = rng.normal(size=(300, n_dims)), rng.normal(size=n_dims)
    matrix = 2 * closest_rotation(rng.normal(size=(n_dims, n_dims)), reflected)
    matches = [np.column_stack([np.arange(300)] * 2)]
    linear, offset = Draws.from_matches(source, source @ matrix.T + shift, matches, scale, rng).poses(
        reflected=reflected
    )
    assert ((np.linalg.det(linear) < 0) == reflected).all()
    misses = np.abs(linear - matrix).max((1, 2)) + np.abs(offset - shift).max(1)
    assert (misses < 1e-3).mean() > 0.8


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_poses_are_distinct_by_how_far_they_move_the_smaller_slice(scale):
    step = np.sqrt(2) * DISTINCT  # its RMS radius is √2
    turns, shifts = np.array([(0, 0), (0, 0.9), (0, 1.1), (0.9, 0), (1.1, 0), (0, 0)]).T
    linear = scale * np.array([plane_rotation(turn * DISTINCT) for turn in turns])
    offset = min(scale, 1) * step * np.outer(shifts, [1, 0])
    assert distinct_poses(linear, offset, 6) == [0, 2, 4]
    assert distinct_poses(linear, offset, 2) == [0, 2]
