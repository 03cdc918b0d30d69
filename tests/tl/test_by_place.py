import anndata as ad
import numpy as np
import pandas as pd
import pytest
from cohorts import KEY, aligned

import det


def as_one(samples):
    return ad.concat(samples, label="animal", index_unique="-")


def test_counts_cells_and_types_are_summed_for_each_sample_and_square():
    samples = aligned()
    places, cells = det.tl.by_place(samples, size=80, label_key="label"), as_one(samples)
    squares = np.floor(cells.obsm[KEY] / 80).astype(int)
    rows = [f"{animal}:{x}_{y}" for animal, (x, y) in zip(cells.obs["animal"], squares, strict=True)]
    expected = cells.to_df().groupby(np.array(rows)).sum()
    assert sorted(places.obs_names) == sorted(expected.index)
    np.testing.assert_array_equal(places.to_df(), expected.loc[places.obs_names, places.var_names])
    np.testing.assert_array_equal(places.obs["n_cells"], pd.Series(rows).value_counts()[places.obs_names])
    np.testing.assert_array_equal(places.obs["depth"], places.to_df().sum(axis=1))
    np.testing.assert_array_equal(places.obs[["psbulk_cells", "psbulk_counts"]], places.obs[["n_cells", "depth"]])
    shares = pd.crosstab(np.array(rows), cells.obs["label"].to_numpy(), normalize="index")
    composition = places.obsm["composition"]
    np.testing.assert_allclose(composition, shares.loc[places.obs_names, composition.columns])
    assert np.abs(places[rows].obsm["spatial"] - cells.obsm[KEY]).max() <= 40


def test_the_variance_is_that_of_a_ratio_of_sums_and_at_least_that_of_counting():
    samples = aligned()
    places = det.tl.by_place(samples, region_key="layer")
    region = samples["b"].obs["layer"].iloc[0]
    counts = samples["b"][samples["b"].obs["layer"] == region, places.var_names].X.toarray().astype(float)
    depths = counts.sum(1, keepdims=True)
    expected = len(counts) * (counts - depths * counts.sum(0) / depths.sum()).var(0, ddof=1)
    found = places[f"b:{region}"].layers["variance"].toarray().ravel()
    np.testing.assert_allclose(found, np.maximum(expected, counts.sum(0)), rtol=1e-5)
    assert (expected > counts.sum(0)).any()


def test_regions_are_places_and_cells_without_one_are_left_out():
    samples = aligned()
    samples["a"].obs.iloc[:100, samples["a"].obs.columns.get_loc("layer")] = np.nan
    places = det.tl.by_place(samples, region_key="layer")
    assert list(places.obs["place"].cat.categories) == list(samples["b"].obs["layer"].cat.categories)
    assert places.obs.groupby("sample", observed=True)["n_cells"].sum().tolist() == [600, 700, 700, 700]


def test_columns_that_are_constant_within_every_sample_are_kept(tmp_path):
    samples = aligned()
    for age, sample in enumerate(samples.values()):
        sample.obs["age"], sample.obs["sample"], sample.obs["mixed"] = age, f"mouse {age}", 0
    samples["b"].obs["mixed"] = np.arange(700)
    samples["c"].obs["note"] = "dry"
    places = det.tl.by_place(samples)
    first = places.obs.drop_duplicates("sample")
    assert first["condition"].tolist() == ["treated", "treated", "control", "control"]
    assert first["age"].tolist() == [0, 1, 2, 3]
    assert first["sample"].tolist() == list("abcd")
    assert first["sample_original"].iloc[2] == "mouse 2"
    assert first["note"].isna().tolist() == [True, True, False, True]
    assert not {"mixed", "label", f"{KEY}_bridged"} & set(places.obs)
    places.write_h5ad(tmp_path / "places.h5ad")
    det.tl.compare(ad.read_h5ad(tmp_path / "places.h5ad"), groupby="condition").write_zarr(tmp_path / "result.zarr")
    assert ad.read_zarr(tmp_path / "result.zarr").n_vars == 40


def test_the_default_size_follows_the_units():
    cells = as_one(aligned())
    cells.obsm["in_mm"] = cells.obsm[KEY] / 1000
    one, other = (det.tl.by_place(cells, library_key="animal", key=key) for key in (KEY, "in_mm"))
    assert one.uns["det"]["by_place"]["size"] == pytest.approx(1000 * other.uns["det"]["by_place"]["size"])
    assert 30 < one.obs["place"].nunique() < 60


def test_logarithms_are_undone_and_the_test_is_much_as_with_counts(caplog):
    samples = aligned()
    det.pp.normalize(samples)
    places, of_counts = det.tl.by_place(samples, layer="lognorm"), det.tl.by_place(samples)
    assert "not counts but log-normalised" in caplog.text
    assert not places.uns["det"]["by_place"]["are_counts"]
    assert places.X.sum() == pytest.approx(sum(np.expm1(own.layers["lognorm"].data).sum() for own in samples.values()))
    one, other = (det.tl.compare(each, groupby="condition").layers["p_value"] for each in (places, of_counts))
    assert np.nanmedian(np.abs(one - other)) < 0.15


def test_scaled_and_mixed_values_are_refused_by_name():
    samples = aligned()
    counts = samples["b"].layers["counts"] = samples["b"].X.toarray()
    samples["b"].X = (counts - counts.mean(0)) / counts.std(0)
    with pytest.raises(ValueError, match=r"sample 'b'.*scaled.*layer= with the counts, of \['counts'\]"):
        det.tl.by_place(samples)
    samples["b"].X = np.log1p(counts)
    with pytest.raises(ValueError, match="different scales.*sample 'b': log"):
        det.tl.by_place(samples)


def test_samples_from_two_alignments_are_refused():
    samples = aligned()
    det.tl.align_samples([samples["c"], samples["d"]])
    with pytest.raises(ValueError, match="different frames"):
        det.tl.by_place(samples)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"size": 0}, ValueError, "size=0"),
        ({"size": 10, "region_key": "layer"}, ValueError, "Pass one of them"),
        ({"region_key": "absent"}, KeyError, "region_key"),
        ({"label_key": "absent"}, KeyError, "label_key"),
        ({"key": "absent"}, KeyError, "Run det.tl.align_samples"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        det.tl.by_place(aligned(), **options)
