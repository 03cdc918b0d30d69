import anndata as ad
import numpy as np
import pytest
from sklearn.decomposition import PCA
from slices import aligned, clean, logged, pair

import det
from det.pp._basis import GeneBasis


@pytest.fixture
def fits(monkeypatch):
    calls, fit = [], GeneBasis.fit
    monkeypatch.setattr(GeneBasis, "fit", lambda *args, **options: calls.append(None) or fit(*args, **options))
    return calls


def test_a_pca_of_each_slice_alone_is_refused():
    source, target = pair()
    for adata in (source, target):
        adata.obsm["X_pca"] = PCA(10, random_state=0).fit_transform(logged(adata.X))
    with pytest.raises(ValueError, match="fitted separately.*joint_pca"):
        aligned(source, target, use_rep="X_pca")


@pytest.mark.slow
def test_scanpys_pca_is_refused_if_separate_even_after_filtering_and_accepted_if_joint():
    import scanpy as sc

    source, target = pair()
    both = ad.concat([source, target], index_unique="-")
    for adata in (source, target, both):
        adata.X = logged(adata.X)
        sc.pp.pca(adata, n_comps=10)
    with pytest.raises(ValueError, match="fitted separately"):
        aligned(source[:300].copy(), target[:300].copy(), use_rep="X_pca")
    assert np.isfinite(aligned(both[:400].copy(), both[400:].copy(), use_rep="X_pca")).all()


def test_a_shared_embedding_is_used_as_it_is():
    source, target = pair()
    det.pp.joint_pca([source, target])
    source, target = (
        ad.AnnData(obsm={"spatial": a.obsm["spatial"], "z": a.obsm["X_joint_pca"]}) for a in (source, target)
    )
    np.testing.assert_array_equal(aligned(source, target, use_rep="z"), clean())
    assert "X_joint_pca" not in source.obsm


def test_a_slice_and_its_moved_copy_share_their_pca():
    target = pair()[1]
    target.obsm["X_pca"] = PCA(10, random_state=0).fit_transform(logged(target.X))
    assert np.isfinite(aligned(target[::-1].copy(), target, use_rep="X_pca")).all()


@pytest.mark.parametrize(
    ("embedding", "error", "message"),
    [
        (None, KeyError, "adata_tgt has no obsm"),
        (np.ones((400, 3)), ValueError, "2 and 3 columns"),
        (np.full((400, 2), np.nan), ValueError, "NaN"),
    ],
)
def test_a_bad_embedding_is_refused(embedding, error, message):
    source, target = pair()
    source.obsm["z"] = source.obsm["spatial"]
    if embedding is not None:
        target.obsm["z"] = embedding
    with pytest.raises(error, match=message):
        aligned(source, target, use_rep="z")


def test_scores_from_another_pairing_are_refitted_or_refused():
    source, target = pair()
    det.pp.joint_pca([source, target[:100].copy()])
    det.pp.joint_pca([target, source[:100].copy()])
    with pytest.raises(ValueError, match="different joint PCAs"):
        aligned(source, target, use_rep="X_joint_pca")
    np.testing.assert_array_equal(aligned(source, target), clean())


def test_the_users_joint_scores_are_used_until_another_layer_is_asked_for(fits):
    source, target = pair()
    det.pp.joint_pca([source, target], n_comps=5)
    source = source[:300].copy()
    aligned(source, target)
    assert (len(fits), source.obsm["X_joint_pca"].shape[1]) == (1, 5)
    source.layers["counts"], target.layers["counts"] = source.X, target.X
    aligned(source, target, layer="counts")
    assert (len(fits), source.obsm["X_joint_pca"].shape[1]) == (2, 40)


def test_our_own_scores_are_kept_until_the_expression_changes(fits):
    source, target = pair()
    aligned(source, target)
    aligned(source, target)
    assert len(fits) == 1
    source.X = source.X[::-1]
    aligned(source, target)
    assert len(fits) == 2
