"""Most pairs here are put in their true frame by hand, so that only the transfer is on trial."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree

import det
from det.core.geometry import neighbours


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


def baselines(reference, query, key):
    """The accuracies of the nearest cell, and of the 15 nearest in expression."""
    labels, wanted = reference.obs[key].to_numpy(), query.obs[key].to_numpy()
    nearest = KDTree(reference.obsm["spatial_aligned"]).query(query.obsm["spatial_aligned"])[1]
    alike = KDTree(reference.obsm["X_joint_pca"]).query(query.obsm["X_joint_pca"], 15)[1]
    names, codes = np.unique(labels, return_inverse=True)
    return (labels[nearest] == wanted).mean(), (
        names[np.eye(len(names))[codes[alike]].sum(1).argmax(1)] == wanted
    ).mean()


def left_half(adata):
    x = adata.obsm["spatial_aligned"][:, 0]
    return adata[x < np.median(x)].copy(), np.median(x)


@pytest.mark.parametrize(("key", "stronger"), [("layer", 0), ("label", 1)])
def test_votes_beat_both_position_and_expression(pair, key, stronger):
    for reference, query in (pair, pair[::-1]):
        det.tl.transfer_labels(reference, query, key)
        alone = baselines(reference, query, key)
        assert np.argmax(alone) == stronger
        assert is_right(query, key).mean() > max(alone)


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
    reference, query = whole[half].copy(), whole[~half].copy()
    det.tl.transfer_labels(reference, query, "label")
    confidence, right = query.obs["label_transferred_confidence"].to_numpy(), is_right(query)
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


def test_colours_follow_the_reference(pair):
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
    for reference, query in ((src, tgt), (tgt, src)):
        for n_jobs in (1, 2):
            assert det.tl.transfer_labels(reference, query, "label", n_jobs=n_jobs, copy=True).obs.equals(query.obs)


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
    det.tl.transfer_features(src, tgt, ["x", "score"], method="impute")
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
        ("transfer_features", "depth", {"method": "mean"}, ValueError, "position.*sum"),
        ("transfer_features", "depth", {"radius": 5}, ValueError, "method='sum'"),
        ("transfer_features", "depth", {"method": "sum", "radius": -1}, ValueError, "radius"),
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


def test_a_ragged_edge_is_only_noted_and_a_large_share_is_a_short_warning(pair, caplog):
    src, tgt = pair
    tgt.obsm["spatial_aligned"][:3] = np.nan
    with caplog.at_level("INFO", "det"):
        det.tl.transfer_labels(src, tgt, "label")
        det.tl.transfer_labels(left_half(src)[0], tgt, "label")
    notices = [record for record in caplog.records if "outside the overlap" in record.message]
    assert [record.levelname for record in notices] == ["INFO", "WARNING"]
    assert all(len(record.message) < 140 for record in notices)


@pytest.mark.parametrize("method", ["position", "posterior"])
def test_by_position_a_difference_between_the_slices_stays(pair, method):
    control, lesion = pair
    for adata in pair:
        adata.obs["marker"] = (adata.obs["label"] == control.obs["label"].value_counts().idxmin()).astype(float)
    lesion.obsm["X_joint_pca"][:] = np.resize(control.obsm["X_joint_pca"][control.obs["marker"] > 0], (1200, 20))
    det.tl.transfer_features(control, lesion, "marker", method=method)
    assert lesion.obs["marker_transferred"].mean() == pytest.approx(control.obs["marker"].mean(), abs=0.01)


@pytest.mark.parametrize("naming", ["same", "case", "ids"])
def test_the_default_carries_shared_genes_by_position_and_imputes_the_others(pair, naming):
    src, tgt = pair
    genes = ["gene_0", "gene_1", "gene_2", "gene_3"]
    values = tgt.X.toarray()
    values[:, 2] = 0  # as an outer concat fills in a gene that was not measured
    values[:, 3] = np.nan
    tgt.X = values
    tgt = tgt[:, 1:].copy()
    if naming == "case":
        tgt.var_names = tgt.var_names.str.upper()
    elif naming == "ids":
        src.var["id"] = src.var_names.str.replace("gene", "ENSG")
        tgt.var_names = tgt.var_names.str.replace("gene", "ENSG")
    for method in ("posterior", "position", "impute"):
        det.tl.transfer_features(src, tgt, genes, method=method, key_added=method)
    wanted = tgt.obsm["impute"].assign(gene_1=tgt.obsm["position"]["gene_1"])
    pd.testing.assert_frame_equal(tgt.obsm["posterior"], wanted)
    assert ((tgt.obsm["position"] - tgt.obsm["impute"]).abs().mean() > 0.01).all()


def test_imputed_counts_do_not_follow_the_references_depth(pair):
    src, tgt = pair
    cut = left_half(src)[1]
    counts = src.X.toarray()
    counts[:, 0] = counts[:, 1:].sum(1)  # half of every cell's counts
    counts[src.obsm["spatial_aligned"][:, 0] < cut] *= 10
    counts[::20] = 0
    src.X = counts
    tgt = det.tl.transfer_features(src, tgt[:, 1:].copy(), "gene_0", use_rep="X_joint_pca", copy=True)
    np.testing.assert_allclose(tgt.obs["gene_0_transferred"].dropna(), np.median(counts[counts[:, 0] > 0, 0]), 1e-4)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix, sp.csc_matrix, np.ma.masked_invalid])
@pytest.mark.parametrize("method", ["posterior", "position"])
def test_a_missing_value_is_not_zero(pair, method, storage):
    src, tgt = pair
    cut = left_half(src)[1]
    values = np.full((src.n_obs, 12), 7, np.float32)
    values[np.random.default_rng(0).random(values.shape) < 0.4] = np.nan
    values[src.obsm["spatial_aligned"][:, 0] > cut, 0] = np.nan
    values[:, 1] = np.nan
    reference = ad.AnnData(storage(values), obsm=dict(src.obsm), var=pd.DataFrame(index=list("abcdefghijkl")))
    reference.obsm["block"] = sp.csr_matrix(values) if storage is sp.csr_matrix else values
    keys = [*reference.var_names, "block"]
    det.tl.transfer_features(reference, tgt, keys, method=method, use_rep="X_joint_pca", key_added="genes")
    x = tgt.obsm["spatial_aligned"][:, 0]
    for given in (tgt.obsm["genes"].to_numpy(), tgt.obsm["block_transferred"]):
        np.testing.assert_allclose(given[~np.isnan(given)], 7, rtol=1e-4)
        assert np.isnan(given[x > cut + 100, 0]).all() and np.isnan(given[:, 1]).all()
        assert np.isnan(given[x < cut, 0]).mean() < 0.05 and np.isnan(given[:, 2:]).mean() < 0.05


def test_by_position_a_field_is_interpolated_and_a_copy_gets_its_own_values(pair):
    src, tgt = pair
    src.obs["x"] = src.obsm["spatial_aligned"][:, 0]
    det.tl.transfer_features(src, tgt, "x", method="position")
    assert (tgt.obs["x_transferred"] - tgt.obsm["spatial"][:, 0]).abs().mean() < 5  # cells are 15 apart
    twin = det.tl.transfer_features(src, src.copy(), "gene_3", method="position", copy=True)
    np.testing.assert_allclose(twin.obs["gene_3_transferred"], src[:, "gene_3"].X.toarray().ravel(), atol=1e-4)


@pytest.fixture
def cells_and_spots():
    """Cells in a square of side 100, and spots 10 apart on its left 60 and on 40 more beside it."""
    rng = np.random.default_rng(0)
    cells = ad.AnnData(sp.csr_matrix(rng.poisson(1, (5000, 12)).astype(np.float32)))
    cells.obsm["spatial_aligned"], cells.obs["n_cells"] = 100 * rng.random((5000, 2)), 1
    return cells, ad.AnnData(obsm={"spatial_aligned": 10.0 * np.indices((10, 10)).reshape(2, -1).T + [-35, 5]})


@pytest.mark.parametrize("n_genes", [2, 12])
@pytest.mark.parametrize("radius", [None, 3.0])
def test_a_spot_gets_the_sum_of_its_cells(cells_and_spots, radius, n_genes):
    cells, spots = cells_and_spots
    genes = list(cells.var_names[:n_genes])
    det.tl.transfer_features(cells, spots, [*genes, "n_cells"], method="sum", radius=radius, key_added="sums")
    offsets = spots.obsm["spatial_aligned"][:, None] - cells.obsm["spatial_aligned"]
    members = np.abs(offsets).max(2) < 5 if radius is None else np.linalg.norm(offsets, axis=2) < radius
    x, sums = spots.obsm["spatial_aligned"][:, 0], spots.obsm["sums"]
    within = (x > 0) & (x < 50)
    np.testing.assert_array_equal(sums[genes][within], members[within] @ cells.X[:, :n_genes].toarray())
    np.testing.assert_array_equal(sums["n_cells"][within], members[within].sum(1))
    assert sums[x < -10].isna().all(axis=None) and sums["n_cells"].sum() < 0.63 * cells.n_obs


def test_a_spot_gets_the_number_of_its_cells_of_each_type(cells_and_spots, tmp_path):
    cells, spots = cells_and_spots
    x, y = cells.obsm["spatial_aligned"].T
    codes = np.where(y > 90, -1, np.arange(cells.n_obs) % 2)
    kept = (x // 10 != 2) | (y // 10 != 2)
    cells = cells[kept].copy()
    cells.obs["type"] = pd.Categorical.from_codes(codes[kept], ["T/NK", "B", "never"])
    det.tl.transfer_features(cells, spots, "type", method="sum", radius=4)
    members = np.linalg.norm(spots.obsm["spatial_aligned"][:, None] - cells.obsm["spatial_aligned"], axis=2) < 4
    counts = spots.obsm["type_transferred"]
    assert list(counts.columns) == ["T_NK", "B", "never"]
    np.testing.assert_array_equal(spots.obs["n_cells_summed"], members.sum(1))
    x, y = spots.obsm["spatial_aligned"].T
    known = (x > 0) & (y < 90)
    np.testing.assert_array_equal(counts[known], members[known] @ pd.get_dummies(cells.obs["type"], dtype=int))
    assert (spots.obs["n_cells_summed"][known] == 0).sum() == 1
    assert counts[(x < -10) | ((x > 0) & (y > 90))].isna().all(axis=None)
    spots.write_h5ad(tmp_path / "a.h5ad")


def test_a_missing_value_does_not_lower_a_spots_sum(cells_and_spots):
    cells, spots = cells_and_spots
    cells.X = np.where(np.random.default_rng(0).random(cells.shape) < 0.3, np.nan, 2)
    cells.X[cells.obsm["spatial_aligned"][:, 1] > 50, 0] = np.nan
    det.tl.transfer_features(cells, spots, ["0", "1"], method="sum")
    x, y = spots.obsm["spatial_aligned"].T
    np.testing.assert_allclose(spots.obs["1_transferred"][x > 0], 2 * spots.obs["n_cells_summed"][x > 0], rtol=1e-5)
    np.testing.assert_array_equal(spots.obs["0_transferred"][x > 0].isna(), y[x > 0] > 50)


@pytest.mark.parametrize("values", [None, np.zeros((100, 0))])
def test_a_receiver_needs_no_expression(cells_and_spots, values):
    cells, spots = cells_and_spots
    spots = ad.AnnData(values, obsm=dict(spots.obsm))
    det.tl.transfer_features(cells, spots, "0")
    assert spots.obs["0_transferred"].mean() == pytest.approx(1, abs=0.2)


def test_by_position_a_spot_gets_the_mean_of_its_cells(cells_and_spots):
    cells, spots = cells_and_spots
    det.tl.transfer_features(cells, spots, ["0", "n_cells"], method="sum", key_added="sums")
    det.tl.transfer_features(cells, spots, "0", method="position")
    on_tissue, sums = spots.obsm["spatial_aligned"][:, 0] > 0, spots.obsm["sums"]
    np.testing.assert_allclose(spots.obs["0_transferred"][on_tissue], (sums["0"] / sums["n_cells"])[on_tissue], 1e-5)


@pytest.mark.parametrize("features", ["separate", "none"])
def test_results_are_used_across_modalities(features):
    src, tgt = det.datasets.synthetic(1200, rotation=0)
    # The genes have the same names, and are not the same: nothing may compare them.
    tgt.X = tgt.X[:, ::-1]
    src.obsm["spatial"] = src.obsm["spatial_true"]
    det.tl.align(src, tgt, features=features, prealigned=True, label_key="layer")
    by_align = tgt.obs["layer_transferred_confidence"].copy()
    for key in ("layer", "label"):
        det.tl.transfer_labels(src, tgt, key)
    np.testing.assert_allclose(tgt.obs["layer_transferred_confidence"], by_align, atol=1e-3)
    assert is_right(tgt, "layer").mean() > 0.7
    best = np.ravel(det.get.matches(src, tgt).argmax(1))
    assert np.median(np.linalg.norm(tgt.obsm["spatial"][best] - src.obsm["spatial_aligned"], axis=1)) < 30
    pcc = det.metrics.evaluate(src, tgt)["smoothed_pcc"]
    assert pcc > 0.5 if features == "separate" else np.isnan(pcc)


def test_many_cells_get_what_few_do(pair, monkeypatch):
    def results():
        det.tl.transfer_labels(*pair, "label")
        det.tl.transfer_features(*pair, ["gene_0", "gene_1"])
        return pair[1].obs[["label_transferred_confidence", "gene_0_transferred", "gene_1_transferred"]].to_numpy()

    few = results()
    monkeypatch.setattr(neighbours, "MANY_POINTS", 0)
    assert np.isclose(results(), few, atol=0.01, equal_nan=True).mean() > 0.99
