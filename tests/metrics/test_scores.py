"""Each score on a case that can be worked out on paper."""

import numpy as np
import pytest

from det import metrics

# Two rows of ten cells, 1 apart with a slight stretch that breaks ties. The border is after 4 cells, and after 6.
LINE = np.arange(10) * (1 + 1e-6 * np.arange(10))
ROWS = LINE, LINE, list("aaaabbbbbb"), list("aaaaaabbbb")


def test_jaccard_counts_bins_not_cells():
    source, target = [[0, 0], [0.1, 0.1], [1.5, 0], [3, 3]], [[0, 0], [3, 3], [0, 3], [1.5, 1.5]]
    assert metrics.jaccard(source, target, bins=3) == 2 / 5


def test_jaccard_has_the_papers_grid_for_large_slices():
    points = np.mgrid[:100, :200].reshape(2, -1).T
    assert metrics.jaccard(points, points[points[:, 0] < 62]) == 31 / 50


def test_topology():
    # Neighbours before: 0:{1,2} 1:{0,2} 2:{0,1} 3:{1,2}; after: 0:{1,3} 1:{0,3} 2:{1,3} 3:{0,1}.
    assert metrics.topology([0, 1, 3, 7], [0, 1, 7, 3], n_neighbors=2) == 0.5
    points = np.random.default_rng(0).random((200, 2))
    assert metrics.topology(points, 3 * points[:, ::-1] + 5) == 1


def test_smoothed_pcc():
    # Each slice is two pairs of cells. Smoothed and centred, they are ±(1, 0, -1) and ±(1, -1, 0): r = 1/2.
    points = [0, 1, 10, 11]
    source = np.array([[2, 0, 0], [0, 0, -2], [-1, 5, 1], [-1, -5, 1]])
    target = np.array([[1, -1, 0], [1, -1, 0], [-1, 1, 0], [-1, 1, 0]]) + [7, 0, 3]
    assert metrics.smoothed_pcc(points, points, source, target, n_neighbors=2) == pytest.approx(0.5)
    assert np.isnan(metrics.smoothed_pcc(points, points, source[:, :1], target[:, :1]))


def test_folds_are_the_minority_orientation():
    keep, flip = np.eye(2), np.diag([1, -1])
    assert metrics.folded_share([flip] * 4) == 0
    assert metrics.folded_share([flip, flip, flip, keep]) == 0.25
    assert metrics.folded_share([1, 1, 1, 0]) == 0.25


def test_label_scores():
    # The table of given by wanted is [[4, 0], [2, 4]]: 13 pairs agree, of 21 and 21, among 45.
    assert metrics.label_accuracy(*ROWS) == 0.8
    assert metrics.label_ari(*ROWS) == pytest.approx((13 - 21 * 21 / 45) / (21 - 21 * 21 / 45))
    assert metrics.label_macro_f1(LINE, LINE, list("aaaaaaaaab"), list("aaaaaaaabb")) == pytest.approx(
        (16 / 17 + 2 / 3) / 2
    )


def test_common_scores_skip_labels_that_the_source_lacks_and_all_skip_missing_ones():
    case = LINE[:6], LINE[:6], ["a", "a", "b", "b", None, "b"], ["a", "a", "b", "c", "a", np.nan]
    assert metrics.label_accuracy(*case) == 0.75
    assert metrics.label_macro_f1(*case) == pytest.approx((1 + 2 / 3 + 0) / 3)
    for score in (metrics.label_accuracy, metrics.label_macro_f1, metrics.label_ari):
        assert score(*case, common=True) == 1


def test_boundary_scores():
    # The boundary cells are 3, 4 and 5, 6: at distances 2, 1 and 1, 2 from the other slice's.
    assert metrics.boundary_chamfer(*ROWS, n_neighbors=2) == pytest.approx(1.5, abs=1e-3)
    assert [metrics.boundary_f1(*ROWS, n_neighbors=2, tolerance=t) for t in (0.5, 1.5, 2.5)] == [0, 0.5, 1]
    assert metrics.boundary_f1(*ROWS, n_neighbors=2) == 0.5
    # Bins of 1.8 hold cells 3 | 4, 5 | 6.
    assert metrics.boundary_jaccard(*ROWS, n_neighbors=2, bins=5) == 1 / 3


def test_domain_scores():
    # For each label one direction is 0 and the other (1 + 2) / 6; the centroids are 1 apart.
    assert metrics.domain_chamfer(*ROWS) == pytest.approx(0.25, abs=1e-3)
    assert metrics.centroid_error(*ROWS) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "name", ["boundary_f1", "boundary_jaccard", "boundary_chamfer", "domain_chamfer", "centroid_error"]
)
def test_no_common_label_gives_nan(name):
    assert np.isnan(getattr(metrics, name)(LINE, LINE, list("aaaabbbbbb"), list("xxxxxxyyyy")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.jaccard(np.ones((4, 2)), np.ones((4, 3))), "2 columns and target 3"),
        (lambda: metrics.jaccard([[0, np.nan]], [[0, 0]]), "aligned has NaN"),
        (lambda: metrics.jaccard(LINE, LINE, bins=0), "bins"),
        (lambda: metrics.topology(LINE, LINE[:5]), "5 rows and source 10"),
        (lambda: metrics.label_ari(LINE, LINE, ["a"], ROWS[3]), "source_labels has 1 rows"),
        (lambda: metrics.smoothed_pcc(LINE, LINE, np.ones((10, 2)), np.ones((10, 3))), "one basis"),
        (lambda: metrics.folded_share(np.ones((4, 2))), "determinants"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
