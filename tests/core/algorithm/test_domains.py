"""Functions on domains other than tissue."""

import domains
import pytest

import det


@pytest.mark.filterwarnings("ignore::det.AlignmentWarning")  # shape alone is meant to fail
@pytest.mark.parametrize(
    ("make", "options", "within"),
    [
        (domains.time_warp, {"stiffness": 1, "smoothness": 0.7, "spread": 0.5}, 0.01),
        (domains.colour_image, {"stiffness": 3, "smoothness": 0.6, "spread": 0.3, "min_sigma": 0.05}, 0.015),
        (domains.surface, {"stiffness": 3, "smoothness": 1.5}, 0.04),
    ],
)
def test_features_recover_a_warp_that_shape_does_not(make, options, within):
    problem, level = make(), det.Level(feature_weight=4, outlier_rate=0.01, max_iter=100, **options)
    with_features, without = (problem.error(problem.register(level, features=on).aligned) for on in (True, False))
    assert with_features < within
    assert with_features < without / 5
