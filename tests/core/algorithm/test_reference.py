"""The authors' program, the oracle and the product give one answer."""

import json
from dataclasses import replace

import numpy as np
import oracle
import pytest
from domains import patch

import det

REFERENCES = [
    *("affine", "few_features", "finite_kappa", "geometry_only", "isotropic"),
    *("nonrigid", "nonrigid_prealigned", "rigid", "similarity", "three_dimensions"),
]
EXACT = det.Level(n_samples=None, rank=None, max_iter=12, tol=0, feature_weight=2)


@pytest.fixture(params=REFERENCES)
def reference(request, shared):
    stored = dict(np.load(shared / "data" / "reference" / f"{request.param}.npz"))
    stored |= {name: stored[name].item() for name in ("sigma", "n_matched", "prealigned")}
    stored["arrays"] = [stored.get(name) for name in ("source", "target", "source_features", "target_features")]
    return stored | {"level": json.loads(str(stored["level"])), "radius": np.sqrt(stored["target"].var(0).sum())}


def test_oracle_matches_the_authors_program(reference):
    levels = [oracle.options(**reference["level"])]
    fit = oracle.register(*reference["arrays"], levels=levels, prealigned=reference["prealigned"])
    assert np.abs(fit.aligned - reference["aligned"]).max() < 1e-6 * reference["radius"]
    assert (fit.sigma, fit.n_matched) == pytest.approx((reference["sigma"], reference["n_matched"]), rel=1e-4)


def test_product_matches_the_authors_program(reference):
    levels = [det.Level(**reference["level"])]
    fit = det.register(*reference["arrays"], levels=levels, prealigned=reference["prealigned"])
    level = fit.levels[0]
    assert np.abs(fit.aligned - reference["aligned"]).max() < 1e-4 * reference["radius"]
    assert (level.sigma, level.n_matched) == pytest.approx((reference["sigma"], reference["n_matched"]), rel=1e-4)
    assert level.n_iter == 25


def assert_matches_oracle(problem, *levels, **options):
    fit, expected = problem.register(*levels, **options), oracle.register(*problem.arrays, levels=levels, **options)
    np.testing.assert_allclose(fit.aligned, expected.aligned, rtol=0, atol=2e-5 * problem.radius)
    level = fit.levels[-1]
    assert (level.sigma, level.n_matched) == pytest.approx((expected.sigma, expected.n_matched), rel=1e-4)
    return fit, expected


@pytest.fixture(scope="module")
def problem():
    return patch(n_features=12, scale=1.2)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "full"},
        {"covariance": "isotropic"},
        {"posterior_variance": True},
        {"posterior_variance": True, "linear": "affine"},
        {"posterior_variance": True, "linear": "rigid", "concentration": 0.5},
        {"posterior_variance": True, "covariance": "full", "outlier_rate": 0},
        {"outlier_threshold": 12},
        {"outlier_model": "uniform"},
        {"outlier_rate": 0},
        {"outlier_rate": 0.9},
        {"feature_weight": 0},
        {"spread": 30, "feature_weight": 5},
        {"min_sigma": 0.3},
        {"smoothness": 0.2, "stiffness": 100},
    ],
    ids=str,
)
def test_option_matches_oracle_and_changes_the_result(problem, options):
    fit, _ = assert_matches_oracle(problem, replace(EXACT, **options))
    assert np.abs(fit.aligned - problem.register(EXACT).aligned).max() > 2e-4 * problem.radius


@pytest.mark.parametrize("n_dims", [1, 3, 4])
def test_any_dimension_matches_oracle(n_dims):
    assert_matches_oracle(patch(sizes=(101, 67), n_dims=n_dims), EXACT)


def test_posterior_variances_match_oracle_row_by_row(problem):
    fit, expected = assert_matches_oracle(problem, replace(EXACT, posterior_variance=True))
    np.testing.assert_allclose(fit.levels[0].displacement_variance, expected.variances, rtol=1e-3)


@pytest.mark.parametrize("prealigned", [False, True])
def test_hierarchy_matches_oracle(problem, prealigned):
    levels = [replace(EXACT, nonrigid=False, max_iter=5), EXACT, replace(EXACT, spread=0.3, smoothness=0.5, max_iter=5)]
    fit, _ = assert_matches_oracle(problem, *levels, prealigned=prealigned)
    assert [level.level for level in fit.levels] == levels
    np.testing.assert_allclose(fit.transform(problem.source), fit.aligned, atol=1e-12)


@pytest.mark.parametrize("normalization", ["independent", "joint", "target"])
def test_feature_normalization_matches_oracle(problem, normalization):
    shifted = replace(problem, source_features=1.5 * problem.source_features + 0.3)
    assert_matches_oracle(shifted, EXACT, feature_normalization=normalization)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_nystrom_tends_to_the_oracle_as_its_rank_grows(problem, covariance):
    level = replace(EXACT, covariance=covariance, max_iter=2, feature_weight=1)
    expected = oracle.register(*problem.arrays, levels=[level]).aligned
    low, high, full = (
        np.abs(problem.register(replace(level, matching_rank=rank)).aligned - expected).max() for rank in (60, 200, 320)
    )
    assert full < 1e-5 < low < 0.02
    assert high < low / 3


def test_nystrom_gives_way_to_exact_sums(problem):
    """Below σ = 0.35, and where the rank cannot carry the weights."""
    for level, rank in [(replace(EXACT, spread=0.2), 100), (replace(EXACT, feature_weight=10), 2)]:
        approximate = problem.register(replace(level, matching_rank=rank))
        np.testing.assert_array_equal(approximate.aligned, problem.register(level).aligned)
