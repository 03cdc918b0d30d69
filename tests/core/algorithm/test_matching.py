"""The tiled float32 matching step gives the sums of the dense float64 P."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracle
import pytest

from det.core.algorithm.matching import Matcher
from det.core.geometry.tiles import spatial_order
from det.core.level import Level
from det.core.runtime.parallel import threads


def compare(sizes=(131, 77), n_dims=2, n_features=5, sigma=0.3, deviation=1.0, shift=0.0, rtol=2e-4, **options):
    """Check every sum, and return N̂."""
    rng, level = np.random.default_rng(0), Level(**options)
    y, x = (points[spatial_order(points)] for points in (rng.normal(size=(n, n_dims)) for n in sizes))
    f_y, f_x = (rng.normal(size=(n, n_features)) for n in sizes)
    y, log_prior = y + shift, np.log(rng.dirichlet(np.full(len(y), 5)))
    pi = np.diag(deviation**2 * rng.uniform(0.5, 2, n_features))
    full = level.covariance == "full"
    pi = pi + 0.3 * full

    got = Matcher(x, f_y, f_x, level, rng)(y, log_prior, sigma, pi if full else pi.diagonal())

    p = oracle.matching(y, x, f_y, f_x, log_prior, sigma, pi, level)
    offsets, scatter = x - y[:, None], oracle.feature_scatter(p, f_y, f_x)
    expected = {
        "mass": p.sum(1),
        "inlier": p.sum(0),
        "pull": np.einsum("mn,mnd->md", p, offsets),
        "scatter": (p * (offsets**2).sum(2)).sum(),
        "feature_scatter": scatter if full else scatter.diagonal(),
    }
    for name, value in expected.items():
        tolerance = rtol * np.abs(value).max(initial=0)
        np.testing.assert_allclose(getattr(got, name), value, rtol=0, atol=tolerance, err_msg=name)
    return got.n_matched


@pytest.mark.parametrize("n_features", [0, 1, 3, 4, 11, 50, 257])
@pytest.mark.parametrize("n_dims", [1, 2, 3, 4])
def test_dimensions_and_features(n_dims, n_features):
    compare(n_dims=n_dims, n_features=n_features, sigma=0.5)


@pytest.mark.parametrize("sizes", [(1, 2), (3, 5), (15, 17), (16, 32), (33, 31), (129, 65), (5, 700), (700, 5)])
def test_sizes_around_the_tiles(sizes):
    compare(sizes, sigma=0.8)


@pytest.mark.parametrize("sigma", [0.03, 0.1, 3, 50])
def test_pruning_at_any_sigma(sigma):
    compare((601, 703), sigma=sigma, rtol=1e-3)


@pytest.mark.parametrize("n_features", [1, 6, 13])
def test_full_covariance(n_features):
    compare(n_features=n_features, covariance="full")


@pytest.mark.parametrize(("shift", "sigma"), [(0, 0.02), (10, 0.3), (100, 5)])
def test_without_outliers_every_point_is_matched_however_far(shift, sigma):
    assert compare(shift=shift, sigma=sigma, outlier_rate=0, rtol=2e-3) == pytest.approx(77, rel=1e-5)


@pytest.mark.parametrize(("feature_weight", "below"), [(5, 1e-12), (20, 1e-50)])
def test_tiny_mass_keeps_its_ratios(feature_weight, below):
    assert 0 < compare(n_features=50, sigma=40, deviation=40, feature_weight=feature_weight) < below


def test_threads_change_no_bit():
    rng = np.random.default_rng(0)
    y, x = (points[spatial_order(points)] for points in rng.normal(size=(2, 3000, 2)))
    match, results = Matcher(x, *rng.normal(size=(2, 3000, 6)), Level(), rng), []
    for n_jobs in (1, 3):
        with threads(n_jobs):
            results.append(vars(match(y, np.full(3000, -8.0), 0.2, np.ones(6))))
    np.testing.assert_equal(*results)


@pytest.mark.slow
def test_processor_without_wide_vectors(tmp_path):
    script = """
import test_matching as t
from det.core.runtime.simd import LANES
assert LANES == 16
for n_dims, n_features in [(1, 0), (2, 50), (3, 3), (4, 11)]:
    t.test_dimensions_and_features(n_dims, n_features)
for sizes in [(1, 2), (15, 17), (16, 32), (33, 31)]:
    t.test_sizes_around_the_tiles(sizes)
t.test_pruning_at_any_sigma(0.1)
t.test_full_covariance(6)
t.test_without_outliers_every_point_is_matched_however_far(10, 0.3)
t.test_tiny_mass_keeps_its_ratios(20, 1e-50)
"""
    here = Path(__file__).parent
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    environment["PYTHONPATH"] = os.pathsep.join([str(here), str(here.parents[1])])
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
