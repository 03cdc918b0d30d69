import numpy as np
import pytest

from det.core.geometry import overlap as module
from det.core.geometry.overlap import coverage, overlap


def cells(n, low=0.0, high=1.0, seed=0, n_dims=2):
    """Random points in the unit cube, stretched to `low`..`high` along the first axis."""
    points = np.random.default_rng(seed).random((n, n_dims))
    points[:, 0] = low + (high - low) * points[:, 0]
    return points


@pytest.mark.parametrize(("n_dims", "n", "margin"), [(1, 2000, 10), (2, 4000, 5), (3, 8000, 4)])
def test_shared_tissue_is_marked_up_to_the_cut(n_dims, n, margin):
    """The margin is widest on a line, where random points leave gaps of five spacings and more."""
    a, b = cells(n, n_dims=n_dims), cells(n, 0.5, 1.5, 1, n_dims)
    spacing = n ** (-1 / n_dims)
    for values, depth in zip(overlap(a, b), (a[:, 0] - 0.5, 1 - b[:, 0]), strict=True):
        assert values[depth > 0].mean() > 0.97
        assert values[(depth > 0) & (depth < 5 * spacing)].mean() > 0.9
        assert values[depth < -margin * spacing].max() < 0.05


def test_cells_and_spots_overlap_both_ways():
    spots = np.mgrid[0.025:1:0.05, 0.025:1:0.05].reshape(2, -1).T
    points = cells(20_000, 0.5, 1.5)
    on_cells, on_spots = overlap(spots, points)
    assert on_cells[spots[:, 0] > 0.5].min() > 0.99 and on_cells[spots[:, 0] < 0.45].max() == 0
    assert on_spots[points[:, 0] < 1].min() > 0.99 and on_spots[points[:, 0] > 1.125].max() == 0


def test_sparse_tissue_beside_dense_is_still_tissue():
    b = np.vstack([cells(9000, 0, 0.5, 1), cells(300, 0.5, 1, 2)])
    a = cells(3000)
    assert overlap(a, b)[0][a[:, 0] > 0.5].mean() > 0.95


def test_holes_and_gaps_between_pieces_are_not_tissue():
    a, b = cells(5000, 0, 2), np.vstack([cells(3000, 0, 0.8, 1), cells(3000, 1.2, 2, 2)])
    values = overlap(a, b[np.hypot(*(b - [0.4, 0.5]).T) > 0.2])[0]
    assert values[np.hypot(*(a - [0.4, 0.5]).T) < 0.12].max() < 0.05
    assert values[abs(a[:, 0] - 1) < 0.12].max() < 0.05
    assert values[a[:, 0] > 1.2].mean() > 0.98


def test_a_stray_point_claims_little():
    a, b = cells(4000, 1, 2), np.vstack([cells(4000, seed=1), [[1.6, 0.5]]])
    assert (overlap(a, b)[0][a[:, 0] > 1.1] > 0.5).mean() < 0.06


def test_duplicates_order_and_units_change_nothing():
    a, b = cells(900), cells(900, 0.5, 1.5, 1)
    clean = overlap(a, b)[0]
    np.testing.assert_array_equal(overlap(a[::-1], np.repeat(b, 7, axis=0))[0][::-1], clean)
    np.testing.assert_allclose(overlap(a * 1e3 + 1e7, b * 1e3 + 1e7)[0], clean, atol=1e-5)


def test_cells_without_a_position_overlap_nothing():
    a, b = cells(300), cells(300, seed=1)
    a[3] = np.nan
    assert overlap(a, b)[0][3] == 0
    assert not overlap(a[3:4], b)[1].any()
    assert overlap(b[:1], b[:1])[0][0] == 1


def test_large_slices_are_pooled(monkeypatch):
    monkeypatch.setattr(module, "_MAX_POINTS", 5000)
    a, b = cells(50_000), cells(50_000, 0.5, 1.5, 1)
    values = overlap(a, b)[0]
    assert values[a[:, 0] > 0.5].mean() > 0.99 and values[a[:, 0] < 0.44].max() == 0


@pytest.mark.parametrize("n", [500, 3000])
def test_two_samples_of_one_tissue_leave_no_cell_outside(n):
    for seed in range(5):
        assert min(values.min() for values in overlap(cells(n, seed=seed), cells(n, seed=seed + 10))) >= 0.5


def test_coverage_is_one_side_of_the_overlap():
    first, second = np.random.default_rng(0).random((2, 800, 2))
    first += [0.5, 0]
    np.testing.assert_array_equal(coverage(first, second), overlap(first, second)[0])
    assert coverage(first, second).mean() == pytest.approx(0.55, abs=0.1)
