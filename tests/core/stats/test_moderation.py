import numpy as np
import pytest
from scipy.stats import false_discovery_control

from det.core.stats.moderation import adjusted, variance_prior


def test_the_prior_of_variances_is_recovered():
    rng = np.random.default_rng(0)
    variances = 3 * 8 / rng.chisquare(8, 20_000) * rng.chisquare(4, 20_000) / 4
    assert variance_prior(variances, np.full(20_000, 4.0)) == pytest.approx((3, 8), rel=0.15)


def test_a_lone_variance_gets_no_prior():
    assert variance_prior(np.array([2.0]), np.array([4.0]))[1] == 0


def test_p_values_are_adjusted_as_scipy_does_around_the_missing_ones():
    p_values = np.random.default_rng(0).random((20, 3)) ** 3
    p_values[::3, 1], p_values[:, 2] = np.nan, np.nan
    result = adjusted(p_values)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(p_values))
    for column, own in zip(p_values.T[:2], result.T, strict=False):
        np.testing.assert_allclose(own[np.isfinite(own)], false_discovery_control(column[np.isfinite(column)]))
