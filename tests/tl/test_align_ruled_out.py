"""Options that forbid the right pose are obeyed, and named. Those that are true are not."""

import re
import warnings

import anndata as ad
import numpy as np
import pytest
from doubts import raises_doubt
from splits import bent_halves, halves, misses, radius, turned
from stacks import deal, disturb, table

import det

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]

RULED_OUT = "options rule out a pose that fits far better"
# What is done to the source about its centre, the options that deny it, and those that the warning then asks for.
MISTAKES = {
    "other units": ([1.5, 1.5], {"scale": False}, {"scale": True}),
    "other units, rigid": ([1e-3, 1e-3], {"model": "rigid"}, {"model": "similarity", "scale": True}),
    "face down": ([-1, 1], {"mirror": False}, {"mirror": True}),
    "face up": ([1, 1], {"mirror": True}, {"mirror": False}),
    "face down, in other units": ([-3, 3], {"scale": False, "mirror": False}, {"scale": True, "mirror": True}),
    "half a turn": ([-1, -1], {"prealigned": True}, {"prealigned": False}),
}


@pytest.fixture
def pair(section):
    return bent_halves(section("seqfish_embryo/embryo1_z2"))


def stretch(adata, factors):
    centre = adata.obsm["spatial"].mean(0)
    adata.obsm["spatial"] = (adata.obsm["spatial"] - centre) * factors + centre


def diagnostics(source):
    return source.uns["det"]["spatial_aligned"]["diagnostics"]


@pytest.mark.parametrize(("factors", "options", "fix"), MISTAKES.values(), ids=MISTAKES)
def test_the_option_is_named_and_its_mend_works(factors, options, fix, pair, tmp_path):
    source, target = pair
    stretch(source, factors)
    advice = " and ".join(f"{name}={value!r}" for name, value in fix.items())
    with raises_doubt("ruled_out", f"{RULED_OUT}.*pass {advice}\\.") as caught:
        det.tl.align(source, target, **options)
    assert [str(each.message) for each in caught] == [diagnostics(source)["warnings"]]
    assert np.median(misses(source, source.obsm["spatial_aligned"])) > 0.25

    source.write_h5ad(tmp_path / "source.h5ad")
    stored = diagnostics(ad.read_h5ad(tmp_path / "source.h5ad"))
    assert set(stored["ruled_out_by"].split()) == fix.keys() - {"model"}
    assert np.median(misses(source, det.Transform.from_dict(stored["ruled_out"])(source.obsm["spatial"]))) < 0.02

    det.tl.align(source, target, **options | fix)
    assert np.median(misses(source, source.obsm["spatial_aligned"])) < 0.05
    assert "ruled_out" not in diagnostics(source)


def test_the_warning_gives_the_factor_between_the_units(pair):
    stretch(pair[0], 1 / 250)
    with raises_doubt("ruled_out") as caught:
        det.tl.align(*pair, scale=False)
    assert float(re.search(r"at (\S+) times", str(caught[0].message))[1]) == pytest.approx(250, rel=0.05)
    assert diagnostics(pair[0])["scale"] == pytest.approx(1)


def test_a_little_shrinkage_is_not_other_units(pair):
    stretch(pair[0], 0.9)
    det.tl.align(*pair, model="rigid", mirror=False)
    assert "ruled_out" not in diagnostics(pair[0])


@pytest.mark.parametrize("options", [{"mirror": False}, {"prealigned": True}])
def test_a_symmetric_organ_lies_as_the_user_says(options, section):
    source, target = (section(f"merfish_hypothalamus/animal{k}_bregma_-0.09") for k in (1, 7))
    source.obsm["spatial"] = source.obsm["spatial"] + target.obsm["spatial"].mean(0) - source.obsm["spatial"].mean(0)
    det.tl.align(source, target, **options)
    assert not diagnostics(source)["mirrored"]


def test_the_uncertainty_reaches_the_better_pose(pair):
    source, target = pair
    stretch(source, [-1, 1])
    with pytest.warns(det.AlignmentWarning, match=RULED_OUT):
        det.tl.align(source, target, mirror=False)
    det.tl.uncertainty(source, target)
    radii = source.obs["spatial_aligned_uncertainty"] / radius(source.obsm["truth"])
    assert (misses(source, source.obsm["spatial_aligned"]) < radii).mean() > 0.9


def test_a_start_far_from_the_target_is_named(pair):
    source, target = pair
    stretch(source, 0.5)
    source.obsm["spatial"] += [3e4, 4e4]
    with pytest.raises(
        ValueError, match=r"0\.(49|5) times the target's size.*centres are 50000 apart.*drop prealigned"
    ):
        det.tl.align(source, target, prealigned=True)
    assert "spatial_aligned" not in source.obsm


@pytest.mark.parametrize(
    ("factors", "options", "cause"),
    [
        (1.6, {"model": "rigid"}, "other units"),
        ([-1, 1], {"mirror": False}, "drop mirror=False"),
        ([-1, -1], {"prealigned": True}, "drop prealigned=True"),
    ],
)
def test_a_stack_names_the_joins_and_the_option(factors, options, cause, section, tmp_path):
    sections = disturb(deal(section("seqfish_embryo/embryo1_z2"), 5))
    if "prealigned" in options:
        for each in sections:
            each.obsm["spatial"] = turned(each.obsm["truth"], 10)
    stretch(sections[2], factors)
    for _ in ("registered", "from the cache"):
        with pytest.warns(det.AlignmentWarning) as caught:
            det.tl.align_stack(sections, **options, cache_dir=tmp_path)
        assert re.search(f"{RULED_OUT} between '1' and '2'; '2' and '3':.*{cause}", str(caught[0].message))
        assert not any("tear" in str(each.message) for each in caught)
        assert table(sections[0], "sections")["doubtful"][1:4].all()


def test_an_organ_that_tapers_is_not_in_other_units(section):
    # Half the size and a quarter of the cells: a smaller section, whose cells are as far apart.
    large, rest = halves(section("seqfish_embryo/embryo1_z2"))
    small = rest[::4].copy()
    stretch(small, 0.5)
    with pytest.warns(det.AlignmentWarning, match=f"{RULED_OUT}.*other units"):
        det.tl.align(small, large, model="rigid", copy=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        det.tl.align_stack([large, small], model="rigid")
    assert not any(RULED_OUT in str(each.message) for each in caught)


def landmarks_of(source):
    """Four cells far apart, where they are and where they belong."""
    points = source.obsm["truth"]
    rows = [np.argsort(points[:, axis])[round(share * len(points))] for axis in (0, 1) for share in (0.1, 0.9)]
    return source.obsm["spatial"][rows], points[rows]


def test_landmarks_do_not_hide_other_units(pair):
    stretch(pair[0], 2)
    with pytest.warns(det.AlignmentWarning):
        det.tl.align(*pair, model="rigid", landmarks=landmarks_of(pair[0]))
    assert det.get.verdict(pair[0]).codes == ("ruled_out", "landmarks_apart")
    assert diagnostics(pair[0])["ruled_out_by"] == "scale"


def test_landmarks_in_the_wrong_order_are_named_in_a_pair_and_in_a_stack(pair):
    source, target = pair
    centre = source.obsm["spatial"].mean(0)
    source.obsm["spatial"] = turned(source.obsm["spatial"] - centre, 90) + centre
    own, other = landmarks_of(source)
    det.tl.align(source, target, landmarks=(own, other))
    with raises_doubt("landmarks_exchanged", "with the two sides exchanged.*the source's first"):
        det.tl.align(source, target, landmarks=(other, own))
    assert diagnostics(source)["ruled_out_by"] == "landmarks"
    with pytest.warns(det.AlignmentWarning, match="(?i)between '0' and '1'.*landmarks"):
        det.tl.align_stack([target, source], landmarks={(0, 1): (own, other)})


@pytest.mark.parametrize("seed", range(6))
def test_landmarks_across_stages_are_not_overruled(seed, section):
    source, target = (section(f"mosta_midbrain/{stage}_E1S3") for stage in ("E12", "E14"))
    landmarks = [[19000, 15900], [16400, 18750], [16600, 18000]], [[21450, 4900], [20500, 9750], [20450, 8550]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(as by a tear|rests on the landmarks alone)")
        det.tl.align(source, target, scale=True, landmarks=landmarks, rng=seed)
    assert "ruled_out" not in diagnostics(source)


def test_landmarks_in_the_pixels_of_an_image_are_named(pair):
    pair[0].obsm["spatial"] += 5e4
    with pytest.raises(ValueError, match="the pose that the landmarks give.*not in an image's pixels"):
        det.tl.align(*pair, landmarks=[0.17 * points for points in landmarks_of(pair[0])])
