import numpy as np
import pytest
import scipy.sparse as sp

from det.core.similarity import pca


@pytest.mark.parametrize(("n_rows", "n_columns", "exact_up_to"), [(300, 40, 4000), (30, 80, 4000), (300, 40, 10)])
def test_each_solver_equals_the_svd(n_rows, n_columns, exact_up_to, monkeypatch):
    monkeypatch.setattr(pca, "_MAX_EXACT_COLUMNS", exact_up_to)
    monkeypatch.setattr(pca, "_PIECE_ROWS", 16)
    values = np.random.default_rng(0).poisson(5 * 0.8 ** np.arange(n_columns), (n_rows, n_columns)).astype(np.float32)
    blocks = [sp.csr_array(block) if index % 2 else block for index, block in enumerate(np.split(values, 6))]
    mean, axes, variance = pca.principal_axes(blocks, 4)
    _, singular, expected = np.linalg.svd(values - values.mean(0), full_matrices=False)
    np.testing.assert_allclose(mean, values.mean(0), atol=1e-6)
    np.testing.assert_allclose(variance, singular[:4] ** 2 / (n_rows - 1), rtol=1e-4)
    np.testing.assert_allclose(np.abs(expected[:4] @ axes), np.eye(4), atol=1e-3)
