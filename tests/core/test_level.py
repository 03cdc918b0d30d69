"""Each option of a level does what the paper says, alone and beside each other option."""

import itertools
import subprocess
import sys
from dataclasses import FrozenInstanceError, fields, replace

import numpy as np
import pytest
from domains import patch

import det
from det.core.level import PRESETS

# Half of these levels are meant to fail.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::det.AlignmentWarning")]

BASE = det.Level(feature_weight=3, max_iter=60)


@pytest.fixture(scope="module")
def bent():
    return patch(sizes=(400, 450), n_features=12, bend=0.2)


def run(problem, prealigned=False, **options):
    return problem.register(replace(BASE, **options), prealigned=prealigned)


def error(problem, **options):
    return problem.error(run(problem, **options).aligned)


def bending(problem, **options):
    """The RMS distance of the result from its closest linear map."""
    fit = run(problem, **options)
    linear = det.Transform.from_matrix(fit.transform.matrix)
    return np.sqrt(((fit.aligned - linear(problem.source)) ** 2).sum(1).mean())


def with_outliers(problem, count):
    """A clump beside the target, with features from all over it."""
    rng = np.random.default_rng(0)
    clump = problem.target.mean(0) + [1.9, 0] + 0.15 * rng.normal(size=(count, 2))
    features = rng.permuted(problem.target_features, axis=0)[:count]
    target, features = np.vstack([problem.target, clump]), np.vstack([problem.target_features, features])
    return replace(problem, target=target, target_features=features)


def test_linear_frees_the_scale_and_then_each_axis():
    problem = patch(sizes=(400, 450), bend=0, angle=0)
    problem = replace(problem, target=problem.target * [1.4, 1.1], truth=problem.truth * [1.4, 1.1])
    rigid, similarity, affine = (
        np.linalg.svdvals(run(problem, linear=linear, nonrigid=False).transform.matrix[:2, :2])
        for linear in ("rigid", "similarity", "affine")
    )
    assert rigid == pytest.approx([1, 1])
    assert 1.1 < similarity[0] == pytest.approx(similarity[1])
    assert affine == pytest.approx([1.4, 1.1], rel=0.04)


def test_nonrigid_follows_a_bend(bent):
    assert error(bent) < error(bent, nonrigid=False) / 2
    assert run(bent, nonrigid=False).transform.is_linear


def test_stiffness_shortens_the_field_to_nothing(bent):
    soft, stiff, solid = (bending(bent, stiffness=stiffness) for stiffness in (10, 1e4, 1e12))
    assert soft > 2 * stiff > 1e-3 > 1e-7 > solid


def test_smoothness_makes_neighbours_move_alike(bent):
    def roughness(smoothness):
        transform = run(bent, smoothness=smoothness, rank=None).transform
        return np.abs(transform.jacobian(bent.source + 0.05) - transform.jacobian(bent.source)).mean()

    assert roughness(0.25) > 2 * roughness(1) > 4 * roughness(5)


def test_feature_weight_resolves_a_pose_that_shape_cannot():
    problem = patch(sizes=(400, 450), bend=0.03, angle=170)
    assert error(problem, feature_weight=5, spread=30, nonrigid=False) < 0.1
    assert error(problem, feature_weight=0, spread=30, nonrigid=False) > 1


def test_no_feature_weight_is_bcpd(bent):
    without = bent.register(BASE, features=False)
    np.testing.assert_array_equal(run(bent, feature_weight=0).aligned, without.aligned)


def test_repeating_features_changes_nothing(bent):
    """ζ = η·D/D′ balances any number of them."""
    tripled = det.register(
        bent.source, bent.target, np.tile(bent.source_features, 3), np.tile(bent.target_features, 3), levels=[BASE]
    )
    np.testing.assert_allclose(tripled.aligned, run(bent).aligned, atol=1e-4)


def test_outlier_rate_leaves_a_clump_unmatched(bent):
    problem = with_outliers(bent, 100)
    naive, robust = (run(problem, prealigned=True, outlier_rate=rate, spread=0.3) for rate in (0, 0.3))
    assert naive.levels[0].n_matched == pytest.approx(550, rel=1e-5)
    assert 400 < robust.levels[0].n_matched < 460
    assert problem.error(robust.aligned) < problem.error(naive.aligned) / 2


def test_adaptive_outliers_ignore_one_extreme_value_above_the_threshold(bent):
    """A uniform density over the features' box thins with every extreme value, until it rejects nothing."""
    features = bent.target_features.copy()
    features[:2] = [[5], [-5]]
    problem = replace(bent, target_features=features)
    adaptive, uniform, below = (
        run(problem, outlier_rate=0.8, max_iter=3, **options).levels[0].n_matched
        for options in ({"outlier_threshold": 11}, {"outlier_model": "uniform"}, {"outlier_threshold": 12})
    )
    assert adaptive < 0.8 * uniform
    assert below == uniform


def test_small_spread_keeps_the_starting_pose():
    """The features say to turn round; only a wide start gets that far."""
    problem = patch(sizes=(400, 450), bend=0.03, angle=170)
    turned = [
        run(problem, spread=spread, feature_weight=1, nonrigid=False).diagnostics["rotation"] for spread in (0.1, 2)
    ]
    assert abs(turned[0]) < 30
    assert turned[1] == pytest.approx(170, abs=5)


def test_min_sigma_is_a_floor(bent):
    assert run(bent).levels[0].sigma < 0.1
    assert run(bent, min_sigma=0.2).levels[0].sigma == pytest.approx(0.2)


def test_finite_concentration_lets_part_of_the_source_go_unused():
    whole = patch(sizes=(400, 800), bend=0, angle=0)
    left = whole.target[:, 0] < 0.2
    problem = replace(whole, target=whole.target[left], target_features=whole.target_features[left])

    def result(concentration):
        level = replace(BASE, nonrigid=False, feature_weight=1, concentration=concentration)
        return problem.register(level, prealigned=True, feature_normalization="target")

    equal, free = result(None), result(0.5)
    assert free.levels[0].n_matched > equal.levels[0].n_matched
    assert free.levels[0].sigma < equal.levels[0].sigma
    np.testing.assert_allclose(result(1e9).aligned, equal.aligned, atol=1e-4)
    assert det.Level(concentration=np.inf).concentration is None


def noisy(problem, mixing):
    rng = np.random.default_rng(1)
    source, target = (each + rng.normal(size=(len(each), len(mixing))) @ mixing for each in problem.arrays[2:])
    return replace(problem, source_features=source, target_features=target)


def test_diagonal_covariance_discounts_noisy_features(bent):
    problem = noisy(bent, 3 * np.eye(12)[:6])
    assert error(problem, covariance="diagonal") < 0.7 * error(problem, covariance="isotropic")


def test_full_covariance_discounts_noise_that_features_share(bent):
    problem = noisy(bent, np.full((1, 12), 2.0))
    assert error(problem, covariance="full") < 0.7 * error(problem, covariance="diagonal")


def test_posterior_variance_widens_sigma_and_is_largest_where_nothing_matches():
    whole = patch(sizes=(400, 600), bend=0.05, angle=0)
    left = whole.target[:, 0] < 0.6
    problem = replace(whole, target=whole.target[left], target_features=whole.target_features[left])
    plain, fit = (run(problem, prealigned=True, posterior_variance=on).levels[0] for on in (False, True))
    assert plain.displacement_variance is None
    assert fit.sigma > plain.sigma
    variance, position = fit.displacement_variance, problem.truth[:, 0]
    assert 0.1 >= variance[position > 1.2].mean() > 5 * variance[position < 0.3].mean()  # the prior's is 1/λ


@pytest.mark.parametrize("sampling", ["uniform", "vgis", "pooled"])
def test_samples_are_registered_and_every_point_follows(sampling):
    problem = patch(sizes=(5000, 5000), n_features=12, bend=0.2)
    few, many = (run(problem, n_samples=count, sampling=sampling, outlier_rate=0) for count in ((60, 80), (600, 800)))
    assert [few.levels[0].n_matched, many.levels[0].n_matched] == pytest.approx([80, 800], rel=0.15)
    assert problem.error(many.aligned) < min(0.035, problem.error(few.aligned))


def test_pooling_averages_noise_that_sampling_keeps():
    problem = patch(sizes=(8000, 8000), n_features=12, bend=0.2, noise=2)
    assert error(problem, n_samples=300, sampling="pooled") < error(problem, n_samples=300) / 2


def test_rank_approaches_the_exact_kernel(bent):
    exact = run(bent, rank=None, tol=0).aligned
    low, middle, high = (np.abs(run(bent, rank=rank, tol=0).aligned - exact).max() for rank in (5, 30, 100))
    assert low > 5 * middle > 25 * high
    assert high < 1e-4


def test_tol_stops_after_thirty_iterations_and_zero_never(bent):
    loose, tight, never = (run(bent, tol=tol, max_iter=200).levels[0] for tol in (1, 1e-6, 0))
    assert (loose.n_iter, loose.converged, never.n_iter, never.converged) == (30, True, 200, False)
    assert 30 < tight.n_iter < 200
    steps = np.abs(np.diff(tight.sigma_history))
    assert steps[-1] < 1e-6 <= steps[28:-1].min()


def test_independent_normalization_alone_ignores_a_batch_effect(bent):
    batch = replace(bent, source_features=3 * bent.source_features + 2)
    np.testing.assert_allclose(run(batch).aligned, run(bent).aligned, atol=1e-4)
    assert batch.error(batch.register(BASE, feature_normalization="joint").aligned) > 2 * error(bent)


@pytest.mark.parametrize("normalization", ["joint", "target"])
def test_shared_normalization_keeps_absolute_levels(normalization):
    """A piece from the high end of a gradient: centred on its own mean, it would look like the middle."""
    rng = np.random.default_rng(0)
    piece, whole = rng.uniform([2, 0], [3, 1], (200, 2)), rng.uniform([0, 0], [3, 1], (600, 2))
    level = det.Level(linear="rigid", nonrigid=False, feature_weight=3, outlier_rate=0.7)
    shared, independent = (
        det.register(piece - 9, whole, piece[:, 0], whole[:, 0], levels=[level], feature_normalization=choice)
        for choice in (normalization, "independent")
    )
    assert shared.aligned[:, 0].mean() == pytest.approx(2.5, abs=0.2)
    assert independent.aligned[:, 0].mean() == pytest.approx(1.5, abs=0.3)


VARIANTS = {
    "linear": ["rigid", "affine"],
    "nonrigid": [False],
    "stiffness": [1000],
    "smoothness": [0.6],
    "geodesic_weight": [0.5, 1],
    "feature_weight": [0],
    "outlier_rate": [0],
    "outlier_model": ["uniform"],
    "spread": [0.3],
    "concentration": [1],
    "covariance": ["isotropic", "full"],
    "posterior_variance": [True],
    "n_samples": [None, (None, 150)],
    "sampling": ["vgis", "pooled"],
    "rank": [None, 10],
    "matching_rank": [60],
}


@pytest.mark.parametrize("first", list(VARIANTS)[:-1])
def test_every_pair_of_options_registers_or_is_refused(first):
    problem = patch(sizes=(300, 320), n_features=12, bend=0.05, angle=25)
    for second in list(VARIANTS)[list(VARIANTS).index(first) + 1 :]:
        for values in itertools.product(VARIANTS[first], VARIANTS[second]):
            options = {"n_samples": 200, "max_iter": 40} | dict(zip((first, second), values, strict=True))
            if options.get("geodesic_weight") and options.get("rank", 1) is None:
                with pytest.raises(ValueError, match="geodesic_weight needs a rank"):
                    run(problem, **options)
            else:  # it starts at 0.45; shape alone is slow to converge and less precise
                assert error(problem, **options) < (0.35 if options.get("feature_weight") == 0 else 0.1), options


@pytest.mark.parametrize("field", fields(det.Level), ids=lambda field: field.name)
@pytest.mark.parametrize("value", [-1, np.nan, "many", [1, 2, 3]])
def test_bad_value_is_refused_by_name(field, value):
    with pytest.raises(ValueError, match=f"^{field.name}="):
        det.Level(**{field.name: value})


@pytest.mark.parametrize(
    "options", [{"outlier_rate": 1}, {"geodesic_weight": 1.1}, {"stiffness": 0}, {"rank": 2.5}, {"n_samples": (5, 1)}]
)
def test_bounds(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))}=.*Pass"):
        det.Level(**options)


def test_level_is_a_frozen_value():
    level = det.Level(n_samples=[100, None])
    assert {level} == {det.Level(n_samples=(100, None))}
    assert level.to_dict()["n_samples"].tolist() == [100, 0]
    with pytest.raises(FrozenInstanceError):
        level.rank = 3


def test_presets_are_the_papers_table():
    def row(level):
        field = (level.stiffness, level.smoothness, level.geodesic_weight, level.rank) if level.nonrigid else ()
        return level.outlier_rate, level.spread, level.feature_weight, level.n_samples, level.sampling, *field

    assert [row(level) for level in PRESETS["merfish"] + PRESETS["mosta"]] == [
        (0.01, 30, 5, 2000, "uniform"),
        (0.1, 0.1, 2, 5000, "uniform", 10, 1, 0, 100),
        (0.2, 1, 1, 2000, "uniform"),
        (0.1, 0.1, 1, 10000, "vgis", 1, 1, 0, 150),
    ]


def test_endless_level_is_refused_before_any_level_runs(monkeypatch):
    monkeypatch.setattr("det.core.algorithm.hierarchy.solve", lambda *_, **__: pytest.fail("a level ran"))
    points = np.random.default_rng(0).normal(size=(250_000, 2))
    with pytest.raises(ValueError, match="would need .* n_samples"):
        det.register(points, points, levels=[det.Level(), det.Level(n_samples=None, nonrigid=False)])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_levels_beyond_a_memory_cap_are_refused_with_the_mend():
    script = """
import resource, numpy as np, det
det.register
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
rng = np.random.default_rng(0)
for n_points, n_features, options in [
    (20_000, 1, dict(n_samples=None, rank=None)),
    (20_000, 1, dict(n_samples=None, matching_rank=10_000)),
    (20_000, 1, dict(n_samples=None, geodesic_weight=1, geodesic_neighbors=10_000)),
    (50, 20_000, dict(covariance="full")),
]:
    try:
        det.register(*rng.normal(size=(2, n_points, 2)), *rng.normal(size=(2, n_points, n_features)),
                     levels=[det.Level(**options)], n_jobs=1)
    except ValueError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    fixes = ["smaller rank", "matching_rank=None", "geodesic_neighbors", "covariance='diagonal'"]
    for line, fix in zip(done.stdout.splitlines(), fixes, strict=True):
        assert "GB of memory" in line
        assert fix in line
