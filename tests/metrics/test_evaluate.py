import importlib.util

import numpy as np
import pytest

import det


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
    gain = (table["after"] - table["before"]).drop(["topology", "folded"])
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
    assert list(scores.index) == ["jaccard", "topology", "smoothed_pcc", "folded"]
    assert "Only adata_src" in caplog.text


def test_mistakes_are_named(aligned):
    with pytest.raises(KeyError, match="Neither slice"):
        det.metrics.evaluate(*aligned, label_key="nothing")
    with pytest.raises(ValueError, match="was the target"):
        det.metrics.evaluate(*aligned[::-1])
    with pytest.raises(KeyError, match="Run det.tl.align"):
        det.metrics.evaluate(*det.datasets.synthetic(50))
