import anndata as ad
import numpy as np
import pytest
from scipy.spatial import KDTree
from slices import contents, logged
from stacks import as_files, as_one, quickly, small

import det

GRID = np.stack(np.meshgrid(np.arange(30.0), np.arange(20.0)), axis=-1).reshape(-1, 2)


def rates(points):
    x, y = points.T
    return np.column_stack([4 + 3 * np.sin(x / 4), 4 + 3 * np.cos(y / 3), 1 + 6 * (x > y)])


def replicates(count=4, depths=(1, 1, 1, 1)):
    """Noisy counts of known rates, in one frame."""
    rng, slices = np.random.default_rng(0), []
    for depth in depths[:count]:
        points = GRID + rng.normal(0, 0.1, GRID.shape)
        slices.append(ad.AnnData(rng.poisson(depth * rates(points)), obsm={"spatial_aligned": points}))
    return slices


def noise(adata):
    values = adata.X.toarray() if hasattr(adata.X, "toarray") else adata.X
    return np.sqrt(((values - rates(adata.obsm["spatial_aligned"])) ** 2).mean())


def test_the_template_is_closer_to_the_truth_than_any_slice_and_gains_from_each():
    slices = replicates()
    before = list(map(contents, slices))
    template = det.tl.consensus(slices)
    assert noise(template) < 0.35 * min(map(noise, slices))
    assert noise(template) < 0.85 * noise(det.tl.consensus(slices[:2]))
    assert template.shape == (600, 3)
    assert set(template.obs["n_slices"]) == {4}
    np.testing.assert_equal(list(map(contents, slices)), before)


def test_a_deep_slice_has_no_more_say_than_a_shallow_one():
    shallow, deep = (ad.AnnData(np.tile(row, (600, 1)), obsm={"spatial_aligned": GRID}) for row in ([2, 0], [0, 200]))
    np.testing.assert_allclose(det.tl.consensus([shallow, deep]).X.toarray(), 50.5, rtol=1e-5)


def test_missing_values_are_left_out_of_the_mean_and_of_the_depth():
    rng = np.random.default_rng(0)
    slices = [ad.AnnData(np.tile([2.0, 4, 6, 8], (600, 1)), obsm={"spatial_aligned": GRID}) for _ in range(3)]
    slices[0].X[rng.random((600, 4)) < 0.5] = np.nan
    slices[1].X[:, 2] = np.nan
    for adata in slices:
        adata.X[GRID[:, 0] > 15, 3] = np.nan
    values = det.tl.consensus(slices).X.toarray()
    np.testing.assert_allclose(values[:, :3], np.tile([2, 4, 6], (600, 1)), rtol=1e-4)
    np.testing.assert_allclose(values[GRID[:, 0] <= 15, 3], 8, rtol=1e-4)
    assert np.isnan(values[GRID[:, 0] > 18, 3]).all()


def test_support_counts_the_slices_that_cover_each_point():
    slices = [
        own[rows].copy()
        for own, rows in zip(replicates(3), [GRID[:, 0] < 20, GRID[:, 0] > 9, GRID[:, 0] > 9], strict=True)
    ]
    template = det.tl.consensus(slices, reference=0)
    x, support = template.obsm["spatial"][:, 0], template.obs["n_slices"].to_numpy()
    np.testing.assert_array_equal(template.obsm["spatial"][:400], slices[0].obsm["spatial_aligned"])
    assert [set(support[rows]) for rows in (x < 6, (x > 11) & (x < 18), x > 23)] == [{1}, {3}, {2}]
    assert noise(template[x > 23]) < 1.3
    kept = det.tl.consensus(slices, reference=0, min_slices=3)
    np.testing.assert_array_equal(kept.X.toarray(), template.X.toarray()[support == 3])


def test_genes_are_matched_by_name():
    slices = replicates()
    expected = det.tl.consensus(slices)
    slices[1] = slices[1][:, ::-1].copy()
    np.testing.assert_allclose(det.tl.consensus(slices)[:, expected.var_names].X.toarray(), expected.X.toarray(), 1e-6)


def test_objects_one_object_and_files_agree_and_can_be_written(tmp_path):
    names = ["../a", "=b", "c"]
    expected = det.tl.consensus(quickly(small(3), copy=True))
    stack = quickly(as_one(small(3), names), library_key="section", order=names, out_dir=tmp_path / "out", copy=True)
    paths = sorted((tmp_path / "out").glob("*.h5ad"), key=lambda path: ad.read_h5ad(path).obs["section"].iloc[0])
    for given in (stack, paths):
        np.testing.assert_allclose(det.tl.consensus(given).X.toarray(), expected.X.toarray(), rtol=1e-5)
    template = det.tl.consensus(stack)
    template.write_h5ad(tmp_path / "template.h5ad")
    template.write_zarr(tmp_path / "template.zarr")
    for read in (ad.read_h5ad(tmp_path / "template.h5ad"), ad.read_zarr(tmp_path / "template.zarr")):
        record = read.uns["det"]["consensus"]
        assert (record["format_version"], list(record["slices"])) == (1, names)


def test_slices_that_are_not_aligned_are_aligned_as_copies():
    slices = small(3)
    template = det.tl.consensus(slices, reference=1)
    assert not any("spatial_aligned" in own.obsm for own in slices)
    np.testing.assert_allclose(template.obsm["spatial"][:300], slices[1].obsm["spatial"])
    assert (template.obs["n_slices"] == 3).mean() > 0.9


def test_a_bridged_slice_is_left_out():
    slices = replicates(3)
    slices[1].obs["spatial_aligned_bridged"] = True
    with pytest.warns(det.AlignmentWarning, match="leaves out slice '1'"):
        template = det.tl.consensus(slices)
    np.testing.assert_array_equal(template.X.toarray(), det.tl.consensus(slices[::2]).X.toarray())


def test_slices_that_lie_apart_get_a_warning():
    slices = replicates(2)
    slices[1].obsm["spatial_aligned"] += 500
    with pytest.warns(det.AlignmentWarning, match="No two slices overlap"):
        assert det.tl.consensus(slices).n_obs == 1200
    with pytest.warns(det.AlignmentWarning), pytest.raises(ValueError, match="Pass min_slices=1"):
        det.tl.consensus(slices, min_slices=2)


def test_bad_input_is_named(tmp_path):
    first, second = replicates(2)
    log, foreign = second.copy(), second.copy()
    log.X = logged(log.X)
    foreign.var_names = ["x", "y", "z"]
    for given, options, error, message in [
        ([first, log], {}, ValueError, "different scales"),
        ([first, foreign], {}, ValueError, "'x', 'y', 'z'"),
        ([first, second], {"min_slices": 3}, ValueError, "from 1 to 2"),
        ([first, second], {"reference": "S9"}, KeyError, "no slice"),
        ([first, small(1)[0]], {}, KeyError, "slice '1' has no obsm"),
        (as_files(small(2), tmp_path), {}, KeyError, "the files that it wrote"),
        (first, {}, ValueError, "library_key"),
        ([], {}, ValueError, "no slices"),
    ]:
        with pytest.raises(error, match=message):
            det.tl.consensus(given, **options)


def test_real_replicates_predict_a_held_out_slice_better_than_any_one_does(section):
    slices = det.tl.align_stack([section(f"st_breast/slice{k}") for k in range(1, 5)], copy=True)
    held_out = slices.pop(2)

    def correlation(other):
        nearest = KDTree(other.obsm["spatial_aligned"]).query(held_out.obsm["spatial_aligned"])[1]
        own, predicted = logged(held_out.X), logged(other[:, held_out.var_names].X)[nearest]
        return np.corrcoef((own - own.mean(0)).ravel(), (predicted - predicted.mean(0)).ravel())[0, 1]

    assert correlation(det.tl.consensus(slices)) > 1.3 * max(map(correlation, slices))
