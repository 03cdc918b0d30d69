import numpy as np
import pytest

from det.core.algorithm import coherence
from det.core.transform.fields import gaussian_kernel


@pytest.mark.parametrize("n_dims", [1, 2, 3])
@pytest.mark.parametrize("rank", [1, 2, 3, 4, 5, 6, 7, 8])
def test_a_factor_gives_the_kernel_at_its_pivots(rank, n_dims):
    points = np.random.default_rng(0).normal(size=(200, n_dims))
    prior = coherence.gaussian_coherence(points, 0.5, rank)
    assert len(set(prior.pivots)) == rank
    expected = gaussian_kernel(points, prior.centres, 0.5)
    np.testing.assert_allclose(prior.factor @ prior.factor[prior.pivots].T, expected, atol=1e-12)


@pytest.mark.parametrize("products_at_once", [1, 100_000, 2**28])
def test_pivots_stop_at_the_tolerance_however_the_work_is_cut(products_at_once, monkeypatch):
    monkeypatch.setattr(coherence, "_PRODUCTS_AT_ONCE", products_at_once)
    factor = coherence.gaussian_coherence(np.random.default_rng(0).normal(size=(200, 2)), 1.0, None, 1e-3).factor
    assert (1 - (factor**2).sum(1)).max() <= 1e-3 < (1 - (factor[:, :-1] ** 2).sum(1)).max()
