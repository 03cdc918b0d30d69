import numpy as np
import pytest

from det.core.algorithm.sampling import draw, importance, sample
from det.core.geometry.points import Frame, Points
from det.core.level import Level

VGIS = Level(sampling="vgis")


@pytest.fixture(scope="module")
def tissue():
    """A square of two halves, with a small mixed region, and stray points around it."""
    rng = np.random.default_rng(0)
    square, strays = rng.uniform(-1, 1, (20_000, 2)), rng.uniform(-3, 3, (700, 2))
    coordinates = np.vstack([square, strays[np.abs(strays).max(1) > 1.2]])
    inside = np.abs(coordinates).max(1) <= 1
    rare = np.linalg.norm(coordinates - 0.5, axis=1) < 0.1
    features = 0.02 * rng.normal(size=(len(coordinates), 10))
    features[:, 0] += coordinates[:, 0] > 0
    features[:, 1] += rare * rng.integers(0, 2, len(coordinates))
    regions = {
        "interface": inside & (np.abs(coordinates[:, 0]) < 0.02),
        "rare": rare,
        "edge": inside & (np.abs(coordinates).max(1) > 0.98),
        "interior": np.abs(coordinates + 0.5).max(1) < 0.3,
        "strays": ~inside,
    }
    return Points(coordinates, features), regions


def shares(tissue, level):
    """Each region's share of the sample, over its share of the points."""
    points, regions = tissue
    chosen = sample(points, 3000, level, Frame.from_rows(points.features), 1.0, np.random.default_rng(1))
    taken = np.isin(points.coordinates[:, 0], chosen.coordinates[:, 0])
    assert taken.sum() == 3000
    return {name: taken[rows].mean() / taken.mean() for name, rows in regions.items()}


def test_vgis_favours_interfaces_rare_regions_and_edges_but_not_strays(tissue):
    got = shares(tissue, VGIS)
    assert got["interface"] > 3
    assert got["rare"] > 3
    assert got["edge"] > got["interior"] * 1.2
    assert got["strays"] < 0.5


@pytest.mark.parametrize("level", [Level(), Level(sampling="vgis", vgis_floor=1e3)], ids=["uniform", "high floor"])
def test_even_shares(tissue, level):
    assert list(shares(tissue, level).values()) == pytest.approx([1] * 5, abs=0.4)


def test_boundary_weight_moves_samples_to_the_edge(tissue):
    none, much = (shares(tissue, Level(sampling="vgis", vgis_boundary_weight=weight)) for weight in (0, 10))
    assert none["edge"] < 1 < 2 < much["edge"]
    assert much["strays"] < 0.5


def test_larger_voxels_blur_the_interface(tissue):
    fine, coarse = (shares(tissue, Level(sampling="vgis", vgis_voxel_size=side)) for side in (0.05, 0.4))
    assert fine["interface"] > 1.5 * coarse["interface"]


def test_importance_is_the_papers_formula():
    """3 × 3 voxels of two points, and two lone voxels."""
    voxels = np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)] + [(5, 5), (-5, -5)], float)
    features = np.zeros((22, 2))
    features[8], features[2] = [1, 6], [0.2, 0]  # in the middle voxel, and in one at a side
    level = Level(vgis_floor=0.01, vgis_boundary_weight=2, vgis_voxel_size=1)
    weights = importance(Points(voxels.repeat(2, axis=0), features), level)
    np.testing.assert_allclose(weights[::2], 0.01 + np.array([1, 0.5, 1, 0.5, 3, 0.5, 1, 0.5, 1, 0, 0]))


def test_importance_has_no_units(tissue):
    points, _ = tissue
    level = Level(vgis_voxel_size=0.1)
    scaled = Points(1024 * points.coordinates, (8 * points.features + 100).astype(np.float32))
    np.testing.assert_allclose(importance(scaled, level, 8, 1024), importance(points, level), atol=1e-5)


@pytest.mark.parametrize("sampling", ["uniform", "vgis", "pooled"])
@pytest.mark.parametrize(("n_dims", "n_features"), [(1, 1), (2, 0), (3, 4), (5, 2)])
def test_sample_has_about_the_size_asked_whatever_the_row_order(sampling, n_dims, n_features):
    rng = np.random.default_rng(0)
    points = Points(rng.normal(size=(3000, n_dims)), rng.normal(size=(3000, n_features)))
    first, second = (
        sample(each, 300, Level(sampling=sampling), Frame.from_rows(points.features), 1.0, np.random.default_rng(1))
        for each in (points, points[rng.permutation(3000)])
    )
    assert len(first) == pytest.approx(300, rel=0.15 if sampling == "pooled" else 0)
    np.testing.assert_allclose(np.sort(first.coordinates, axis=0), np.sort(second.coordinates, axis=0))


def test_pooling_takes_means_of_coordinates_and_features(tissue):
    coordinates = tissue[0].coordinates
    pooled = sample(
        Points(coordinates, 3 * coordinates + 1), 500, Level(sampling="pooled"), Frame(np.ones(2), 3), 1, None
    )
    np.testing.assert_allclose(pooled.features, pooled.coordinates, atol=1e-12)


def test_draw_takes_the_same_points_in_any_pose(tissue):
    coordinates = tissue[0].coordinates
    rows = [draw(each, 100, np.random.default_rng(0)) for each in (coordinates, coordinates[:, ::-1] * 2 + 5)]
    np.testing.assert_array_equal(*rows)
