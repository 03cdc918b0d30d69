"""Replicates, covariates, and animals that vary unequally."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cohorts import aligned, simulated_places

import det


def compare(places, **options):
    return det.tl.compare(places, **{"groupby": "condition", "groups": ("treated", "control")} | options)


def described(places, **columns):
    """With a value of each column for each sample."""
    for name, values in columns.items():
        places.obs[name] = pd.Series(values).iloc[places.obs["sample"].cat.codes].to_numpy()
    return places


def scaled(places, factors):
    """Each sample's genes times their factors, which are samples × genes, with new counting noise."""
    means = places.X.toarray() * factors[places.obs["sample"].cat.codes]
    places.X = sp.csr_matrix(np.random.default_rng(1).poisson(means), dtype=np.float32)
    places.layers["variance"] = sp.csr_matrix(places.X.toarray() * (1 + factors[places.obs["sample"].cat.codes]))
    places.layers["variance"] = places.layers["variance"].minimum(4 * places.X.power(2))
    places.obs["depth"] = np.ravel(places.X.sum(1)).astype(float)
    return places


def first_genes(count, factor):
    return np.where(np.arange(200) < count, factor, 1) * np.ones((30, 1))


@pytest.mark.parametrize("sizes", [(3, 3), (2, 6)])
@pytest.mark.parametrize("factor", [4, 10, 100])
def test_one_outlying_animal_makes_no_finding(sizes, factor):
    places = simulated_places(sizes, overall=0.1)
    counts = places.X.toarray()
    counts[:3, :20] *= factor
    places.X = places.layers["variance"] = sp.csr_matrix(counts)
    places.obs["depth"] = counts.sum(1).astype(float)
    assert compare(places).var["q_value"].min() > 0.01


@pytest.mark.parametrize("n_genes", [1000, 100])
def test_a_small_group_that_varies_more_makes_no_finding(n_genes):
    logs = np.zeros((10, 1000))
    logs[:2, :n_genes] = np.random.default_rng(0).normal(0, 0.4, (2, n_genes))
    places = scaled(simulated_places((2, 8), n_places=8, n_genes=1000, depth=2e5, overall=0.1), np.exp(logs))
    p_values = compare(places).var["p_value"]
    assert (p_values < 0.05).mean() < 0.085 and (p_values < 0.002).mean() < 0.01


def test_a_noisy_animal_does_not_hide_a_change():
    logs = np.zeros((8, 200))
    logs[7] = np.random.default_rng(0).normal(0, 0.7, 200)
    places = scaled(simulated_places(depth=2e5, overall=0.05, change=first_genes(10, 2)), np.exp(logs))
    assert (compare(places).var["q_value"].iloc[:10] < 0.05).sum() >= 8


def with_sections(name="animal"):
    places = simulated_places((2, 2))
    places.obs[name] = places.obs["sample"]
    twice = ad.concat([places, places], label="section", index_unique="-")
    twice.obs["sample"] = twice.obs[name].astype(str) + twice.obs["section"].astype(str)
    return twice


@pytest.mark.parametrize("name", ["animal", "Mouse ID", "donor_id", "patient", "Subject"])
def test_a_column_of_individuals_names_the_replicates(name, caplog):
    record = compare(with_sections(name)).uns["det"]["compare"]
    assert (record["replicate_key"], record["n_samples"].tolist(), record["paired"]) == (name, [2, 2], False)
    assert f"{name!r} groups the samples" in caplog.text


def test_the_replicates_can_be_named_and_a_species_is_none():
    places = with_sections("mouse_id")
    places.obs["animal"] = "mouse"
    assert compare(places).uns["det"]["compare"]["replicate_key"] == "mouse_id"
    assert compare(places, replicate_key="sample").obs["n_first"].max() == 4
    assert compare(with_sections("pig"), replicate_key="pig").obs["n_first"].max() == 2


def test_individuals_are_still_known_when_their_names_are_dropped():
    samples = aligned()
    for sample, patient in zip(samples.values(), ["Ann", "Bo", "Ann", "Bo"], strict=True):
        sample.obs["patient"] = patient
    places = det.tl.by_place(samples, obs_keys="condition")
    assert "Ann" not in places.obs.to_csv()
    assert compare(places).uns["det"]["compare"]["paired"]


def pairs():
    levels = np.exp(np.random.default_rng(0).normal(0, 0.6, (4, 200)))
    places = simulated_places(depth=2e5, overall=0.05, change=first_genes(10, 2))
    return described(scaled(places, np.tile(levels, (2, 1))), animal=[1.0, 2, 3, 4] * 2)


@pytest.mark.parametrize(
    "options", [{}, {"covariates": "animal"}, {"covariates": ["animal"], "replicate_key": "sample"}]
)
def test_pairs_find_a_change_that_is_smaller_than_that_between_animals(options):
    result = compare(pairs(), **options)
    is_called = result.var["q_value"] < 0.05
    assert is_called.iloc[:10].sum() >= 9 and is_called.iloc[10:].sum() <= 2
    assert np.median(result.X[:, :10]) == pytest.approx(1, abs=0.15)
    assert result.uns["det"]["compare"]["paired"]
    assert (compare(pairs(), replicate_key="sample").var["q_value"] < 0.05).sum() <= 2


def test_half_a_pair_is_no_replicate():
    places = pairs()
    result = compare(places[(places.obs["sample"] != "s0") | (places.obs["place"] != "p000")])
    assert result.obs.iloc[:2].to_numpy().tolist() == [[3, 3], [4, 4]]


@pytest.mark.parametrize("batch", ["aaaabbbbba", (2, 2, 2, 2, 3, 3, 3, 1, 1, 2), 10.0])
def test_a_covariate_takes_its_effect_out_of_the_groups(batch):
    """As text, as codes in whose order there is no slope, and as a measurement."""
    strength = np.array([1, 1, 1, 1, 0, 0, 0, 0, 0, 1.0])
    if isinstance(batch, float):
        strength += np.resize([0, 0.1, 0.2], 10)
        batch *= strength
    places = scaled(simulated_places((5, 5), depth=2e5, overall=0.05), np.exp(np.outer(strength, np.arange(200) < 10)))
    described(places, batch=list(batch))
    assert np.median(compare(places).X[:, :10]) > 0.5
    result = compare(places, covariates=["batch"])
    assert abs(np.median(result.X[:, :10])) < 0.15 and result.var["q_value"].min() > 0.01
    ratios = np.log2(result.layers["mean_first"] / result.layers["mean_second"])
    assert abs(np.median(ratios[:, :10])) < 0.15


def test_a_place_at_which_the_covariate_explains_the_groups_is_not_tested():
    places = described(simulated_places(), sex=list("ffmmffmm"))
    is_lost = places.obs["sample"].isin(["s0", "s1", "s6", "s7"]) & (places.obs["place"] == "p000")
    result = compare(places[~is_lost], covariates="sex")
    assert np.isnan(result.X[0]).all() and np.isfinite(result.X[1:]).all()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"sex": list("fmfmfmfm"), "slide": list("aabbccdd")}, "'condition' cannot be told from 'slide':"),
        ({"animal": list("abcdefgh")}, "cannot be told from 'animal'"),
        ({"a": [1.0, 2, 3, 4, 1, 2, 3, 5], "b": [0.0, 1, 2, 3, 1, 2, 3, 5]}, "from 'a' with 'b'"),
        ({"sex": list("fmfmFmfm")}, r"'F' for \['s4'\] and 'f'"),
        ({"animal": ["m1", "m2", "m3", "m4", "m1 ", "m2", "m3", "m4"]}, "spelling"),
        ({"sex": ["f", None, *"fmfmfm"]}, r"'sex' is empty for \['s1'\]"),
        ({f"x{k}": np.cos(k * np.arange(8.0) ** 2) for k in range(1, 7)}, "explain all 8"),
    ],
)
def test_a_design_that_cannot_be_fitted_is_refused_by_name(columns, message):
    with pytest.raises(ValueError, match=message):
        compare(described(simulated_places(n_genes=5), **columns), covariates=list(columns))


@pytest.mark.parametrize("slip", [None, "", "NA", "Treated", "treated.", "treated ", "treatd", "traeted"])
def test_no_animal_is_dropped_for_an_empty_or_mistyped_condition(slip):
    places = described(simulated_places(n_genes=5), condition=["treated"] * 3 + [slip] + ["control"] * 4)
    with pytest.raises(ValueError, match=r"(empty|spelling)") as error:
        compare(places)
    assert "['s3']" in str(error.value)


@pytest.mark.parametrize(
    "names",
    [
        ("treated", "control", "sham"),
        ("AA", "aa", "Aa"),
        ("1_11", "2_2", "11_1"),
        ("day1", "day7", "day2"),
        ("-/-", "+/+", "+/-"),
        ("15mg", "0mg", "1.5mg"),
    ],
)
def test_a_third_group_is_left_out_and_named(names, caplog):
    places = described(simulated_places(n_genes=5), condition=np.repeat(names, [3, 3, 2]))
    record = compare(places, groups=names[:2]).uns["det"]["compare"]
    assert record["left_out"].tolist() == [names[2]] and record["n_samples"].tolist() == [3, 3]
    assert f"['s6', 's7'] are left out: they are of [{names[2]!r}]" in caplog.text


def test_columns_with_our_names_are_the_users_when_they_name_them():
    samples = aligned()
    expected = compare(det.tl.by_place(samples))
    for sample, depth in zip(samples.values(), ["treated"] * 2 + ["control"] * 2, strict=True):
        sample.obs[["depth", "place_size", "ground", "n_labelled"]] = depth
    np.testing.assert_array_equal(compare(det.tl.by_place(samples), groupby="depth").X, expected.X)


def test_a_variance_from_few_cells_is_not_taken_for_certain():
    """With proteins, of which every cell has many, only the number of cells limits what is known."""
    places = simulated_places(depth=2e5, overall=0, regional=0, change=first_genes(10, 1.2))
    of_many = compare(places).layers["p_value"][:, :10]
    places.obs["n_cells"] = 5
    is_found = of_many < 1e-6
    assert np.median(compare(places).layers["p_value"][:, :10][is_found] / of_many[is_found]) > 10
