import anndata as ad
import numpy as np
import pandas as pd
import pytest
from doubts import raises_doubt
from scipy.spatial.distance import pdist
from slices import aligned, distance, pair

import det
from det._adata.guide import guide_doubts, read_guide
from det.pp._features import shared_features, with_guide


def guide(*columns):
    slices = [ad.AnnData(obs=pd.DataFrame({"g": c}, index=list(map(str, range(len(c)))))) for c in columns]
    return read_guide(dict(zip("ab", slices, strict=True)), ["g", "g"])


@pytest.mark.slow
@pytest.mark.filterwarnings("error::det.AlignmentWarning")
@pytest.mark.parametrize("expression", ["shared", "no shared genes", "absent", "shuffled"])
def test_a_guide_finds_the_pose_whatever_the_expression(section, expression):
    whole = section("seqfish_embryo/embryo3_z2")
    source, target = whole[::2].copy(), whole[1::2].copy()
    truth = source.obsm["spatial"]
    source.obsm["spatial"] = -truth
    if expression == "no shared genes":
        source.var_names = "other_" + source.var_names
    elif expression == "absent":
        source = ad.AnnData(obs=source.obs, obsm=dict(source.obsm))
    elif expression == "shuffled":
        source.X = source.X[np.random.default_rng(0).permutation(source.n_obs)]
    det.tl.align(source, target, guide_key="label", label_key="label")
    assert distance(source.obsm["spatial_aligned"], truth) < 0.06
    assert ("X_joint_pca" in source.obsm) == (expression in ("shared", "shuffled"))


def test_a_weight_of_one_ignores_expression():
    source, target = pair()
    expected = aligned(source, target, guide_key="cell_type", guide_weight=1)
    source.X = source.X[::-1]
    np.testing.assert_array_equal(aligned(source, target, guide_key="cell_type", guide_weight=1), expected)
    assert not np.allclose(aligned(source, target, guide_key="cell_type"), expected)


def test_the_weight_is_the_share_of_the_variance():
    rng = np.random.default_rng(0)
    features = with_guide([7 * rng.random((99, 5))] * 2, [rng.random((99, 2))] * 2, 0.25)[0]
    assert features[:, 5:].var(0).sum() / features.var(0).sum() == pytest.approx(0.25)


def test_classes_match_by_name_and_unknown_ones_say_nothing():
    first, second = guide([1.0, 2.0, 3.0, np.nan, 9.0], pd.Categorical(["3", "2", "1"], ["2", "3", "1", "unused"]))
    np.testing.assert_array_equal(first[:3], second[::-1])
    np.testing.assert_allclose(pdist(second), np.sqrt(2), rtol=1e-6)
    assert not first[3:].any()


def test_many_classes_take_few_columns():
    first, second = guide(np.arange(500), np.arange(500))
    assert first.shape == (500, 50)
    assert pdist(second).min() > 0.4 * pdist(second).mean()


def test_a_continuous_guide_keeps_its_order():
    first, second = guide([0.1, 0.2, 0.4], [0.3, np.nan])
    assert first[0] < first[1] < second[0] < first[2]
    assert second[1] == 0


def test_no_shared_classes_gives_examples_from_both_sides():
    with pytest.raises(ValueError, match="guide_key.*L1.*Layer 1"):
        guide(["L1", "L2"], ["Layer 1", "Layer 2"])


@pytest.mark.parametrize("names", [("starmap_mpfc/BZ5", "starmap_mpfc/BZ9"), ("her2st_H/H1", "her2st_H/H2")])
def test_classes_that_mean_other_things_on_each_slice_are_doubted(section, names):
    slices = [section(name) for name in names]
    scores = shared_features(*slices)
    labels = [adata.obs["label"].astype(object) for adata in slices]
    classes = pd.Index(sorted(set(labels[0].dropna()) | set(labels[1].dropna())))
    codes = [pd.Series(classes.get_indexer(own)) for own in labels]
    assert guide_doubts(labels, scores) == guide_doubts(codes, [scores[0], scores[1] + 5]) == []
    assert [each.code for each in guide_doubts([codes[0], codes[1] + 1], scores)] == ["guide"]
    assert guide_doubts([codes[0], codes[1] + 1], [scores[0], np.random.default_rng(0).permutation(scores[1])]) == []


def test_a_continuous_guide_that_runs_the_other_way_is_doubted():
    scores = shared_features(*pair())
    depths = [pd.Series(own[:, 0]) for own in scores]
    assert not guide_doubts(depths, scores) and guide_doubts([depths[0], -depths[1]], scores)


def test_align_warns_of_a_guide_that_contradicts_expression():
    source, target = pair()
    source.obs["code"], target.obs["code"] = source.obs["cell_type"].cat.codes, target.obs["cell_type"].cat.codes + 1
    with raises_doubt("guide", "guide_key contradicts the expression"):
        aligned(source, target, guide_key="code")
    assert "guide" in det.get.verdict(source).codes
