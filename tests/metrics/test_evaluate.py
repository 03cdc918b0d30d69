import importlib.util

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import det
from det.core.geometry import neighbours
from det.metrics import _labelled_pair, _points


@pytest.fixture(scope="module")
def aligned():
    src, tgt = det.datasets.synthetic(800)
    det.tl.align(src, tgt)
    return src, tgt


@pytest.mark.parametrize("name", ["starmap-5-9", "her2-H1-H2"])
def test_scores_agree_with_the_yardstick(name, shared):
    spec = importlib.util.spec_from_file_location("cases", shared / "yardstick" / "cases.py")
    cases = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(cases)
    case = cases.build(name)
    src, tgt = case.source, case.target
    points = src.obsm["spatial"] * [1, 1.2]
    src.obsm["theirs"], tgt.obsm["theirs"] = points - points.mean(0) + tgt.obsm["spatial"].mean(0), tgt.obsm["spatial"]
    src.obsm["scores"], tgt.obsm["scores"] = cases.joint_pca(case)
    ours = det.metrics.evaluate(src, tgt, label_key="label", key="theirs", use_rep="scores")
    for score, value in cases.score(case, src.obsm["theirs"]).items():
        assert ours[score.replace("pcc", "smoothed_pcc")] == pytest.approx(value, abs=1e-6)
    assert np.isnan(ours["folded"])


def test_alignment_improves_every_score_of_agreement(aligned):
    table = det.metrics.evaluate(*aligned, label_key="layer", before=True)
    assert table["after"].equals(det.metrics.evaluate(*aligned, label_key="layer"))
    assert table.loc["topology", "before"] == 1 and table.loc["folded", "after"] == 0
    gain = (table["after"] - table["before"]).drop(["topology", "folded"])[
        lambda own: ~own.index.str.contains("overlap")
    ]
    is_distance = gain.index.str.contains("chamfer|error")
    assert len(gain) == 12 and (gain[is_distance] < 0).all() and (gain[~is_distance] > 0).all()


def test_cells_without_coordinates_are_left_out(aligned):
    src, tgt = aligned[0].copy(), aligned[1]
    src.obsm["spatial_aligned"][:5] = np.nan
    options = {"label_key": "layer", "use_rep": "X_joint_pca"}
    assert det.metrics.evaluate(src, tgt, **options).equals(det.metrics.evaluate(src[5:], tgt, **options))


def test_labels_of_one_slice_are_not_scored(aligned, caplog):
    src, tgt = aligned[0], aligned[1].copy()
    del tgt.obs["layer"]
    scores = det.metrics.evaluate(src, tgt, label_key="layer")
    assert [name for name in scores.index if "overlap" not in name] == ["jaccard", "topology", "smoothed_pcc", "folded"]
    assert "Only adata_src" in caplog.text


def test_mistakes_are_named(aligned):
    with pytest.raises(KeyError, match="Neither slice"):
        det.metrics.evaluate(*aligned, label_key="nothing")
    with pytest.raises(ValueError, match="was the target"):
        det.metrics.evaluate(*aligned[::-1])
    with pytest.raises(KeyError, match="Run det.tl.align"):
        det.metrics.evaluate(*det.datasets.synthetic(50))


def test_a_slice_on_its_half_scores_well_inside_the_overlap(aligned):
    src, tgt = aligned
    half = tgt[tgt.obsm["spatial"][:, 0] < np.median(tgt.obsm["spatial"][:, 0])]
    options = {"label_key": "layer", "use_rep": "X_joint_pca"}
    scores, whole = (det.metrics.evaluate(src, own, **options) for own in (half, tgt))
    assert scores["jaccard"] < 0.6 and scores["overlap_jaccard"] > 0.75
    assert 0.48 < scores["source_in_overlap"] < 0.6 and scores["target_in_overlap"] > 0.98
    assert scores["overlap_smoothed_pcc"] == pytest.approx(whole["smoothed_pcc"], abs=0.05)
    for name in ("domain_chamfer", "boundary_chamfer", "centroid_error"):
        assert scores[f"overlap_{name}"] < 0.6 * scores[name]


def test_slices_that_lie_apart_have_no_scores_inside_the_overlap(aligned):
    src, tgt = aligned[0].copy(), aligned[1].copy()
    src.obsm["apart"], tgt.obsm["apart"] = src.obsm["spatial"] + 1e5, tgt.obsm["spatial"]
    scores = det.metrics.evaluate(src, tgt, label_key="layer", key="apart")
    assert scores.filter(regex="^overlap_").isna().all() and not scores.filter(like="in_overlap").any()


def test_the_ways_for_many_cells_give_the_same_scores(aligned, monkeypatch):
    exact = det.metrics.evaluate(*aligned, label_key="layer")
    monkeypatch.setattr(neighbours, "MANY_POINTS", 0)
    np.testing.assert_allclose(det.metrics.evaluate(*aligned, label_key="layer"), exact, atol=1e-3)
    monkeypatch.setattr(_points, "_MOST_SCORED", 400)
    monkeypatch.setattr(_labelled_pair, "_LEAST_SAMPLED", 50)
    sampled = det.metrics.evaluate(*aligned, label_key="layer")
    assert not sampled.equals(exact)
    np.testing.assert_allclose(sampled, exact, rtol=0.1)


def test_the_rand_index_is_scikit_learns():
    rng = np.random.default_rng(0)
    first = rng.integers(7, size=300)
    for second in (np.where(rng.random(300) < 0.3, 9, first), first, np.zeros(300, int), np.arange(300)):
        ours = det.metrics.label_ari(np.arange(300), np.arange(300), first, second)
        assert ours == pytest.approx(adjusted_rand_score(first, second), abs=1e-12)
