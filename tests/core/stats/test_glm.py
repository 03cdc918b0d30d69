import numpy as np
import pytest

from det.core.stats.glm import fit_glm

COUNTS = np.array([[12, 30, 9, 41, 5, 11, 2, 20], [310, 95, 150, 88, 120, 64, 70, 51], [3, 1, 7, 2, 15, 4, 22, 9]]).T
DEPTHS = np.array([10, 22, 8, 30, 12, 19, 7, 25])
GROUPS = np.c_[np.ones(8), np.repeat([1, 0], 4)]
PAIRS = np.c_[np.tile(np.eye(4), (2, 1)), GROUPS]


def fit(counts, columns, depths=DEPTHS):
    n_rows, n_genes = counts.shape
    return fit_glm(counts[None], depths[None], columns[None], np.ones((1, n_genes)), np.full((1, n_rows, n_genes), 0.1))


@pytest.mark.parametrize(
    ("columns", "changes", "deviances"),
    [
        (GROUPS, [1.175020, 1.181569, -2.253180], [7.294785, 11.827391, 17.136617]),
        (PAIRS, [1.228775, 0.868008, -2.065878], [7.578408, 6.294316, 14.037609]),
    ],
)
def test_fold_changes_and_deviances_are_those_of_edger(columns, changes, deviances):
    """From `glmLRT(glmFit(y, design, dispersion = 0.1, offset = log(depths), prior.count = 0))` in edgeR 3.40.2."""
    found = fit(COUNTS, columns)
    np.testing.assert_allclose(found.effect[0] / np.log(2), changes, atol=1e-3)
    np.testing.assert_allclose(found.deviance[0], deviances, atol=1e-3)
    np.testing.assert_allclose(found.influences.sum(1), 1, atol=1e-4)


def test_a_missing_half_takes_its_pair_out():
    counts = COUNTS.astype(float)
    counts[0] = np.nan
    others = [1, 2, 3, 5, 6, 7]
    expected = fit(COUNTS[others], PAIRS[others], DEPTHS[others])
    np.testing.assert_allclose(fit(counts, PAIRS).deviance, expected.deviance, atol=1e-3)


def test_with_sums_a_million_times_apart_each_group_is_fitted_exactly():
    sums = np.array([[0.05, 0.05, 5e4, 5e4], [1e5, 1e5, 0.1, 0.1]]).T
    np.testing.assert_allclose(fit(sums, GROUPS[2:6], np.ones(4)).means[0], sums, rtol=0.05)
