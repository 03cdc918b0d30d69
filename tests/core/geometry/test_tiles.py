import numpy as np
import pytest

from det.core.geometry.tiles import boxes, gather, nested_boxes, spatial_order
from det.core.runtime.simd import LANES


@pytest.mark.parametrize("n_dims", [1, 2, 3])
@pytest.mark.parametrize("count", [1, LANES, LANES + 1, 3 * LANES, 1001])
def test_tiles_do_not_overlap_whatever_the_order_of_rows(count, n_dims):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(count, n_dims)).astype(np.float32)
    order, shuffled = spatial_order(points), rng.permutation(points)
    assert sorted(order) == list(range(count))
    np.testing.assert_array_equal(points[order], shuffled[spatial_order(shuffled)])
    low, high = boxes(points[order], LANES).swapaxes(0, 1)
    np.testing.assert_array_equal(((low[:, None] <= high) & (low <= high[:, None])).all(2), np.eye(len(low)))


@pytest.mark.parametrize("count", [1, 255, 256, 257, 3000])
@pytest.mark.parametrize("reach", [0.05, 0.5, 20.0])
def test_gather_finds_exactly_the_points_within_reach(count, reach):
    points = np.random.default_rng(0).normal(size=(count, 2)).astype(np.float32)
    points, box = points[spatial_order(points)], np.array([[0, -0.3], [0.4, 0.1]], np.float32)
    found = np.empty(count + 1, np.intp)
    found = found[: gather(box, reach, points, nested_boxes(points), found)]
    np.testing.assert_array_equal(found, np.flatnonzero(np.linalg.norm(points - points.clip(*box), axis=1) <= reach))
