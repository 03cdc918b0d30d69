"""`features="separate"` and `"none"` on AnnData."""

import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp
from splits import bent_halves, misses, turned

import det

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")


@pytest.fixture
def panels(section):
    """A third of a Xenium section's cells, as two slices with disjoint genes."""
    source, target = bent_halves(section("xenium_mouse_brain/ctx_hp")[::3])
    source.obsm["spatial"] = turned(source.obsm["spatial"], 200)
    return source[:, ::2].copy(), target[:, 1::2].copy()


def error(source):
    return misses(source, source.obsm["spatial_aligned"]).mean()


def test_the_default_recommends_separate_features(panels):
    with pytest.raises(ValueError, match="features=.separate."):
        det.tl.align(*panels)


def test_two_panels_are_aligned_and_the_tools_follow(panels, tmp_path):
    source, target = panels
    for adata, points in ((source, source.obsm["truth"]), (target, target.obsm["spatial"])):
        adata.obs["side"] = np.where(points[:, 0] < 2500, "left", "right")
    det.tl.align(source, target, features="separate")
    assert error(source) < 0.015
    assert "X_joint_pca" not in source.obsm
    source.write_h5ad(tmp_path / "source.h5ad")
    source = ad.read_h5ad(tmp_path / "source.h5ad")
    det.tl.transfer_labels(target, source, "side", min_overlap=0)
    assert (source.obs["side_transferred"] == source.obs["side"]).mean() > 0.95
    det.tl.uncertainty(source, target)
    distances = np.linalg.norm(source.obsm["spatial_aligned"] - source.obsm["truth"], axis=1)
    assert (distances < source.obs["spatial_aligned_uncertainty"]).mean() > 0.6
    assert source.obs["spatial_aligned_uncertainty"].median() < 6 * np.median(distances)


def test_an_embedding_goes_onto_sparse_peaks(panels):
    source, target = panels
    source.obsm["X_own"] = np.log1p(source.X.toarray()) @ np.random.default_rng(0).normal(size=(source.n_vars, 30))
    peaks = ad.AnnData(sp.csr_matrix(target.X > 1, dtype=np.int8), obsm={"spatial": target.obsm["spatial"]})
    det.tl.align(source, peaks, features="separate", use_rep=("X_own", None))
    assert error(source) < 0.02


@pytest.mark.parametrize("option", ["model", "landmarks", "guide_key", "prealigned"])
def test_the_options_work(panels, option):
    source, target = panels
    for adata, points in ((source, source.obsm["truth"]), (target, target.obsm["spatial"])):
        adata.obs["band"] = (points[:, 1] // 1000).astype(int).astype(str)
    if option == "prealigned":
        source.obsm["spatial"] = turned(source.obsm["spatial"], -200)
    landmarks = source.obsm["spatial"][::1500], source.obsm["truth"][::1500]
    value = {"model": "affine", "landmarks": landmarks, "guide_key": "band", "prealigned": True}[option]
    det.tl.align(source, target, features="separate", **{option: value})
    assert det.get.transform(source).is_linear == (option == "model")
    assert error(source) < (0.04 if option == "model" else 0.015)


def test_no_features_ignores_the_expression(panels):
    source, target = panels
    landmarks = source.obsm["spatial"][::600], source.obsm["truth"][::600]
    bare = [ad.AnnData(obs=adata.obs, obsm=dict(adata.obsm)) for adata in panels]
    for pair in (panels, bare):
        det.tl.align(*pair, features="none", landmarks=landmarks)
    np.testing.assert_array_equal(source.obsm["spatial_aligned"], bare[0].obsm["spatial_aligned"])
    assert error(source) < 0.04
