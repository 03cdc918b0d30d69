"""A transform from a section's plane into a volume."""

import pickle

import numpy as np
import pytest

import det
from det.core.transform.fields import GaussianField
from det.core.transform.stage import Stage

POINTS = np.random.default_rng(0).uniform(-1, 1, (200, 2))
PLANE = np.array([[1.2, 0, 5], [1.6, 0, -3], [0, 2, 7], [0, 0, 1]])
BEND = det.Transform((Stage(np.eye(2), np.zeros(2), GaussianField(np.eye(2), 0.2 * np.eye(2), 1.0)),), POINTS)
LIFT = BEND.then(det.Transform.from_matrix(PLANE))


def test_it_bends_in_the_plane_and_then_lifts():
    np.testing.assert_allclose(LIFT(POINTS), BEND(POINTS) @ PLANE[:3, :2].T + PLANE[:3, 2])
    np.testing.assert_allclose(LIFT.matrix, PLANE @ BEND.matrix, atol=1e-12)
    np.testing.assert_allclose(LIFT.jacobian(POINTS), PLANE[:3, :2] @ BEND.jacobian(POINTS))
    np.testing.assert_allclose(LIFT.area_ratio(POINTS), 4 * BEND.area_ratio(POINTS))
    assert repr(det.Transform.from_matrix(PLANE)) == "Transform(2-D to 3-D, scale 2, linear)"


def test_the_inverse_projects_onto_the_section():
    beside = LIFT(POINTS) + 3 * np.cross(*PLANE[:3, :2].T)
    beside[0] = np.nan
    np.testing.assert_allclose(LIFT.inverse(beside), np.vstack([[np.nan] * 2, POINTS[1:]]), atol=1e-6)


def test_a_map_of_the_volume_can_follow():
    np.testing.assert_allclose(LIFT.then(det.Transform.from_matrix(np.diag([2, 2, 2, 1])))(POINTS), 2 * LIFT(POINTS))
    with pytest.raises(ValueError, match="3-D transform cannot be followed by a 2-D"):
        LIFT.then(BEND)
    with pytest.raises(ValueError, match="lays a section in a volume"):
        LIFT.warp_image(np.zeros((4, 4)))


def test_only_it_needs_format_2():
    assert (BEND.to_dict()["format_version"], LIFT.to_dict()["format_version"]) == (1, 2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(LIFT))(POINTS), LIFT(POINTS))
    with pytest.raises(ValueError, match="damaged"):
        det.Transform.from_dict(LIFT.to_dict() | {"format_version": 1})
