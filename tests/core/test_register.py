"""What `register` promises for any levels: its options are obeyed, its results repeat, and bad input is named."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree
from splits import generated, part, patterned, radius, turned

import det

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]


@pytest.fixture(scope="module")
def tissue():
    return generated(2500, rotation=25, scale=1.08)


@pytest.mark.parametrize("levels", ["auto", "merfish", "mosta"])
def test_one_seed_gives_one_result_on_any_number_of_threads(levels):
    case = generated(6000, rotation=0)
    one, two, five = (det.register(*case.arrays, levels=levels, n_jobs=n).aligned for n in (1, 2, 5))
    np.testing.assert_array_equal(one, two)
    np.testing.assert_array_equal(one, five)


@pytest.mark.parametrize("levels", ["auto", "merfish"])
def test_the_order_of_rows_matters_less_than_the_seed(tissue, levels):
    rng = np.random.default_rng(0)
    rows = rng.permutation(2500)
    first, reseeded = (det.register(*tissue.arrays, levels=levels, rng=seed).aligned for seed in (0, 1))
    shuffled = det.register(*part(tissue, rows, rng.permutation(2500)).arrays, levels=levels).aligned
    assert np.abs(shuffled - first[rows]).mean() < 0.1 * np.abs(reseeded - first).mean()


def test_the_result_follows_the_target_and_ignores_the_sources_pose(tissue):
    moved = replace(tissue, source=turned(tissue.source, 77) * 40 - 1e6, target=turned(tissue.target, -30) / 9 + 5)
    expected = turned(tissue.register().aligned, -30) / 9 + 5
    assert np.linalg.norm(moved.register().aligned - expected, axis=1).mean() < 0.004 * moved.radius


@pytest.mark.parametrize("levels", ["auto", "merfish"])
@pytest.mark.parametrize("model", ["rigid", "similarity", "affine"])
def test_a_linear_model_is_obeyed_exactly(tissue, model, levels):
    fit = det.register(*tissue.arrays, levels=levels, model=model)
    np.testing.assert_allclose(fit.aligned, det.Transform.from_matrix(fit.transform.matrix)(tissue.source), atol=1e-8)
    stretches = np.linalg.svd(fit.transform.matrix[:2, :2], compute_uv=False)
    assert (np.ptp(stretches) < 1e-12) == (model != "affine")
    assert np.allclose(stretches, 1, atol=1e-12) == (model == "rigid")
    assert tissue.error(fit.aligned) < 0.1 * tissue.error(tissue.source)


def test_scale_false_keeps_the_size_of_a_bending_map_too(tissue):
    assert tissue.register().diagnostics["scale"] < 0.97
    assert tissue.register(scale=False).diagnostics["scale"] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("levels", ["auto", "merfish"])
@pytest.mark.parametrize("truth", [False, True])
def test_mirror_is_obeyed_even_against_the_data(levels, truth):
    case = generated(800, mirror=truth)
    with pytest.warns(det.AlignmentWarning, match=f"pass mirror={truth}") if levels == "auto" else nullcontext():
        fit = det.register(*case.arrays, levels=levels, mirror=not truth)
    assert (np.linalg.det(fit.transform.matrix) < 0) == (not truth)


def twofold(x, y):
    return [np.cos(3 * x), np.cos(3 * y), x * y, np.cos(2 * x + 3 * y), np.cos(4 * x - y)]


@pytest.mark.parametrize("side", [1, -1])
def test_prealigned_refines_the_pose_that_it_is_given(side):
    case = patterned(twofold)
    case = replace(case, source=turned(side * case.truth, 6) + 0.08, truth=side * case.truth)
    assert case.error(case.register(prealigned=True).aligned) < 0.03


@pytest.mark.parametrize("levels", ["auto", "merfish"])
@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("side", [1, -1])
def test_landmarks_settle_the_pose(side, count, levels):
    case = patterned(twofold)
    case = replace(case, truth=side * case.truth)
    fit = det.register(*case.arrays, levels=levels, landmarks=(case.source[:count], case.truth[:count] + 0.02))
    assert case.error(fit.aligned) < 0.06


def test_one_bad_landmark_among_several_is_named_and_left_out():
    case = patterned(twofold)
    clicked = case.truth[:5].copy()
    clicked[3] = -clicked[3] + 0.5
    with pytest.warns(det.AlignmentWarning, match="left out: number 4."):
        assert case.error(case.register(landmarks=(case.source[:5], clicked)).aligned) < 0.03


def test_landmarks_bend_the_field_where_the_features_say_nothing():
    case = patterned(lambda x, y: [np.sin(k * y + k) for k in range(2, 8)])
    case = replace(case, source=case.truth + np.column_stack([0.12 * np.sin(2 * case.truth[:, 0]), np.zeros(2000)]))
    alone = case.register(prealigned=True).aligned
    rows = KDTree(case.truth).query([(x, y) for x in np.linspace(-1.4, 1.4, 5) for y in (-0.8, 0, 0.8)])[1]
    guided = case.register(prealigned=True, landmarks=(case.source[rows], case.truth[rows])).aligned
    assert case.error(guided) < 0.5 * case.error(alone)


def test_the_inputs_are_not_changed(tissue):
    arrays = [array.copy() for array in tissue.arrays]
    for array in arrays:
        array.flags.writeable = False
    assert tissue.error(det.register(*arrays).aligned) < 0.02


def test_constant_features_are_as_none(tissue):
    ones = np.ones((2500, 3))
    points = tissue.target[:500] + radius(tissue.target), tissue.target[:500]
    with_ones, without = (det.register(*points, *features, quiet=True) for features in ([ones[:500]] * 2, ()))
    np.testing.assert_array_equal(with_ones.aligned, without.aligned)


POINTS, VALUES = np.random.default_rng(0).random((2, 50, 2))
WITH_NAN = np.where(np.arange(50)[:, None] == 7, np.nan, POINTS)


@pytest.mark.parametrize(
    ("arrays", "options", "error", "message"),
    [
        ((POINTS, POINTS[:, :1]), {}, ValueError, "dimensions differ"),
        ((WITH_NAN, POINTS), {}, ValueError, "source has NaN or infinite .* row 7"),
        ((POINTS, POINTS, VALUES, WITH_NAN), {}, ValueError, "target_features has NaN"),
        ((POINTS, POINTS, VALUES[:9], VALUES), {}, ValueError, "source_features has 9 rows"),
        ((POINTS, POINTS, VALUES), {}, ValueError, "same features for both sides"),
        ((POINTS, POINTS, sp.csr_array(VALUES), VALUES), {}, TypeError, "sparse matrix"),
        ((POINTS[:3], POINTS), {}, ValueError, "too few points: 3"),
        ((POINTS, np.ones((50, 2))), {}, ValueError, "in one place"),
        (([["a", "b"]] * 9, POINTS), {}, TypeError, "real numbers"),
        ((POINTS, POINTS), {"levels": "fast"}, ValueError, "'auto', 'merfish', 'mosta'"),
        ((POINTS, POINTS), {"levels": []}, ValueError, "levels is empty"),
        ((POINTS, POINTS), {"levels": [{"rank": 3}]}, TypeError, "list of det.Level"),
        ((POINTS, POINTS), {"levels": [det.Level()], "model": "rigid"}, ValueError, "does more than"),
        ((POINTS, POINTS), {"model": "rigid", "scale": True}, ValueError, "model='similarity'"),
        ((POINTS, POINTS), {"mirror": True, "prealigned": True}, ValueError, "Drop one"),
        ((POINTS, POINTS), {"scale": 2.0}, ValueError, "scale=2.0 is not an option"),
        ((POINTS, POINTS), {"landmarks": (POINTS[:3], POINTS[:4])}, ValueError, "same rows"),
        ((POINTS, POINTS), {"n_jobs": 0}, ValueError, "n_jobs=0"),
        ((POINTS, POINTS), {"rng": -1}, ValueError, "no seed"),
        ((POINTS + 50, POINTS, VALUES, VALUES), {"prealigned": True}, ValueError, "prealigned=True"),
    ],
)
def test_bad_input_is_named(arrays, options, error, message):
    with pytest.raises(error, match=message):
        det.register(*arrays, **options)
