import numpy as np
import pytest

from det.core.lapack import solve_lower, solve_positive, tridiagonal


def positive(size):
    root = np.random.default_rng(size).normal(size=(size, size + 3))
    return root @ root.T


@pytest.mark.parametrize("size", [1, 2, 70])
@pytest.mark.parametrize("columns", [(), (0,), (1,), (3,)])
def test_solutions_are_numpys_and_the_inputs_stay(size, columns):
    matrix, right = positive(size), np.random.default_rng(0).normal(size=(size, *columns)).astype(np.float32)
    lower = np.asfortranarray(np.linalg.cholesky(matrix))
    for array in (matrix, lower, right):
        array.flags.writeable = False
    np.testing.assert_allclose(solve_positive(matrix, right), np.linalg.solve(matrix, right), atol=1e-9)
    np.testing.assert_allclose(solve_lower(lower, right), np.linalg.solve(lower, right), atol=1e-9)
    np.testing.assert_allclose(solve_lower(lower, right, transposed=True), np.linalg.solve(lower.T, right), atol=1e-9)
    np.testing.assert_array_equal(matrix, positive(size))


@pytest.mark.parametrize("size", [2, 70])
def test_a_tridiagonal_form_keeps_the_eigenvalues_and_the_last_axis(size):
    matrix = positive(size)
    diagonal, beside = tridiagonal(np.triu(matrix))
    rebuilt = np.diag(diagonal) + np.diag(beside, -1)
    np.testing.assert_allclose(np.linalg.eigvalsh(rebuilt), np.linalg.eigvalsh(matrix), atol=1e-10)
    np.testing.assert_allclose([diagonal[-1], abs(beside[-1])], [matrix[-1, -1], np.linalg.norm(matrix[-1, :-1])])


@pytest.mark.parametrize("solve", [solve_positive, solve_lower])
def test_a_singular_matrix_is_an_error(solve):
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        solve(np.diag([1.0, 0.0]), np.ones(2))


@pytest.mark.parametrize("solve", [solve_positive, solve_lower])
@pytest.mark.parametrize(("shape", "length"), [((3, 3), 2), ((3, 2), 3)])
def test_shapes_that_do_not_fit_never_reach_lapack(solve, shape, length):
    with pytest.raises(ValueError, match="shape"):
        solve(np.eye(*shape), np.ones(length))
