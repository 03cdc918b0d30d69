import sys
from dataclasses import replace
from types import SimpleNamespace

import anndata as ad
import numpy as np
import oracle
import pytest
from domains import arms, patch
from scipy.spatial import KDTree

import det
from det.core.algorithm import geodesic
from det.core.transform.fields import gaussian_kernel

pytestmark = pytest.mark.slow

EUCLIDEAN = det.Level(feature_weight=4, spread=0.3, max_iter=80)
GEODESIC = replace(EUCLIDEAN, geodesic_weight=1)


def error(problem, level):
    return problem.error(problem.register(level, prealigned=True).aligned)


def kernel(points, features=None, **options):
    features = points[:, :0] if features is None else features
    factor = geodesic.surface_coherence(points, features, replace(GEODESIC, **options), np.random.default_rng(0)).factor
    return factor @ factor.T


@pytest.mark.parametrize("joined", [True, False], ids=["two arms", "disconnected"])
def test_pieces_that_move_apart_register_better(joined):
    problem = arms(joined=joined)
    without = error(problem, EUCLIDEAN)
    for weight in (0.5, 1):
        assert error(problem, replace(GEODESIC, geodesic_weight=weight)) < 0.6 * without


@pytest.mark.parametrize("sampling", ["uniform", "vgis", "pooled"])
def test_sample_too_sparse_to_show_the_tear(sampling):
    problem, options = arms(sizes=(6000, 6000), gap=0.06), {"n_samples": 600, "sampling": sampling}
    assert error(problem, replace(GEODESIC, **options)) < 0.7 * error(problem, replace(EUCLIDEAN, **options))


def test_features_part_pieces_that_touch():
    problem = arms(gap=0, joined=False)
    source, target = (np.sign(points[:, 1:]) for points in problem.arrays[:2])
    problem = replace(
        problem,
        source_features=np.hstack([problem.source_features, 3 * source]),
        target_features=np.hstack([problem.target_features, 3 * target]),
    )
    assert error(problem, GEODESIC) < 0.6 * error(problem, replace(GEODESIC, geodesic_feature_weight=0))


def test_too_many_neighbours_bridge_the_gap():
    problem = arms(joined=False)
    assert error(problem, GEODESIC) < 0.6 * error(problem, replace(GEODESIC, geodesic_neighbors=80))


def test_stored_transform_moves_new_points(tmp_path):
    problem, new = arms(), arms(seed=1)
    transform = problem.register(GEODESIC, prealigned=True).transform
    ad.AnnData(uns={"transform": transform.to_dict()}).write_h5ad(tmp_path / "stored.h5ad")
    moved = det.Transform.from_dict(ad.read_h5ad(tmp_path / "stored.h5ad").uns["transform"])(new.source)
    np.testing.assert_array_equal(moved, transform(new.source))
    assert new.error(moved) < 0.6 * new.error(problem.register(EUCLIDEAN, prealigned=True).transform(new.source))


@pytest.mark.parametrize("weight", [0.3, 1])
def test_kernel_is_the_papers_mixture_on_a_hairpin(weight):
    angles = np.linspace(-2.8, 2.8, 300)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    expected = weight * np.exp(-((angles - angles[:, None]) ** 2) / 2) + (1 - weight) * gaussian_kernel(
        points, points, 1
    )
    np.testing.assert_allclose(kernel(points, geodesic_weight=weight), expected, atol=0.01)


def test_indefinite_kernel_becomes_a_close_covariance():
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    around = np.abs(np.angle(np.exp(1j * (angles - angles[:, None]))))
    raw = np.exp(-((around / 1.5) ** 2) / 2)
    got = kernel(np.column_stack([np.cos(angles), np.sin(angles)]), smoothness=1.5)
    assert np.linalg.eigvalsh(raw)[0] < -0.1
    assert np.linalg.eigvalsh(got)[0] > -1e-9
    np.testing.assert_allclose(got, raw, atol=0.06)


def test_registration_matches_the_oracle_with_that_kernel():
    problem, level = patch(sizes=(300, 200)), replace(GEODESIC, geodesic_weight=0.5, max_iter=15, tol=0)
    y, x, f_y, f_x = ((each - each.mean(0)) / oracle.statistics(each)[1] for each in problem.arrays)
    expected = oracle.algorithm_1(
        y, x, f_y, f_x, oracle.options(**level.to_dict()), kernel(y, f_y, geodesic_weight=0.5)
    )
    fit = det.register(y, x, f_y, f_x, levels=[level])
    assert fit.levels[0].sigma == pytest.approx(expected.sigma, rel=1e-4)
    np.testing.assert_allclose(fit.aligned, expected.aligned, atol=0.015)  # the stored field blends neighbours


def test_crumbs_do_not_use_up_the_rank():
    rng = np.random.default_rng(0)
    body = rng.uniform(-1.5, 1.5, (1500, 2))
    crumbs = np.repeat(np.arange(30)[:, None] * [-3, 0] - 5, 10, axis=0) + 0.01 * rng.normal(size=(300, 2))
    assert kernel(np.vstack([crumbs, body]), rank=30).diagonal()[300:].mean() > 0.8


@pytest.mark.parametrize("n_dims", [1, 2, 3])
def test_repeated_points(n_dims):
    problem = patch(sizes=(300, 300), n_dims=n_dims)
    rows = np.concatenate([np.arange(300), np.zeros(40, int)])
    fit = det.register(
        problem.source[rows], problem.target, problem.source_features[rows], problem.target_features, levels=[GEODESIC]
    )
    assert problem.error(fit.aligned[:300]) < 1.5 * problem.error(problem.register(GEODESIC).aligned)


def test_large_graphs_in_many_dimensions_go_to_pynndescent(monkeypatch):
    """Through a stand-in, because pynndescent compiles for minutes. It marks neighbours that it lacks with −1."""
    problem, calls = arms(sizes=(400, 400)), []

    def search(points, *, n_neighbors, random_state, n_jobs):
        calls.append((points.shape, n_jobs))
        distances, found = KDTree(points).query(points, n_neighbors)
        found[0, 8:] = -1
        return SimpleNamespace(neighbor_graph=(found.astype(np.int32), distances))

    monkeypatch.setitem(sys.modules, "pynndescent", SimpleNamespace(NNDescent=search))
    exact = kernel(problem.source, problem.source_features)
    monkeypatch.setattr(geodesic, "_EXACT_SEARCH_UP_TO", 300)
    kernel(problem.source)
    np.testing.assert_allclose(kernel(problem.source, problem.source_features), exact, atol=0.03)
    assert calls == [((400, 10), 1)]
