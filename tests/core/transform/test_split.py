"""A transform in pieces is still one value: it is called, inverted, composed, stored, and moves images and polygons."""

import pickle

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import shapely

import det
from det.core.transform.fields import GaussianField
from det.core.transform.stage import Stage
from det.core.warp.grid import Warp
from det.core.warp.polygons import warp_outlines

LEFT = np.mgrid[10:40:2, 10:70:2].reshape(2, -1).T.astype(float)
RIGHT = np.mgrid[60:90:2, 20:50:2].reshape(2, -1).T.astype(float)
POINTS, LABELS = np.vstack([LEFT, RIGHT]), np.repeat([0, 1], [len(LEFT), len(RIGHT)])
BEND = det.Transform((Stage(np.eye(2), np.array([50.0, 5]), GaussianField(LEFT[:2], np.eye(2), 20.0)),), LEFT)
FLIP = det.Transform((Stage(np.array([[0.0, 1], [1, 0]]), np.array([-10.0, -30])),), RIGHT)
TWO = det.Transform.from_pieces([BEND, FLIP], POINTS, LABELS)
MOVED = np.vstack([BEND(LEFT), FLIP(RIGHT)])
ZOOM = det.Transform.from_matrix([[0, -2, 1], [2, 0, 3], [0, 0, 1]])


def test_each_point_goes_by_its_piece_and_comes_back():
    np.testing.assert_allclose(TWO(POINTS), MOVED)
    np.testing.assert_allclose(TWO.inverse(TWO(POINTS + 0.7)), POINTS + 0.7, atol=1e-5)
    np.testing.assert_allclose(TWO.jacobian(POINTS), np.vstack([BEND.jacobian(LEFT), FLIP.jacobian(RIGHT)]))
    assert TWO.piece_of([[0, 0], [500, 30], [np.nan, 0]]).tolist() == [0, 1, -1]


def test_the_largest_piece_stands_for_the_whole():
    assert TWO.pieces == (BEND, FLIP)
    assert BEND.pieces == (BEND,)
    assert TWO.stages == BEND.stages
    np.testing.assert_array_equal(TWO.matrix, BEND.matrix)
    assert "the largest of 2 pieces" in repr(TWO)


def test_a_point_on_which_no_piece_lands_has_no_inverse():
    with pytest.warns(det.AlignmentWarning, match="No piece of the source lands on 1 of"):
        assert np.isnan(TWO.inverse([[200, -200]])).all()


@pytest.mark.parametrize("chain", [(TWO, ZOOM), (BEND, TWO), (TWO, TWO), (BEND, TWO, ZOOM, TWO)])
def test_composition_is_exact_anywhere_and_survives_a_file(chain, tmp_path):
    expected = points = np.random.default_rng(0).uniform(-50, 150, (500, 2))
    whole, growth = det.Transform.from_matrix(np.eye(3)), 1
    for link in chain:
        whole, expected, growth = whole.then(link), link(expected), growth * link.area_ratio(expected)
    ad.AnnData(uns={"map": whole.to_dict()}).write_h5ad(tmp_path / "a.h5ad")
    stored = ad.read_h5ad(tmp_path / "a.h5ad").uns["map"]
    assert stored["format_version"] == 2
    for copy in (whole, det.Transform.from_dict(stored), pickle.loads(pickle.dumps(whole))):
        np.testing.assert_allclose(copy(points), expected, atol=1e-9)
    np.testing.assert_allclose(whole.area_ratio(points), growth)
    by_piece = [whole.pieces[k](point) for k, point in zip(whole.piece_of(points[:50]), points, strict=False)]
    np.testing.assert_allclose(by_piece, expected[:50], atol=1e-9)


def test_further_coordinates_are_carried_along():
    with_z = np.column_stack([POINTS, 1000.0 * LABELS])
    np.testing.assert_allclose(TWO.padded(3)(with_z), np.column_stack([MOVED, with_z[:, 2]]))
    np.testing.assert_allclose(TWO.padded(3).inverse(TWO.padded(3)(with_z)), with_z, atol=1e-5)
    np.testing.assert_allclose(TWO.padded(3).trimmed(2)(POINTS), MOVED)


@pytest.mark.parametrize(
    "damage", [{"labels": LABELS * 2}, {"sites": POINTS[1:]}, {"pieces": {}}, {"before": ZOOM.padded(3).to_dict()}]
)
def test_a_damaged_one_is_refused(damage):
    with pytest.raises(ValueError, match="damaged"):
        det.Transform.from_dict(TWO.to_dict() | damage)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lazy", [False, True])
def test_an_image_goes_piece_by_piece_with_no_ghost(lazy):
    mask = np.zeros((100, 100), np.uint8)
    mask[10:69, 10:39], mask[20:49, 60:89] = 1, 2
    image = da.from_array(mask, chunks=30) if lazy else mask
    warped = np.asarray(TWO.warp_image(image, (200, 200), output_origin=-50, tile_size=64))
    for value, piece in enumerate(TWO.pieces, 1):
        alone = piece.warp_image(mask == value, (200, 200), output_origin=-50)
        assert alone.sum() > 800
        np.testing.assert_array_equal(warped == value, alone)


def test_a_polygon_is_cut_only_if_it_holds_tissue_of_two_pieces():
    shapes = np.array([shapely.box(62, 22, 66, 26), shapely.box(35, 30, 52, 34), shapely.box(30, 30, 70, 34), None])
    inside, overhanging, spanning, missing = warp_outlines(Warp(TWO, 2), np.eye(3), shapes)
    assert inside.normalize().equals_exact(shapely.box(12, 32, 16, 36).normalize(), 1e-9)
    assert overhanging.geom_type == "Polygon"
    assert overhanging.area == pytest.approx(shapes[1].area, rel=0.1)
    assert len(spanning.geoms) == 2
    assert shapely.contains_xy(spanning, TWO([[32, 32], [68, 32]])).all()
    assert missing is None
