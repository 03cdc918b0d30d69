"""The inverse of a transform is a map that moves images and composes."""

import pickle

import dask.array
import numpy as np
import pytest
from warps import bent, folded, similarity

import det

POINTS = np.random.default_rng(0).uniform(20, 100, (200, 2))
SHAPE = (120, 130)
PIXELS = np.indices(SHAPE)[::-1].reshape(2, -1).T.astype(float)
RAMP = np.indices((200, 200))[::-1].transpose(1, 2, 0) - 40.0  # with origin=-40, each pixel holds its own x and y


def in_pieces():
    sides = [bent(50, (40, 60), shift=(-8, 3)), similarity(10, shift=(15, 0), centre=(90, 60))]
    return det.Transform.from_pieces(sides, [[40, 60], [91, 60]], [0, 1])


KINDS = {"linear": similarity(20, 1.1, (4, 2), (60, 60)), "bent": bent(50, (60, 60), angle=10), "pieces": in_pieces()}
kinds = pytest.mark.parametrize("warp", KINDS.values(), ids=KINDS)


def sources_of_pixels(chain, ramp=RAMP):
    moved = chain.warp_image(ramp, SHAPE, origin=-40, output_origin=0, fill_value=np.nan, tile_size=50)
    return np.asarray(moved).reshape(-1, 2)


@kinds
def test_it_is_called_as_a_method_and_is_a_value(warp):
    moved = warp(POINTS)
    out = np.empty_like(moved)
    assert warp.inverse(points=moved, quiet=True, out=out) is out
    np.testing.assert_allclose(out, POINTS, atol=1e-3)
    np.testing.assert_array_equal(det.Transform.inverse(warp, moved), out)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(warp.inverse))(moved), out)
    np.testing.assert_array_equal(warp.inverse.inverse(POINTS), moved)
    np.testing.assert_allclose(warp.inverse.matrix @ warp.matrix, np.eye(3), atol=1e-9)


@kinds
@pytest.mark.parametrize("ramp", [RAMP, dask.array.from_array(RAMP, 64)], ids=["numpy", "dask"])
def test_each_pixel_shows_the_place_that_the_transform_takes_it_to(warp, ramp):
    np.testing.assert_allclose(sources_of_pixels(warp.inverse, ramp), warp(PIXELS), atol=0.05)


@kinds
@pytest.mark.parametrize("other", KINDS.values(), ids=KINDS)
def test_it_composes_on_either_side(warp, other):
    back = warp.inverse(POINTS, quiet=True)
    is_known = np.isfinite(back[:, 0])
    np.testing.assert_allclose(warp.inverse.then(other)(POINTS[is_known]), other(back[is_known]), atol=1e-6)
    chain = other.then(warp.inverse)
    assert isinstance(chain, det.Transform) == warp.is_linear
    expected = other.inverse(warp(PIXELS), quiet=True)
    np.testing.assert_allclose(chain.inverse(PIXELS, quiet=True), expected, atol=1e-3)
    found = sources_of_pixels(chain)
    assert np.isclose(found, expected, atol=0.05, equal_nan=True).mean() > 0.99


def test_a_flat_z_is_carried_along_and_a_volume_is_projected():
    warp = KINDS["bent"]
    np.testing.assert_array_equal(
        warp.padded(3).inverse.warp_image(RAMP[..., 0]), warp.inverse.warp_image(RAMP[..., 0])
    )
    lift = det.Transform.from_matrix([[1, 0, 5], [0, 0, 7], [0, 2, 0], [0, 0, 1]])
    np.testing.assert_allclose(lift.inverse.then(warp)(lift(POINTS)), warp(POINTS))
    with pytest.raises(ValueError, match="lays a section in a volume"):
        lift.inverse.warp_image(np.zeros((9, 9, 9)))


def test_what_has_no_inverse_is_named():
    flat = det.Transform.from_matrix(np.diag([1, 0, 1]))
    warp = KINDS["bent"]
    for use in (
        flat.inverse,
        flat.inverse.warp_image,
        lambda _: flat.inverse.then(warp),
        lambda _: warp.then(flat.inverse),
    ):
        with pytest.raises(ValueError, match="has no inverse"):
            use(POINTS)
    with pytest.warns(det.AlignmentWarning, match="folds"):
        folded(50, (60, 60)).inverse.then(warp)([[60.0, 60.0]])
    with pytest.raises(TypeError, match="then takes a Transform"):
        warp.inverse.then(np.eye(3))
    with pytest.raises(ValueError, match="2-D transform cannot be followed by a 3-D"):
        warp.then(warp.padded(3).inverse)
