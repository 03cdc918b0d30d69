import anndata as ad
import numpy as np
import pandas as pd
import pytest
from cohorts import animals, simulated_places
from stacks import radius

import det


def compare(places, **options):
    return det.tl.compare(places, **{"groupby": "condition", "groups": ("treated", "control")} | options)


def changed(genes, places, factor, shape=(30, 200)):
    change = np.ones(shape)
    change[np.ix_(places, genes)] = factor
    return change


def test_a_local_change_is_found_with_its_place_and_size():
    places = simulated_places(depth=2e5, change=changed(range(10), [7, 8], 1 / 8))
    result = compare(places)
    called = np.flatnonzero(result.var["q_value"] < 0.05)
    assert (called < 10).sum() >= 9 and (called >= 10).sum() <= 2
    assert set(result.var["place"].iloc[called[called < 10]]) <= {"p007", "p008"}
    assert np.median(result.layers["log2_fold_change"][7:9, :10]) == pytest.approx(-3, abs=0.3)
    np.testing.assert_allclose(np.nanmin(result.layers["q_value"], axis=0), result.var["q_value"], rtol=1e-4)
    np.testing.assert_array_equal(result.var["n_places"] > 0, result.var["q_value"] < 0.05)
    reverse = compare(places, groups=("control", "treated"))
    np.testing.assert_allclose(reverse.layers["log2_fold_change"], -result.X, atol=0.02)
    np.testing.assert_array_equal(compare(places, groups=None).X, result.X)


def test_a_change_of_the_whole_tissue_is_found():
    result = compare(simulated_places(change=changed(range(10), range(30), 6)))
    assert (result.var["q_value"].iloc[:10] < 0.05).sum() >= 9


@pytest.mark.parametrize(
    "design",
    [
        {"depth": 1e6},
        {"depth": 500},
        {"sizes": (2, 2)},
        {"sizes": (3, 8)},
        {"overall": 0, "regional": 0.4},
        {"n_places": 1},
        {"n_places": 3},
    ],
    ids=str,
)
def test_differences_between_individuals_are_no_findings(design):
    p_values = compare(simulated_places(**{"n_genes": 2000, "n_places": 12} | design)).var["p_value"]
    assert (p_values < 0.05).mean() < 0.085
    assert (p_values < 0.002).mean() < 0.01


def test_a_fall_of_abundant_genes_is_no_rise_of_all_others():
    abundant = np.argsort(-np.ravel(simulated_places().X.sum(0)))[:20]
    result = compare(simulated_places(depth=1e6, overall=0.03, regional=0.03, change=changed(abundant, [3], 0.1)))
    others = np.setdiff1d(range(200), abundant)
    assert abs(np.median(result.X[3, others])) < 0.1
    assert (result.var["q_value"].iloc[others] < 0.05).sum() < 8


def test_a_set_of_genes_that_all_changed_is_not_taken_for_the_norm():
    places = simulated_places(depth=1e6, overall=0.05, change=changed(range(25), range(30), 0.5))
    assert np.median(compare(places[:, :25]).X) == pytest.approx(-1, abs=0.2)


def test_a_place_that_too_few_samples_cover_is_nan():
    places = simulated_places()
    is_treated = places.obs["condition"] == "treated"
    places.obs.loc[is_treated & (places.obs["place"] == "p001"), "n_cells"] = 2
    places = places[~(places.obs["sample"].isin(["s0", "s1", "s2"]) & (places.obs["place"] == "p000"))]
    result = compare(places)
    assert result.obs["n_first"].tolist()[:3] == [1, 0, 4]
    for layer in ("log2_fold_change", "p_value", "q_value", "mean_first", "mean_second"):
        assert np.isnan(result.layers[layer][:2]).all() and np.isfinite(result.layers[layer][2:]).all()
    assert np.isfinite(compare(places, min_samples=1).X[0]).all()


def test_one_sample_in_a_group_gives_fold_changes_and_no_p_values():
    with pytest.warns(det.AlignmentWarning, match="'treated' has one sample"):
        result = compare(simulated_places((1, 3), depth=1e6, change=changed([0], [4], 30)))
    assert result.X[4, 0] > 3
    assert result.var["place"].iloc[0] == "p004"
    assert np.isnan(result.layers["p_value"]).all() and result.var["q_value"].isna().all()


def test_sections_of_one_individual_are_one_replicate():
    places = simulated_places((2, 2))
    places.obs["animal"] = places.obs["sample"]
    twice = ad.concat([places, places], label="section", index_unique="-")
    twice.obs["sample"] = twice.obs["animal"].astype(str) + twice.obs["section"].astype(str)
    result = compare(twice, replicate_key="animal")
    assert result.uns["det"]["compare"]["n_samples"].tolist() == [2, 2]
    assert (result.var["p_value"] < 0.05).mean() < 0.15
    assert (compare(twice, replicate_key="sample").var["p_value"] < 0.05).mean() > 0.15


def test_a_gene_that_is_never_seen_is_unchanged():
    places = simulated_places()
    for table in (places.X, places.layers["variance"]):
        table.data[table.indices == 5] = 0
    result = compare(places)
    assert (result.X[:, 5] == 0).all() and result.var["q_value"].iloc[5] == 1


@pytest.mark.slow
def test_a_change_of_cell_types_and_of_size_is_found_where_it_is():
    samples = animals(6, 1500, warp=0, turn=0)
    truth = samples[0].obsm["truth"]
    centre, size = truth.mean(0) + [0.5 * radius(truth), 0], radius(truth)
    for k, sample in enumerate(samples):
        offsets = sample.obsm["truth"] - centre
        nearness = np.exp(-(offsets**2).sum(1) / (2 * (0.5 * size) ** 2))
        sample.obs["condition"] = "treated" if k < 3 else "control"
        sample.obs["type"] = np.where(
            np.random.default_rng(k).random(1500) < 0.1 + (k < 3) * 0.8 * nearness**3, "x", "y"
        )
        sample.obsm["spatial"] += (k < 3) * 0.5 * nearness[:, None] * offsets
    det.tl.align_samples(samples)
    places = det.tl.by_place(samples, label_key="type")
    lesion = det.get.transform(samples[3])(samples[3].obsm["spatial"][0] - samples[3].obsm["truth"][0] + centre)
    for values, name in (("composition", "x"), ("size", "local_size"), ("size", "relative_size")):
        result = compare(places, values=values)[:, name]
        assert result.var["q_value"].iloc[0] < 0.05
        strongest = np.nanargmax(result.X[:, 0])
        assert result.X[strongest, 0] > 0.5
        assert np.linalg.norm(result.obsm["spatial"][strongest] - lesion) < 0.45 * size


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groupby": "dose"}, KeyError, "constant within each sample"),
        ({"groups": ("treated", "sham")}, KeyError, r"'sham'.*\['control', 'treated'\]"),
        ({"groups": "treated"}, ValueError, "two values"),
        ({"groups": ("treated", "treated")}, ValueError, "twice"),
        ({"groupby": "sample", "groups": None}, ValueError, "two values"),
        ({"groupby": "place", "groups": ("p000", "p001")}, ValueError, "several values"),
        ({"values": "composition"}, KeyError, "label_key"),
        ({"values": "size"}, KeyError, "align_samples"),
        ({"min_cells": 51}, ValueError, "larger size"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        compare(simulated_places(n_genes=5), **options)


def test_cells_and_tables_that_were_normalised_are_refused():
    with pytest.raises(ValueError, match="det.tl.by_place"):
        compare(ad.AnnData(np.ones((2, 2)), obs=pd.DataFrame({"condition": ["treated", "control"]}, ["0", "1"])))
    for change in (np.log1p, lambda counts: counts / counts.sum(1, keepdims=True) * 1e6):
        places = simulated_places()
        places.X = change(places.X.toarray())
        with pytest.raises(ValueError, match="no longer holds the sums"):
            compare(places)
