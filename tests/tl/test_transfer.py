"""Most pairs here are put in their true frame by hand, so that only the transfer is on trial."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import det


def in_true_frame(n_cells, **options):
    src, tgt = det.datasets.synthetic(n_cells, **options)
    src.obsm["spatial_aligned"], tgt.obsm["spatial_aligned"] = src.obsm["spatial_true"], tgt.obsm["spatial"].copy()
    det.pp.joint_pca([src, tgt], n_comps=20)
    return src, tgt


@pytest.fixture(scope="module")
def originals():
    return in_true_frame(1200, n_counts=25)


@pytest.fixture
def pair(originals):
    return originals[0].copy(), originals[1].copy()


def is_right(adata, key="label"):
    return (adata.obs[f"{key}_transferred"].astype(object) == adata.obs[key].astype(object)).to_numpy()


def baselines(giver, receiver, key):
    """The accuracies of the nearest cell, and of the 15 nearest in expression."""
    labels, wanted = giver.obs[key].to_numpy(), receiver.obs[key].to_numpy()
    nearest = KDTree(giver.obsm["spatial_aligned"]).query(receiver.obsm["spatial_aligned"])[1]
    alike = KDTree(giver.obsm["X_joint_pca"]).query(receiver.obsm["X_joint_pca"], 15)[1]
    names, codes = np.unique(labels, return_inverse=True)
    return (labels[nearest] == wanted).mean(), (
        names[np.eye(len(names))[codes[alike]].sum(1).argmax(1)] == wanted
    ).mean()


def left_half(adata):
    x = adata.obsm["spatial_aligned"][:, 0]
    return adata[x < np.median(x)].copy(), np.median(x)


@pytest.mark.parametrize(("key", "stronger"), [("layer", 0), ("label", 1)])
def test_votes_beat_both_position_and_expression(pair, key, stronger):
    for giver, receiver in (pair, pair[::-1]):
        det.tl.transfer_labels(giver, receiver, key)
        alone = baselines(giver, receiver, key)
        assert np.argmax(alone) == stronger
        assert is_right(receiver, key).mean() > max(alone)


def test_nearest_is_the_papers_rule(pair):
    src, tgt = pair
    det.tl.transfer_labels(src, tgt, "label", method="nearest")
    nearest = KDTree(src.obsm["spatial_aligned"]).query(tgt.obsm["spatial_aligned"])[1]
    given = tgt.obs["label_transferred"]
    assert given.notna().mean() > 0.99
    assert (given.to_numpy() == src.obs["label"].to_numpy()[nearest])[given.notna()].all()
    assert tgt.obs["label_transferred_confidence"].mean() == pytest.approx(is_right(tgt).mean(), abs=0.05)


@pytest.mark.parametrize("name", ["merfish_hypothalamus/animal1_bregma_-0.09", "seqfish_embryo/embryo1_z2"])
def test_confidence_is_calibrated_on_real_cells(name, section):
    whole = section(name)
    whole.obsm["spatial_aligned"] = whole.obsm["spatial"]
    half = np.random.default_rng(0).random(whole.n_obs) < 0.5
    giver, receiver = whole[half].copy(), whole[~half].copy()
    det.tl.transfer_labels(giver, receiver, "label")
    confidence, right = receiver.obs["label_transferred_confidence"].to_numpy(), is_right(receiver)
    for low, high in [(0.4, 0.7), (0.7, 0.9), (0.9, 1)]:
        band = (confidence > low) & (confidence <= high)
        assert band.sum() > 100
        assert right[band].mean() == pytest.approx(confidence[band].mean(), abs=0.06)


def test_a_poor_alignment_lowers_the_trust_in_position():
    src, tgt = in_true_frame(2500, n_counts=25)
    src.obsm["spatial_aligned"] = src.obsm["spatial_aligned"] + [45, 45]  # about half a layer
    det.tl.transfer_labels(src, tgt, "layer", method="posterior")
    labelled = tgt[tgt.obs["layer_transferred"].notna()]
    accuracy = is_right(labelled, "layer").mean()
    assert accuracy > max(baselines(src, labelled, "layer")) - 0.02
    assert labelled.obs["layer_transferred_confidence"].mean() == pytest.approx(accuracy, abs=0.08)


def test_a_batch_effect_is_not_taken_for_a_cell_type(pair):
    src, tgt = pair
    det.tl.transfer_labels(src, tgt, "label")
    clean = is_right(tgt).mean()
    src.obsm["scores"], tgt.obsm["scores"] = src.obsm["X_joint_pca"], tgt.obsm["X_joint_pca"] + 3
    det.tl.transfer_labels(src, tgt, "label", use_rep="scores")
    assert is_right(tgt).mean() == pytest.approx(clean, abs=0.005)


def test_a_copy_of_a_slice_gets_its_own_labels_back(pair):
    src, twin = pair[0], pair[0].copy()
    src.obs["coin"] = twin.obs["coin"] = np.random.default_rng(0).integers(2, size=src.n_obs)
    det.tl.transfer_labels(src, twin, "coin")
    assert is_right(twin, "coin").all()


def test_nothing_is_given_outside_the_overlap(pair, caplog):
    (src, cut), tgt = left_half(pair[0]), pair[1]
    src.obs["depth"] = 1.0
    det.tl.transfer_labels(src, tgt, "label")
    det.tl.transfer_features(src, tgt, "depth")
    x = tgt.obsm["spatial"][:, 0]
    for column in ("label_transferred", "label_transferred_confidence", "depth_transferred"):
        assert tgt.obs[column][x > cut + 60].isna().all() and tgt.obs[column][x < cut].notna().mean() > 0.99
    assert "outside the overlap" in caplog.text

    src.uns["label_colors"] = colors = ["red"] * len(src.obs["label"].cat.categories)
    det.tl.transfer_labels(src, tgt, "label", fill_value="unassigned")
    assert (tgt.obs["label_transferred"][x > cut + 60] == "unassigned").all()
    assert list(tgt.uns["label_transferred_colors"]) == [*colors, "#d3d3d3"]


def test_cell_types_can_be_carried_beyond_the_overlap(pair):
    (src, cut), tgt = left_half(pair[0]), pair[1]
    det.tl.transfer_labels(src, tgt, "label", min_overlap=0)
    assert tgt.obs["label_transferred"].notna().all()
    beyond = (tgt.obsm["spatial"][:, 0] > cut + 60) & tgt.obs["label"].isin(src.obs["label"]).to_numpy()
    assert is_right(tgt)[beyond].mean() > 0.7


def test_an_unlabelled_region_gives_nothing(pair):
    src, tgt = pair
    cut = left_half(src)[1]
    src.obs["label"] = src.obs["label"].where(src.obsm["spatial_aligned"][:, 0] < cut)
    det.tl.transfer_labels(src, tgt, "label")
    x = tgt.obsm["spatial"][:, 0]
    assert tgt.obs["label_transferred"][x > cut + 60].isna().all() and is_right(tgt)[x < cut].mean() > 0.8


def test_slices_that_lie_apart_get_a_warning(pair):
    src, tgt = pair
    src.obsm["spatial_aligned"] = src.obsm["spatial_aligned"] + 1e5
    with pytest.warns(det.AlignmentWarning, match="do not overlap"):
        det.tl.transfer_labels(src, tgt, "label")
    assert tgt.obs["label_transferred"].isna().all()


def test_slices_with_no_shared_genes_go_by_position(pair):
    src, tgt = pair[0][:, :50].copy(), pair[1][:, 50:].copy()
    del src.obsm["X_joint_pca"]
    det.tl.transfer_labels(src, tgt, "layer")
    assert is_right(tgt, "layer").mean() > 0.8


def test_one_hot_features_decide_alone(pair):
    for adata in pair:
        adata.obsm["one_hot"] = np.eye(8)[adata.obs["label"].cat.codes]
    det.tl.transfer_labels(*pair, "label", use_rep="one_hot")
    assert is_right(pair[1]).mean() > 0.99


KINDS = {
    "int": lambda outer: outer * 7,
    "bool": lambda outer: outer.astype(bool),
    "object": lambda outer: np.array(["T/NK", "B"], object)[outer],
    "string": lambda outer: pd.array(np.array(["a", "b"])[outer], dtype="string"),
    "object with NaN": lambda outer: np.append(np.array(["a", "b"], object)[outer[:-9]], [np.nan, None, pd.NA] * 3),
    "bool with None": lambda outer: np.append(outer[:-1].astype(bool), None),
    "float with NaN": lambda outer: np.append(outer[:-1], np.nan),
    "nullable int": lambda outer: pd.array([*outer[:-1], None], dtype="Int64"),
    "nullable bool": lambda outer: pd.array([*outer[:-1].astype(bool), None], dtype="boolean"),
    "unused categories": lambda outer: pd.Categorical.from_codes(2 * outer, ["z", "never", "a"], ordered=True),
    "one label": lambda outer: np.full(len(outer), "tissue"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_label_arrives_and_can_be_stored(kind, tmp_path):
    src, tgt = in_true_frame(300)
    given, wanted = (KINDS[kind]((adata.obs["layer"].cat.codes > 2).to_numpy().astype(int)) for adata in (src, tgt))
    src.obs["kind"] = given
    det.tl.transfer_labels(src, tgt, "kind")
    column = tgt.obs["kind_transferred"]
    assert list(column.cat.categories) == list(pd.Categorical(given).categories)
    assert column.cat.ordered == pd.Categorical(given).ordered
    assert np.mean([a == b for a, b in zip(column[:-9], wanted[:-9], strict=True)]) > 0.85
    tgt.write_h5ad(tmp_path / "a.h5ad")
    tgt.write_zarr(tmp_path / "a.zarr")
    for read in (ad.read_h5ad(tmp_path / "a.h5ad"), ad.read_zarr(tmp_path / "a.zarr")):
        assert list(read.obs["kind_transferred"].dropna()) == list(column.dropna())


def test_mixed_labels_become_text_and_a_slash_leaves_the_name(pair, tmp_path):
    src, tgt = pair
    src.obs["a/b"] = np.array([1, "1", "x"], object)[src.obs["layer"].cat.codes // 2]
    det.tl.transfer_labels(src, tgt, "a/b")
    assert sorted(tgt.obs["a_b_transferred"].cat.categories) == ["1", "x"]
    tgt.write_h5ad(tmp_path / "a.h5ad")


def test_colours_follow_the_giver(pair):
    src, tgt = pair
    src.uns["layer_colors"] = colors = [f"#00000{i}" for i in range(6)]
    det.tl.transfer_labels(src, tgt, "layer")
    assert list(tgt.uns["layer_transferred_colors"]) == colors
    del src.uns["layer_colors"]
    det.tl.transfer_labels(src, tgt, "layer")
    assert "layer_transferred_colors" not in tgt.uns


def test_align_and_any_number_of_threads_give_one_result():
    src, tgt = det.datasets.synthetic(2100, n_counts=25)
    src.obsm["spatial"][:3] = np.nan
    src.obs_names = ["cell"] * src.n_obs
    with pytest.warns(det.AlignmentWarning, match="NaN"):
        det.tl.align(src, tgt, label_key="label")
    assert src.obs["label_transferred"][:3].isna().all()
    for giver, receiver in ((src, tgt), (tgt, src)):
        for n_jobs in (1, 2):
            assert det.tl.transfer_labels(giver, receiver, "label", n_jobs=n_jobs, copy=True).obs.equals(receiver.obs)


def test_a_gene_of_one_panel_is_predicted(pair):
    src, tgt = pair
    counts = tgt.X.toarray()
    genes = list(tgt.var_names[np.argsort(-counts.var(0))[:3]])
    truth, tgt = tgt[:, genes].X.toarray(), tgt[:, ~tgt.var_names.isin(genes)].copy()
    del tgt.obsm["X_joint_pca"]
    det.tl.transfer_features(src, tgt, genes)
    predicted = tgt.obs[[f"{gene}_transferred" for gene in genes]].to_numpy()
    nearest = src[KDTree(src.obsm["spatial_aligned"]).query(tgt.obsm["spatial"])[1], genes].X.toarray()
    assert (np.nanmean((predicted - truth) ** 2, 0) < 0.7 * ((nearest - truth) ** 2).mean(0)).all()
    assert (np.nanmean((predicted - truth) ** 2, 0) < 0.8 * truth.var(0)).all()

    det.tl.transfer_features(src, tgt, genes[::-1], key_added="imputed")
    np.testing.assert_array_equal(tgt.obsm["imputed"].to_numpy()[:, ::-1], predicted)


def test_each_key_gets_bandwidths_of_its_own(pair):
    src, tgt = pair
    for adata in pair:
        adata.obs["x"] = adata.obsm["spatial_aligned"][:, 0] + 1e9
        adata.obs["score"] = adata.obsm["X_joint_pca"][:, 3]
    src.obs.loc[src.obs_names[:50], "x"] = np.nan
    det.tl.transfer_features(src, tgt, ["x", "score"])
    assert (tgt.obs["x_transferred"] - tgt.obs["x"]).abs().mean() < 8  # cells are 15 apart
    assert tgt.obs["score_transferred"].corr(tgt.obs["score"]) > 0.85


def test_a_block_of_proportions_keeps_its_names_and_sums(pair):
    src, tgt = pair
    src.obsm["types"] = pd.get_dummies(src.obs["label"]).astype(float)
    det.tl.transfer_features(src, tgt, "types")
    block = tgt.obsm["types_transferred"].dropna()
    np.testing.assert_allclose(block.sum(axis=1), 1)
    assert (block.idxmax(axis=1) == tgt.obs["label"][block.index].astype(object)).mean() > 0.8


@pytest.mark.parametrize(
    ("function", "key", "options", "error", "message"),
    [
        ("transfer_labels", "nothing", {}, KeyError, "no column 'nothing'.*label"),
        ("transfer_labels", "depth", {}, TypeError, "transfer_features"),
        ("transfer_labels", "empty", {}, ValueError, "missing for every cell"),
        ("transfer_labels", "label", {"method": "best"}, ValueError, "posterior"),
        ("transfer_labels", "label", {"fill_value": 0}, TypeError, "fill_value"),
        ("transfer_labels", "label", {"aligned_key": "other_aligned"}, KeyError, "Run det.tl.align"),
        ("transfer_features", "label", {}, TypeError, "transfer_labels"),
        ("transfer_features", ["depth", "gene_1x"], {}, KeyError, "no gene.*Did you mean"),
        ("transfer_features", [], {}, ValueError, "empty"),
        ("transfer_features", "depth", {"key_added": "spatial"}, ValueError, "overwrite"),
    ],
)
def test_mistakes_are_named_and_change_nothing(pair, function, key, options, error, message):
    src, tgt = pair
    src.obs["depth"], src.obs["empty"] = np.linspace(0, 1, src.n_obs), np.nan
    with pytest.raises(error, match=message):
        getattr(det.tl, function)(src, tgt, key, **options)
    assert list(tgt.obs.columns) == ["label", "layer"]
