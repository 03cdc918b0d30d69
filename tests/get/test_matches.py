import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree

import det


@pytest.fixture(scope="module")
def pair():
    """A source in its true place, and a target that has lost its right half."""
    src, tgt = det.datasets.synthetic(1500)
    src.obsm["spatial_aligned"], tgt.obsm["spatial_aligned"] = src.obsm["spatial_true"], tgt.obsm["spatial"]
    tgt = tgt[tgt.obsm["spatial"][:, 0] < 500].copy()
    det.pp.joint_pca([src, tgt])
    return src, tgt


def test_each_source_cell_in_the_overlap_has_a_distribution(pair):
    src, tgt = pair
    matches = det.get.matches(src, tgt)
    assert sp.issparse(matches) and matches.shape == (src.n_obs, tgt.n_obs)
    assert matches.data.min() > 0 and matches.nnz < 20 * src.n_obs
    sums, x = np.ravel(matches.sum(1)), src.obsm["spatial_true"][:, 0]
    assert np.isclose(sums[x < 500], 1).mean() > 0.99 and not sums[x > 560].any()


def test_the_best_match_is_near_and_alike(pair):
    src, tgt = pair
    inside = src.obsm["spatial_true"][:, 0] < 480
    best, points = np.ravel(det.get.matches(src, tgt).argmax(1))[inside], src.obsm["spatial_true"][inside]
    nearest = KDTree(tgt.obsm["spatial"]).query(points)[1]
    agreement = [
        (tgt.obs["label"].to_numpy()[c] == src.obs["label"].to_numpy()[inside]).mean() for c in (best, nearest)
    ]
    assert agreement[0] > agreement[1] + 0.15
    assert np.linalg.norm(tgt.obsm["spatial"][best] - points, axis=1).mean() < 15  # the spacing


def test_columns_can_sum_to_one_instead(pair):
    matches = det.get.matches(*pair, normalize="target")
    assert matches.shape == (pair[0].n_obs, pair[1].n_obs)
    assert np.isclose(matches.sum(0), 1).mean() > 0.99


def test_a_shuffled_copy_is_matched_cell_for_cell(pair):
    order = np.random.default_rng(0).permutation(pair[0].n_obs)
    copy = pair[0][order].copy()
    copy.obsm["spatial_aligned"][7] = np.nan
    matches = det.get.matches(copy, pair[0])
    assert matches[7].nnz == 0
    assert np.array_equal(np.delete(np.ravel(matches.argmax(1)), 7), np.delete(order, 7))
