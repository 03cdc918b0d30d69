import warnings

import anndata as ad
import numpy as np
import pytest
from cohorts import KEY, aligned, animals, disagreement
from doubts import raises_doubt
from scipy.spatial import KDTree
from stacks import as_one, cropped, disturb, radius, scrambled, table, tear

import det
from det.core.geometry.pose import moved, similarity

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")


def off_the_shape(samples, shapes):
    """The mean distance, in radii, of all cells from `shapes` of theirs, after one similarity."""
    placed, shapes = np.vstack([sample.obsm[KEY] for sample in samples]), np.vstack(shapes)
    return np.linalg.norm(moved(similarity(placed, shapes), placed) - shapes, axis=1).mean() / radius(shapes)


def bent_both_ways(count=4):
    """Samples whose bends cancel, so that their mean shape is the truth."""
    samples = animals(count, 1500, warp=0)
    for k, sample in enumerate(samples):
        truth = sample.obsm["truth"]
        size = radius(truth)
        bend = (-1) ** k * 0.12 * size * np.sin(1.5 * (truth[:, ::-1] - 1.5 * size) / size)
        sample.obsm["spatial"] = moved(similarity(truth, sample.obsm["spatial"]), truth + bend)
    return samples


def test_each_sample_gets_coordinates_a_transform_and_a_verdict():
    samples = aligned()
    assert disagreement(samples.values()).max() < 0.03
    for sample in samples.values():
        np.testing.assert_allclose(det.get.transform(sample)(sample.obsm["spatial"]), sample.obsm[KEY])
        assert det.get.verdict(sample).doubts == ()
        assert f"{KEY}_3d" not in sample.obsm
        assert not sample.obs[f"{KEY}_bridged"].any()
        assert sample.obs[f"{KEY}_area_ratio"].between(0.5, 2).all()
    assert table(samples["a"], "sections")["name"].tolist() == list("abcd")
    assert sorted(table(samples["a"], "pairs").query("used")["source"]) == list("abcd")


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 4])
def test_the_frame_has_the_mean_shape(count):
    samples = bent_both_ways(count)
    truths = [sample.obsm["truth"] for sample in samples]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Samples? .* may be wrong")  # bends this strong are rightly doubted
        in_one_frame = det.tl.align_samples(samples, reference=0, copy=True)
        det.tl.align_samples(samples)
    assert off_the_shape(samples, truths) < 0.03 < 0.05 < off_the_shape(in_one_frame, truths)
    np.testing.assert_array_equal(in_one_frame[0].obsm[KEY], samples[0].obsm["spatial"])
    assert disagreement(in_one_frame).max() < 0.03


def test_neither_order_nor_names_nor_conditions_change_the_result():
    samples = animals()
    det.tl.align_samples([samples[k] for k in (2, 0, 3, 1)])
    for sample, expected in zip(samples, aligned().values(), strict=True):
        np.testing.assert_array_equal(sample.obsm[KEY], expected.obsm[KEY])


def test_one_anndata_keeps_its_rows_and_survives_a_file(tmp_path):
    adata = as_one(animals(), list("abcd"))
    adata = adata[np.argsort(np.arange(adata.n_obs) % 700, kind="stable")].copy()
    det.tl.align_samples(adata, library_key="section")
    adata.write_h5ad(tmp_path / "all.h5ad")
    adata = ad.read_h5ad(tmp_path / "all.h5ad")
    own = adata[adata.obs["section"] == "c"]
    np.testing.assert_allclose(own.obsm[KEY], aligned()["c"].obsm[KEY])
    np.testing.assert_allclose(det.get.transform(adata, library="c")(own.obsm["spatial"]), own.obsm[KEY])
    assert det.get.verdict(adata, library="c").doubts == ()


@pytest.mark.slow
@pytest.mark.parametrize("n_cells", [500, 900], ids=["smallest", "largest"])
def test_a_sample_that_matches_no_other_is_named_and_does_not_shape_the_template(n_cells):
    stranger = det.datasets.synthetic(n_cells, n_genes=40, rng=9)[1]
    scrambled(stranger)
    stranger.obsm["spatial"] *= [3, 1]
    samples = dict(zip("abcd", animals(), strict=True)) | {"odd": stranger}
    with raises_doubt("unmatched", "Sample 'odd': The match to the other samples is no better than chance"):
        det.tl.align_samples(samples)
    assert det.get.verdict(stranger).codes == ("unmatched",)
    assert det.get.verdict(stranger).confidence <= 0.5
    assert det.get.transform(stranger).is_linear
    assert table(stranger, "sections")["bridged"].tolist() == [False] * 4 + [True]
    assert off_the_shape([samples[name] for name in "abcd"], [own.obsm[KEY] for own in aligned().values()]) < 0.02
    with pytest.warns(det.AlignmentWarning, match="leaves out sample 'odd'"):
        assert set(det.tl.by_place(samples).obs["sample"]) == set("abcd")


@pytest.mark.slow
def test_samples_that_all_differ_are_all_named():
    samples = animals(3, 400)
    for sample in samples:
        scrambled(sample)
    samples[2].X = samples[2].X * 0
    with pytest.warns(det.AlignmentWarning, match="Samples '0', '1', '2': The match"):
        det.tl.align_samples(samples)
    with warnings.catch_warnings(), pytest.raises(ValueError, match="No sample matched another"):
        warnings.simplefilter("ignore")
        det.tl.by_place(samples)


@pytest.mark.slow
def test_samples_may_cover_different_parts_be_mirrored_and_have_other_units():
    whole = [det.datasets.synthetic(5000, n_genes=40, rng=k)[1] for k in range(4)]
    # The largest shares no tissue with the last, which is reached through the others.
    parts = [cropped(whole[0], 0.5, 0), cropped(whole[3], 0.58, np.pi)]
    parts[1:1] = [cropped(cropped(whole[k], 0.25, 0), 0.27, np.pi)[:2200].copy() for k in (1, 2)]
    samples = disturb(parts, warp=0.02, mirrored=[1])
    samples[2].obsm["spatial"] *= 4
    det.tl.align_samples(samples)
    assert off_the_shape(samples, [sample.obsm["truth"] for sample in samples]) < 0.05
    sections = table(samples[0], "sections")
    assert sections["mirrored"].tolist() == [False, True, False, False]
    np.testing.assert_allclose(sections["scale"], [1, 1, 0.25, 1], rtol=0.08)


@pytest.mark.slow
def test_a_torn_sample_is_put_together_and_its_tear_does_not_shape_the_frame():
    samples = disturb([det.datasets.synthetic(n_cells, n_genes=40, rng=n_cells)[1] for n_cells in (1501, 1500, 1499)])
    tear(samples[0], 0.8, degrees=35)  # the largest, around which the others are gathered first
    det.tl.align_samples(samples)
    assert [len(det.get.transform(sample).pieces) for sample in samples] == [2, 1, 1]
    assert off_the_shape(samples, [sample.obsm["truth"] for sample in samples]) < 0.05
    assert disagreement(samples).max() < 0.03


@pytest.mark.slow
def test_debris_is_marked_and_is_not_summed():
    *samples, other = animals(3, 1500)
    debris, own = other[:250].copy(), samples[1].obsm["spatial"]
    debris.obsm["spatial"] = own.max(0) + radius(own) * (0.5 + np.random.default_rng(0).random((250, 2)))
    samples[1] = ad.concat([samples[1][:1200], debris], index_unique="-", keys=["tissue", "debris"])
    with pytest.warns(det.AlignmentWarning, match="Sample '1': The target has no counterpart for piece"):
        det.tl.align_samples(samples)
    np.testing.assert_array_equal(samples[1].obs[f"{KEY}_bridged"], np.arange(1450) >= 1200)
    assert disagreement([samples[0], samples[1][:1200]]).max() < 0.03
    with pytest.warns(det.AlignmentWarning, match="leaves out a part of sample '1'"):
        assert det.tl.by_place(samples).obs["n_cells"].sum() == 2700


@pytest.mark.slow
def test_a_lesion_is_not_warped_away():
    samples, lesions = animals(4, 1500, warp=0), []
    for sample in samples[:2]:
        truth = sample.obsm["truth"]
        lesions.append(np.linalg.norm(truth - truth.mean(0) - [0.5 * radius(truth), 0], axis=1) < 0.45 * radius(truth))
        counts = sample.X.toarray()
        counts[lesions[-1]] = np.random.default_rng(0).poisson(np.arange(40) % 5 * 1.25, (lesions[-1].sum(), 40))
        sample.X = counts
    det.tl.align_samples(samples)
    for sample, lesion in zip(samples, lesions, strict=False):
        assert lesion.mean() > 0.07
        assert sample.obs[f"{KEY}_area_ratio"][lesion].mean() == pytest.approx(1, abs=0.1)
    assert off_the_shape(samples, [sample.obsm["truth"] for sample in samples]) < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("model", ["rigid", "affine"])
def test_a_linear_model_gives_linear_transforms(model):
    samples = animals(3, warp=0)
    det.tl.align_samples(samples, model=model)
    assert all(det.get.transform(sample).is_linear for sample in samples)
    assert off_the_shape(samples, [sample.obsm["truth"] for sample in samples]) < 0.03
    if model == "rigid":
        np.testing.assert_allclose(table(samples[0], "sections")["scale"], 1)


@pytest.mark.slow
@pytest.mark.parametrize(("features", "count"), [("separate", 3), ("none", 2)])
def test_samples_need_no_gene_in_common(features, count):
    samples = animals(count, 1000, warp=0.02, turn=np.pi if features == "separate" else 0.1)
    for k, sample in enumerate(samples):
        sample.var_names = [f"{k}_{name}" for name in sample.var_names]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Samples? .* (undecided|may be wrong)")  # an outline is weak evidence
        det.tl.align_samples(samples, features=features)
    assert off_the_shape(samples, [sample.obsm["truth"] for sample in samples]) < 0.1


@pytest.mark.slow
def test_a_guide_stands_in_for_expression_and_labels_are_passed_on():
    samples = animals(3, warp=0.02)
    for sample in samples:
        scrambled(sample)
    samples[1].obs["region"] = samples[1].obs["layer"]
    det.tl.align_samples(samples, guide_key="layer", guide_weight=1, label_key="region")
    assert disagreement(samples).max() < 0.04
    assert (samples[0].obs["region_transferred"].astype(str) == samples[0].obs["layer"].astype(str)).mean() > 0.7


@pytest.mark.slow
def test_landmarks_place_a_sample_that_expression_cannot():
    samples = animals(3, warp=0)
    scrambled(samples[2])
    own = samples[2].obsm["spatial"][:5]
    other = moved(similarity(samples[1].obsm["truth"], samples[1].obsm["spatial"]), samples[2].obsm["truth"][:5])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        det.tl.align_samples(samples, landmarks={(2, 1): (own, other)})
    assert not table(samples[0], "sections")["bridged"].any()
    assert off_the_shape(samples, [sample.obsm["truth"] for sample in samples]) < 0.06


@pytest.mark.slow
def test_an_option_that_rules_out_the_right_pose_is_named():
    samples = animals(3, mirrored=[1])
    with pytest.warns(det.AlignmentWarning) as caught:
        det.tl.align_samples(samples, mirror=False, reference=0)
    assert any("fits far better for '1': mirrored" in str(each.message) for each in caught)
    assert "ruled_out" in det.get.verdict(samples[1]).codes


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"reference": "z"}, KeyError, "no sample"),
        ({"model": "soft"}, ValueError, "model='soft'"),
        ({"pieces": "layer"}, ValueError, "pieces='layer'"),
        ({"key_added": "spatial"}, ValueError, "overwrite"),
        ({"guide_key": "absent"}, KeyError, "sample '0' has no column 'absent'"),
        ({"client": "localhost"}, TypeError, "Client"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(options, error, message):
    samples = animals(2, 100)
    with pytest.raises(error, match=message):
        det.tl.align_samples(samples, **options)
    assert all(KEY not in sample.obsm and "det" not in sample.uns for sample in samples)


def test_one_sample_is_refused():
    with pytest.raises(ValueError, match="at least 2 samples"):
        det.tl.align_samples(animals(1, 100))


@pytest.mark.slow
def test_real_mice_agree_on_their_layers(series):
    mice = series("starmap_mpfc")
    with pytest.warns(det.AlignmentWarning, match="^Samples? "):  # the layers say nothing about a flip along them
        det.tl.align_samples(mice)

    for one, other in zip(mice, mice[1:] + mice[:1], strict=True):
        nearest = KDTree(other.obsm[KEY]).query(one.obsm[KEY])[1]
        assert (one.obs["label"].to_numpy(str) == other.obs["label"].to_numpy(str)[nearest]).mean() > 0.8
