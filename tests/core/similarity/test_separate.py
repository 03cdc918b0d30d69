"""Slices with no feature in common, on arrays."""

import numpy as np
import pytest
from splits import bent, radius, turned

import det
from det.core.geometry.points import Points
from det.core.similarity.canonical import Canonical
from det.core.similarity.detail import Detail, local_means, splat
from det.core.similarity.detail_match import DetailMatch
from det.core.similarity.separate import comparable_features

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")


def modalities(n_points=2500, n_dims=2, seed=0, frequency=4):
    """Two samples of a box. Each side sees five hidden patterns through its own mixture, units and noise."""
    rng = np.random.default_rng(seed)
    waves, phases = rng.normal(0, frequency, (n_dims, 40)), rng.uniform(0, 7, 40)
    patterns, points = rng.normal(0, 0.25, (40, 5)), rng.uniform(-1, 1, (2, n_points, n_dims))
    features = []
    for own, count in zip(points, (7, 12), strict=True):
        seen = np.sin(own @ waves + phases) @ patterns @ rng.normal(size=(5, count))
        features.append((seen + rng.normal(size=seen.shape)) * rng.lognormal(0, 2, count) + rng.normal(0, 50, count))
    return *points, *features


def error(fit, truth):
    return np.linalg.norm(fit.aligned - truth, axis=1).mean() / radius(truth)


def test_splatting_keeps_sums_and_centres():
    places = np.random.default_rng(0).uniform(0, 4, (50, 2))
    pixels = splat(places, np.ones((50, 1)), (6, 7))[..., 0]
    assert pixels.sum() == pytest.approx(50)
    np.testing.assert_allclose((np.indices((6, 7)) * pixels).sum((1, 2)), places.sum(0), rtol=1e-5)


def test_local_means_keep_a_trend_and_lose_detail():
    points = np.random.default_rng(0).uniform(0, 20, (20_000, 2))
    values = np.column_stack([points[:, 0], np.sin(8 * points[:, 0])])
    means, inside = local_means(points, values, np.ones(len(points)), 1.0), (np.abs(points - 10) < 6).all(1)
    assert np.abs(means[inside, 0] - points[inside, 0]).max() < 0.3
    assert np.abs(means[inside, 1]).max() < 0.2


def test_canonical_correlations_are_those_that_were_put_in():
    rng = np.random.default_rng(0)
    hidden, noise = rng.normal(size=(2, 20_000, 3))
    other = hidden * [0.9, 0.5, 0] + noise * np.sqrt([0.19, 0.75, 1])
    mixtures = np.linalg.qr(rng.normal(size=(2, 3, 3)))[0]
    found = Canonical.from_features(hidden @ mixtures[0], 7 * other @ mixtures[1], np.ones(len(hidden)))
    np.testing.assert_allclose(found.correlations, [0.9, 0.5, 0], atol=0.04)


def test_information_is_high_only_at_the_true_pose():
    y, x, f_y, f_x = modalities()
    sides = (Detail.from_sites(p, (f - f.mean(0)) / f.std(0), np.ones(len(p)), 0.07) for p, f in ((y, f_y), (x, f_x)))
    linear = np.array([turned(np.eye(2), degrees) for degrees in (0, 90, 180, 270)])
    true, *wrong = DetailMatch(*sides).information(linear, np.zeros((4, 2)), outline=False)
    assert true > 12 and max(wrong) < true / 2


@pytest.mark.parametrize("hardship", ["mirror and units", "small source", "small target", "partial overlap"])
def test_any_pose_is_found(hardship):
    truth, x, f_y, f_x = modalities(5000, frequency=7)  # so that a small part holds several waves too
    everything = np.ones(len(x), bool)
    in_source, in_target, scored = {
        "small source": ((truth > -0.1).all(1), everything, everything),
        "small target": (everything, (x > -0.1).all(1), (truth > -0.1).all(1)),
        "partial overlap": (truth[:, 0] < 0.5, x[:, 0] > -0.5, truth[:, 0] > -0.5),
    }.get(hardship, [everything] * 3)
    y = turned(bent(truth, 0.04, np.random.default_rng(0)), 117) * ([-40, 40] if "mirror" in hardship else 1) + 500
    fit = det.register(y[in_source], x[in_target], f_y[in_source], f_x[in_target], features="separate")
    assert np.linalg.norm(fit.transform(y) - truth, axis=1)[in_source & scored].mean() < 0.02 * radius(truth)
    assert fit.diagnostics["mirrored"] == ("mirror" in hardship)


@pytest.mark.slow
def test_volumes_are_registered():
    truth, x, f_y, f_x = modalities(12_000, 3)
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    assert error(det.register(truth @ rotation, x, f_y, f_x, features="separate", scale=False), truth) < 0.03


@pytest.mark.parametrize("kind", ["shuffled", "unrelated"])
def test_chance_is_named(kind):
    y, x, f_y, f_x = modalities()
    f_y = np.random.default_rng(0).permutation(f_y)
    if kind == "unrelated":
        y, _, f_y, _ = modalities(seed=1)
    with pytest.warns(det.AlignmentWarning):
        assert "chance" in det.register(y, x, f_y, f_x, features="separate").verdict.codes


def test_the_result_does_not_depend_on_the_threads():
    fits = [det.register(*modalities(800), features="separate", scale=False, n_jobs=n, quiet=True) for n in (1, 3)]
    np.testing.assert_array_equal(fits[0].aligned, fits[1].aligned)


def test_units_far_apart_and_a_stray_point_cost_no_memory():
    truth, x, f_y, f_x = modalities()
    x[0] = 30
    assert error(det.register(truth * 1e5, x, f_y, f_x, features="separate"), truth) < 0.03


def test_comparable_features_agree_at_one_place():
    y, x, f_y, f_x = modalities()
    y[0] = np.nan
    ours, theirs = comparable_features(Points(y, f_y), Points(x, f_x))
    nearest = np.linalg.norm(y[1:300, None] - x, axis=2).argmin(1)
    assert np.isfinite(ours).all()
    assert np.corrcoef(ours[1:300, 0], theirs[nearest, 0])[0, 1] > 0.6


def test_other_columns_or_the_papers_levels_name_the_option():
    with pytest.raises(ValueError, match="features='separate'"):
        det.register(*modalities(100))
    with pytest.raises(ValueError, match="levels='auto'"):
        det.register(*modalities(100), features="separate", levels="merfish")
