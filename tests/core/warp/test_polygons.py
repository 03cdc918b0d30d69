import numpy as np
import shapely

from det.core.warp.polygons import warp_polygons


def test_rings_close_although_rounding_differs_from_row_to_row():
    rng = np.random.default_rng(0)
    corners = rng.uniform(0, 100, (25_000, 2))
    squares = shapely.box(*corners.T, *(corners + 1).T)
    moved = warp_polygons(lambda points: 2 * points + rng.normal(0, 1e-12, points.shape), squares)
    np.testing.assert_allclose(shapely.get_coordinates(moved), 2 * shapely.get_coordinates(squares), atol=1e-9)


def test_odd_polygons_keep_their_rows():
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    flat = shapely.Polygon([(0, 0), (1, 1), (2, 2)])
    islands = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(3, 3, 4, 4)])
    moved = warp_polygons(lambda points: 2 * points, np.array([bow_tie, flat, islands, shapely.Polygon(), None]))
    np.testing.assert_array_equal(shapely.area(moved), [8, 0, 8, 0, np.nan])
    assert moved[0].is_valid and moved[1].bounds == (0, 0, 4, 4)
