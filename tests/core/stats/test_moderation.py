import numpy as np
import pytest
from scipy.stats import chi2, false_discovery_control

from det.core.stats.comparison import adjusted
from det.core.stats.moderation import VariancePrior, moderated


def variances(count, degrees=4):
    """From a prior with the scale 3 and 8 degrees of freedom, at evenly spread quantiles."""
    k = np.arange(1, count + 1)
    return 3 * 8 / chi2.ppf(k * 2**0.5 % 1, 8) * chi2.ppf(k * 3**0.5 % 1, degrees) / degrees


def test_the_prior_of_variances_is_recovered():
    degrees = np.resize([1.0, 4.0, 9.0], 20_000)
    prior = VariancePrior.from_variances(variances(20_000, degrees), degrees)
    assert (prior.scale, prior.degrees) == pytest.approx((3, 8), rel=0.15)


def test_a_lone_variance_gets_no_prior():
    assert VariancePrior.from_variances(np.array([2.0]), np.array([4.0])).degrees == 0


@pytest.mark.parametrize(
    ("factor", "expected", "expected_degrees"),
    [
        (1, [3.5923, 2.5500, 2.6589, 2.1942, 2.6867, 3.1095], [12.02] * 6),
        (100, [454.35, 154.83, 186.21, 2.1144, 2.6656, 3.1389], [4.19, 4.20, 4.20, 10.74, 10.74, 10.74]),
    ],
)
def test_variances_are_moderated_as_by_limma_and_outliers_keep_their_own(factor, expected, expected_degrees):
    """The figures are those of `squeezeVar(variances, 4, robust = TRUE)` in limma 3.54.1."""
    given = variances(500) * np.where(np.arange(500) < 10, factor, 1)
    found, degrees = moderated(given, np.full(500, 4.0), np.ones(500, bool))
    np.testing.assert_allclose(found[[0, 1, 2, 10, 11, 12]], expected, rtol=0.06)
    np.testing.assert_allclose(degrees[[0, 1, 2, 10, 11, 12]], expected_degrees, atol=0.3)


def test_p_values_are_adjusted_as_scipy_does_around_the_missing_ones():
    p_values = np.random.default_rng(0).random((20, 3)) ** 3
    p_values[::3, 1], p_values[:, 2] = np.nan, np.nan
    result = adjusted(p_values)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(p_values))
    for column, own in zip(p_values.T[:2], result.T, strict=False):
        np.testing.assert_allclose(own[np.isfinite(own)], false_discovery_control(column[np.isfinite(column)]))
