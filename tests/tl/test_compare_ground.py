"""Sections end at different places, and only the ground that they share is compared."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import det

SIDE = 12


def sections(keep, count=6):
    """Squares of tissue whose genes, cell types and stretch all change along x. The groups do not differ."""
    samples = {}
    for k in range(count):
        rng = np.random.default_rng(k)
        points = rng.uniform(0, SIDE, (4000, 2))
        points = points[keep(k, *points.T)]
        stripes = np.sin(points[:, :1] * np.pi / 2 + np.arange(30))
        obs = pd.DataFrame(index=np.arange(len(points)).astype(str))
        obs["condition"] = "AB"[k >= count / 2]
        obs["type"] = np.where(stripes[:, 0] > 0, "x", "y")
        obs["region"] = np.where(points[:, 1] > SIDE / 2, "upper", "lower")
        obs["spatial_area_ratio"] = np.exp(0.5 * stripes[:, 0] + rng.normal(0, 0.02))
        counts = rng.poisson(np.exp(1.5 * stripes + rng.normal(0, 0.05, 30))).astype(np.float32)
        samples[f"s{k}"] = ad.AnnData(
            counts, obs, pd.DataFrame(index=[f"g{g}" for g in range(30)]), obsm={"spatial": points}
        )
    return samples


def staggered(k, x, y):
    return x > 2 if k < 3 else x < 10


def summed(samples, **options):
    return det.tl.by_place(samples, key="spatial", label_key="type", **options)


def least_q(places, **options):
    return det.tl.compare(places, groupby="condition", **options).var["q_value"].min()


@pytest.mark.parametrize("values", ["genes", "composition", "size"])
@pytest.mark.parametrize("where", [{"size": 4}, {"size": 6}, {"region_key": "region"}], ids=str)
def test_where_sections_end_is_no_finding(where, values):
    samples = sections(staggered)
    assert least_q(summed(samples, **where), values=values) > 0.01
    whole = summed(samples, shared_only=False, **where)
    whole.obs["ground"] = "claimed to be shared"
    assert least_q(whole, values=values) < 0.01


def test_a_hole_in_one_group_is_left_out_of_the_other():
    places = summed(sections(lambda k, x, y: (k >= 3) | (np.abs(x - 5) > 1) | (np.abs(y - 6) > 1.8)), size=4)
    n_cells = places.obs.query("place == '1_1'").groupby("condition", observed=True)["n_cells"].mean()
    assert n_cells["B"] == pytest.approx(n_cells["A"], rel=0.2) and n_cells["B"] < 0.6 * 4000 / 9
    assert least_q(places) > 0.01


def test_whole_sections_lose_hardly_a_cell():
    assert summed(sections(lambda k, x, y: x > 0)).obs["n_cells"].sum() > 0.98 * 6 * 4000


def test_a_sliver_does_not_cost_the_others_their_place():
    places = summed(sections(lambda k, x, y: (k > 0) | (x < 8.8)), size=4)
    last = places.obs.query("place == '2_1'")
    assert list(last["sample"]) == ["s1", "s2", "s3", "s4", "s5"] and last["n_cells"].min() > 0.8 * 4000 / 9
    result = det.tl.compare(places, groupby="condition", groups=("A", "B"))
    assert result.obs.loc["2_1"].tolist() == [2, 3] and result.obs.loc["0_1"].tolist() == [3, 3]


def test_the_order_of_the_samples_does_not_matter():
    samples = sections(lambda k, x, y: x + y > 2 * k)
    one, other = (
        summed(dict(each)).obs["n_cells"].sort_index() for each in (samples.items(), reversed(samples.items()))
    )
    pd.testing.assert_series_equal(one, other)


def test_regions_of_sections_in_an_atlas_share_their_ground_in_the_sections_plane():
    samples = sections(staggered)
    flat = summed(samples, region_key="region")
    for k, sample in enumerate(samples.values()):
        x, y = sample.obsm["spatial"].T
        sample.obsm["spatial"] = np.c_[k + 0.1 * y, x, y - 0.1 * k]
    np.testing.assert_allclose(summed(samples, region_key="region").obs["n_cells"], flat.obs["n_cells"], rtol=0.05)


def test_tables_that_were_summed_apart_are_compared_inside_their_sections():
    samples = list(sections(lambda k, x, y: x > 3 if k < 3 else x < 9).items())
    joined = ad.concat([summed(dict(part), size=2) for part in (samples[:3], samples[3:])])
    with pytest.warns(det.AlignmentWarning, match="edge of each section"):
        result = det.tl.compare(joined, groupby="condition")
    assert set(result.obsm["spatial"][np.isfinite(result.X[:, 0]), 0]) == {5, 7}
    assert result.var["q_value"].min() > 0.01


def test_missing_values_are_not_zeros():
    samples = sections(lambda k, x, y: x > 0)
    expected = summed(samples, size=4)
    for k, sample in enumerate(list(samples.values())[:3]):
        sample.X[np.random.default_rng(k).random(sample.n_obs) < 0.5, 0] = np.nan
        sample.X[sample.obsm["spatial"][:, 0] < 4, 1] = np.nan
    places = summed(samples, size=4)
    assert np.median(places.to_df()["g0"].iloc[:27] / expected.to_df()["g0"].iloc[:27]) == pytest.approx(1, abs=0.05)
    assert (places.layers["variance"][:27, 0].toarray() > expected.layers["variance"][:27, 0].toarray()).all()
    result = det.tl.compare(places, groupby="condition")
    np.testing.assert_array_equal(np.isnan(result.X[:, 1]), result.obsm["spatial"][:, 0] < 4)
    assert result.var["q_value"].min() > 0.01
