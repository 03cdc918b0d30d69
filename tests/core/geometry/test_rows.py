import numpy as np
import pytest
from scipy.spatial import KDTree

from det.core.geometry.islands import islands
from det.core.geometry.overlap import overlap
from det.core.geometry.rows import row_spacing


def spacing(points):
    return row_spacing(points, KDTree(points).query)


def in_rows(n_dims, gap, n_points=6000):
    """Random points in the unit cube, moved along the last axis to the middle of their row or plane."""
    points = np.random.default_rng(0).random((n_points, n_dims))
    points[:, -1] = (np.floor(points[:, -1] / gap) + 0.5) * gap
    return points


@pytest.mark.parametrize(("n_dims", "gap"), [(2, 0.05), (2, 0.1), (3, 0.125)])
def test_the_distance_between_rows_is_found_in_any_pose(n_dims, gap):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(n_dims, n_dims)))[0]
    assert gap <= spacing(in_rows(n_dims, gap) @ rotation + 100) < 1.5 * gap


def test_cells_arrays_curves_and_surfaces_lie_in_no_rows():
    rng = np.random.default_rng(0)
    circle, sphere = (
        each / np.linalg.norm(each, axis=1)[:, None] for each in map(rng.standard_normal, [(3000, 2), (3000, 3)])
    )
    array = np.mgrid[:50, :50].reshape(2, -1).T.astype(float)
    shapes = [rng.random((3000, 2)), rng.random((3000, 3)), array, circle, sphere, rng.random((5, 2))]
    assert [spacing(points) for points in shapes] == [0] * len(shapes)


def test_rows_are_one_tissue_and_two_scans_are_two():
    scan = in_rows(2, 0.1, 1200)
    assert islands(scan).max() == 0
    both = islands(np.vstack([scan, scan + np.array([1.5, 0])]))
    assert np.ptp(both[: len(scan)]) == np.ptp(both[len(scan) :]) == 0 and both[0] != both[-1]


def test_cells_between_rows_overlap_them_and_cells_beyond_do_not():
    cells = np.random.default_rng(1).random((8000, 2)) * [1, 2]
    on_rows = overlap(cells, in_rows(2, 0.1))[0]
    assert on_rows[cells[:, 1] < 1].mean() > 0.99
    assert on_rows[cells[:, 1] > 1.2].max() == 0
