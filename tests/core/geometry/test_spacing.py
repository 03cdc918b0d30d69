from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from det.core.atlas.picture import commonest_label
from det.core.geometry.footprint import Footprint
from det.core.geometry.islands import islands
from det.core.geometry.neighbours import Neighbours
from det.core.geometry.overlap import overlap
from det.core.geometry.spacing import Spacing
from det.core.pair.uncertainty import widened_by_tear
from det.core.transform import Transform


def spacing(points):
    return Spacing.from_tree(KDTree(points), 4).rows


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


@pytest.mark.parametrize("tree", [KDTree, Neighbours])
def test_a_lattice_has_its_pitch_and_the_distance_between_its_rows(tree):
    lattice = np.mgrid[:200, :30].reshape(2, -1).T * [1.0, 10.0]
    found = Spacing.from_tree(tree(lattice), 2)
    assert found.neighbours == 1
    assert 10 <= found.rows == found.widest < 15
    assert Spacing.from_tree(tree(lattice), 2, may_have_rows=False).widest == 1
    assert Spacing.from_tree(tree(lattice[:1]), 2).widest == 0


@pytest.mark.parametrize(("n_dims", "gap"), [(2, 0.1), (3, 0.125)])
def test_a_footprint_has_no_glass_between_rows_and_ends_beyond_them(n_dims, gap):
    scan, inside = in_rows(n_dims, gap), np.random.default_rng(1).random((2000, n_dims))
    footprint = Footprint.from_points(scan, 4)
    assert footprint.covers(inside).all()
    assert not footprint.distance(inside).any()
    beyond = inside + 1.2 * np.eye(n_dims)[-1]
    assert not footprint.covers(beyond).any()
    assert footprint.distance(beyond).min() > 0
    assert Footprint.from_points(scan, 4, may_have_rows=False).covers(inside).mean() < 0.7


def test_the_regions_of_a_line_scan_are_drawn_between_its_rows():
    scan, inside = in_rows(2, 0.1), np.random.default_rng(1).random((2000, 2))
    labels = commonest_label(scan, (scan[:, 0] > 0.5).astype(int))(inside)
    assert (labels == (inside[:, 0] > 0.5)).mean() > 0.98


def test_a_loose_piece_in_rows_widens_the_uncertainty_between_them():
    inside = np.random.default_rng(1).random((500, 2))
    points, best = np.vstack([inside, inside + 3]), Transform.from_matrix(np.eye(3))
    piece = replace(Transform.from_matrix([[1, 0, 0.5], [0, 1, 0], [0, 0, 1]]), support=in_rows(2, 0.1))
    radii = widened_by_tear(np.zeros(len(points)), points, best, piece)
    np.testing.assert_allclose(radii, np.repeat([0.5, 0], len(inside)))
