"""The basis of all warps, against the plain formulas."""

import numpy as np
import pytest

from det.core.deform.basis import WarpBasis
from det.core.transform.fields import gaussian_kernel
from det.core.transform.stage import Stage


@pytest.fixture(params=[2, 3])
def points(request):
    return np.random.default_rng(0).uniform(-1, 1, (150, request.param))


def prior_at(points):
    return WarpBasis.from_prior(points, 0.8, len(points), 1e-8)


def test_the_estimator_is_a_gaussian_processs_posterior_mean(points):
    basis, kernel, values = prior_at(points), gaussian_kernel(points, points, 0.8), np.sin(3 * points)
    expected = kernel @ np.linalg.solve(kernel + 0.1 * np.eye(len(points)), values)
    np.testing.assert_allclose(basis(points) @ basis.estimator(points, 0.1) @ values, expected, atol=1e-5)


def test_no_stiffness_holds_the_affine_modes(points):
    basis, goals = prior_at(points).with_affine(), 2 * points[:, ::-1] + 5
    stage = basis.stage(basis.estimator(points, 100.0) @ goals)
    np.testing.assert_allclose(stage(10 * points), 20 * points[:, ::-1] + 5, atol=1e-6)


def test_a_stage_is_its_pose_plus_the_field(points):
    rng, n_dims = np.random.default_rng(1), points.shape[1]
    basis = prior_at(points).with_affine_trend(points)
    coefficients = rng.normal(0, 0.05, (len(basis), n_dims))
    pose = Stage(2 * np.eye(n_dims)[::-1], np.ones(n_dims))
    stage = basis.stage(coefficients, pose)
    np.testing.assert_allclose(stage(points), pose(points) + basis.field(coefficients, points), atol=1e-6)
    trend = np.linalg.lstsq(np.c_[np.ones(len(points)), points], stage.field(points))[0]
    np.testing.assert_allclose(trend, 0, atol=1e-6)


def test_orthonormal_modes_hold_no_affine_map(points):
    bends = prior_at(points).orthonormal(points, 1e-3)
    values = bends(points)
    np.testing.assert_allclose(values.T @ values / len(points), np.eye(len(bends)), atol=1e-6)
    np.testing.assert_allclose(values.T @ np.c_[np.ones(len(points)), points], 0, atol=1e-5)
    assert (np.diff(bends.ridge) >= 0).all()


def test_affine_modes_alone_make_a_linear_stage(points):
    basis = prior_at(points)[:0].with_affine()
    assert basis.stage(basis.estimator(points, 1.0) @ points).field is None
