"""The shortcuts, against the plain formulas."""

import numpy as np
import pytest

from det.core.deform.ridge import Ridge
from det.core.geometry.small_matrices import determinants, principal_axes
from det.core.search.pose_search import distinct_poses


@pytest.mark.parametrize(("n_rows", "size"), [(50, 12), (5, 12), (9, 1)])
def test_the_ridge_path_is_that_of_a_solve_for_each_penalty(n_rows, size):
    rng = np.random.default_rng(0)
    design, values, penalties = rng.normal(size=(n_rows, size)), rng.normal(size=n_rows), np.geomspace(0.01, 1e4, 7)
    ridge = Ridge(design.T @ design, design.T @ values)
    for penalty, explained, complexity in zip(penalties, *ridge.path(penalties), strict=True):
        shifted = ridge.system + penalty * np.eye(size)
        np.testing.assert_allclose(ridge.solve(penalty), np.linalg.solve(shifted, ridge.right_hand_side), rtol=1e-6)
        assert explained == pytest.approx(ridge.right_hand_side @ np.linalg.solve(shifted, ridge.right_hand_side))
        assert complexity == pytest.approx(np.linalg.slogdet(shifted / penalty)[1])


@pytest.mark.parametrize("n_dims", [1, 2, 3])
def test_small_matrices(n_dims):
    matrices = np.random.default_rng(0).normal(size=(20, n_dims, n_dims))
    matrices[0], matrices[1] = 0, np.eye(n_dims)
    np.testing.assert_allclose(determinants(matrices), np.linalg.det(matrices), atol=1e-12)
    matrices = matrices + matrices.mT
    values, axes = principal_axes(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    np.testing.assert_allclose((axes * values[:, None]) @ axes.mT, matrices, atol=1e-12)
    np.testing.assert_allclose(axes @ axes.mT, np.broadcast_to(np.eye(n_dims), axes.shape), atol=1e-12)


@pytest.mark.parametrize("scale", [0.2, 1, 5])
def test_poses_are_distinct_by_how_far_they_move_the_smaller_slice(scale):
    angles, shifts = np.array([0, 0.2, 0.4, 0, 0, np.pi]), np.array([0, 0, 0, 0.3, 0.6, 0])
    linear = scale * np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)
    offset = min(scale, 1) * np.column_stack([shifts, 0 * shifts])
    assert distinct_poses(linear, offset, 10) == [0, 2, 4, 5]
    assert distinct_poses(linear, offset, 2) == [0, 2]
