import numpy as np
import pytest
from scipy.spatial import KDTree

from det.core.geometry.neighbours import MANY_POINTS, Neighbours, smallest

LAYOUTS = {
    "line": lambda rng: rng.random((900, 1)),
    "far from the origin": lambda rng: rng.random((2000, 2)) + 1e8,
    "volume": lambda rng: rng.normal(size=(2000, 3)),
    "lattice": lambda _: np.indices((40, 40)).reshape(2, -1).T.astype(float),
    "a pile": lambda rng: np.vstack([np.zeros((1500, 2)), rng.random((500, 2))]),
    "every scale": lambda rng: rng.lognormal(0, 6, (2000, 2)),
    "three points": lambda rng: rng.random((3, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("count", [1, 4, 65, 256, 300])
@pytest.mark.parametrize("within", [np.inf, 0.11])
def test_the_kernels_find_what_scipy_does(layout, count, within):
    rng = np.random.default_rng(0)
    points = LAYOUTS[layout](rng)
    cells = Neighbours(points, n_queries=MANY_POINTS)
    queries = np.vstack([points[cells.order[::9]], points[::17] + rng.normal(size=points[::17].shape)])
    distances, rows = cells.query(queries, count, within=within)
    wanted = KDTree(points).query(queries, range(1, min(count, len(points)) + 1), distance_upper_bound=within)[0]
    np.testing.assert_allclose(distances, wanted, rtol=1e-9)
    found = np.isfinite(distances)
    gaps = np.linalg.norm(points[rows[found]] - queries[found.nonzero()[0]], axis=1)
    np.testing.assert_allclose(gaps, distances[found])
    assert all(len(set(own[mask])) == mask.sum() for own, mask in zip(rows, found, strict=True))


@pytest.mark.parametrize("width", [20, 384, 1001])
@pytest.mark.parametrize("values", ["spread", "tied", "one huge"])
def test_the_smallest_of_each_row(width, values):
    table = np.random.default_rng(0).normal(size=(50, width)).astype(np.float32)
    table = np.sign(table) if values == "tied" else table
    table[:, 3] = 1e36 if values == "one huge" else table[:, 3]
    np.testing.assert_array_equal(np.take_along_axis(table, smallest(table, 15), 1), np.sort(table)[:, :15])
