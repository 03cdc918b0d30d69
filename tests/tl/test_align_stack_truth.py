"""The default settings, on stacks whose truth is known and on real series."""

import numpy as np
import pytest
from doubts import raises_doubt
from stacks import (
    area_changes,
    chain,
    cut,
    deal,
    disturb,
    ellipsoid,
    errors,
    folded,
    generated,
    radius,
    resized,
    scrambled,
    table,
    tear,
    without_warning,
)

import det

pytestmark = pytest.mark.slow


def test_twelve_shares_of_one_section(shared, section):
    (path,) = (shared / "data/sections/xenium_mouse_brain").glob("*.h5ad")
    sections = disturb(deal(section(f"xenium_mouse_brain/{path.stem}"), 12))
    without_warning(sections)
    chain(sections)
    joint = errors(sections)
    assert joint.max() < 0.05
    assert joint.mean() < 0.7 * errors(sections, "chained").mean()
    assert joint[-4:].mean() < 1.25 * joint[:4].mean()
    assert np.abs(area_changes(sections)).max() < 0.05


@pytest.mark.filterwarnings("ignore::det.AlignmentWarning")
@pytest.mark.parametrize("name", ["bdtnp_fly_3d/stage5", "stereoseq_fly_3d/E7-9h", "stereoseq_fly_3d/E9-10h"])
def test_a_volume_that_was_cut(name, section):
    # Where the outline really changes from one section to the next, no method can tell that a warp changed an area.
    sections = disturb(cut(section(name), 12, axis=2), keep_area=True)
    det.tl.align_stack(sections)
    chain(sections)
    assert errors(sections).mean() < 0.75 * errors(sections, "chained").mean()
    # These sections are arcs and rings, whose convex hulls are mostly empty.
    assert max(abs(each.obs["spatial_aligned_area_ratio"].mean() - 1) for each in sections) < 0.05
    # Errors are largest where the anatomy is slanted. They must not pile up towards the sections that come last.
    det.tl.align_stack(sections[::-1], key_added="reversed")
    both_ways = errors(sections) + errors(sections, "reversed")[::-1]
    assert both_ways[-4:].mean() < 1.25 * both_ways[:4].mean()


@pytest.mark.filterwarnings("ignore:The pose is un")
@pytest.mark.parametrize("warp", [0, 0.05])
def test_a_hollow_organ_that_narrows_does_not_drift_to_one_side(warp, section):
    sections = disturb(cut(section("bdtnp_fly_3d/stage5"), 12, axis=1), warp=warp)
    det.tl.align_stack(sections)
    *others, worst = np.sort(errors(sections))
    assert max(others) < 0.055 and worst < 0.07
    # The cap slides within the next ring at some seeds, so one seed says nothing of it.
    runs = []
    for seed in range(5 if warp else 1):
        det.tl.align_stack(sections[::-1], key_added="reversed", rng=seed)
        runs.append(errors(sections, "reversed"))
    assert np.max(runs, axis=0)[:-1].max() < 0.08 and np.median(runs, axis=0)[-1] < 0.08


@pytest.mark.filterwarnings("ignore::det.AlignmentWarning")
def test_undistorted_sections_keep_their_area_where_anatomy_changes_fast(section):
    sections = disturb(cut(section("stereoseq_fly_3d/E7-9h"), 12, axis=0), warp=0)
    # Cut across its own sections, each slab is a dozen stripes, and a search for every one would take minutes.
    det.tl.align_stack(sections, pieces=False)
    assert np.abs(area_changes(sections)).max() < 0.02


def test_a_rounded_organ_keeps_its_taper(section):
    sections = disturb(resized(deal(section("xenium_mouse_brain/ctx_hp"), 12), ellipsoid(12)))
    without_warning(sections)
    assert errors(sections).max() < 0.05
    assert np.abs(area_changes(sections)).max() < 0.05


@pytest.mark.filterwarnings("ignore::det.AlignmentWarning")
def test_a_section_with_few_cells_spoils_no_other(section):
    sections = disturb(deal(section("slideseq_ovary/1h"), 8))
    sections[3] = sections[3][:100].copy()
    det.tl.align_stack(sections)
    assert not table(sections[0], "sections")["bridged"].any()
    assert errors(sections[:3] + sections[4:]).max() < 0.03


@pytest.mark.parametrize("count", [4, 6])
def test_arrays_that_were_scanned_at_two_resolutions_get_one(count, section):
    sections, rescanned = ([section(f"her2st_A/A{k}") for k in range(1, count + 1)] for _ in range(2))
    for own in rescanned[2:]:
        own.obsm["spatial"] = 1.2 * own.obsm["spatial"]
    without_warning(sections)
    without_warning(rescanned)
    radii = [[radius(own.obsm["spatial_aligned"]) for own in stack] for stack in (rescanned, sections)]
    np.testing.assert_allclose(*radii, rtol=0.02)


def test_the_small_ends_of_an_embryo_are_not_turned_over(section):
    sections = disturb(cut(section("stereoseq_fly_3d/E9-10h"), 12, axis=1), rng=1)
    with pytest.warns(det.AlignmentWarning):
        det.tl.align_stack(sections)
    assert not table(sections[0], "sections")["mirrored"].any()
    assert errors(sections).max() < 0.3
    nested = table(sections[0], "pairs").query("status == 'nested'")
    assert len(nested)
    assert table(sections[0], "sections").set_index("name").loc[nested["source"], "doubtful"].all()


def test_sections_that_lie_face_down_are_turned_over():
    sections = disturb(generated(5), mirrored=(1, 2, 4))
    without_warning(sections)
    assert table(sections[0], "sections")["mirrored"].tolist() == [False, True, True, False, True]
    assert errors(sections).max() < 0.06


def blank(section):
    section.X = section.X * 0


@pytest.mark.parametrize("spoil", [scrambled, blank])
def test_a_section_that_matches_nothing_is_bridged_flagged_and_named(spoil):
    sections = {f"S{k}": section for k, section in enumerate(disturb(generated(4)))}
    spoil(sections["S1"])
    with pytest.warns(det.AlignmentWarning, match="No neighbour matches 'S1' better"):
        det.tl.align_stack(sections)
    for k, section in enumerate(sections.values()):
        assert set(section.obs["spatial_aligned_bridged"]) == {k == 1}
        assert np.isfinite(section.obsm["spatial_aligned_3d"]).all()
    assert errors([sections[name] for name in ("S0", "S2", "S3")]).max() < 0.06


def test_a_torn_section_spoils_no_other():
    sections = generated(5)
    points = disturb(sections)[2].obsm["spatial"]
    points[points[:, 0] > np.quantile(points[:, 0], 0.6)] += np.array([0.3, 0.15]) * radius(points)
    with pytest.warns(det.AlignmentWarning, match="a tear or a fold in '2':"):
        det.tl.align_stack(sections)
    assert errors(sections[:2] + sections[3:]).max() < 0.06


def test_a_wide_tear_is_named_and_shifts_no_other_section(section):
    sections = disturb(deal(section("xenium_mouse_brain/ctx_hp"), 6))
    points = sections[2].obsm["spatial"]
    points[points[:, 0] > np.quantile(points[:, 0], 0.6)] += np.array([0.6, 0.3]) * radius(points)
    with pytest.warns(det.AlignmentWarning, match="a tear or a fold in '2':"):
        det.tl.align_stack(sections)
    assert table(sections[0], "sections")["doubtful"].tolist() == [k == 2 for k in range(6)]
    assert errors(sections[:2] + sections[3:]).max() < 0.05


@pytest.mark.parametrize(("count", "k"), [(3, 1), (4, 0)])
def test_a_torn_section_does_not_bend_a_short_stack(count, k, section):
    sections = disturb(deal(section("xenium_mouse_brain/ctx_hp")[::3], count))
    tear(sections[k], 0.6, share=0.25)
    with pytest.warns(det.AlignmentWarning, match=f"a tear or a fold in '{k}':"):
        det.tl.align_stack(sections)
    del sections[k]
    assert np.abs(area_changes(sections)).max() < 0.05
    assert errors(sections).max() < 0.04


@pytest.mark.parametrize("k", [0, 2])
def test_a_folded_section_is_named_and_spoils_no_other(k, section):
    sections = disturb(deal(section("xenium_mouse_brain/ctx_hp")[::2], 5))
    sections[k] = folded(sections[k], 0.12)
    with pytest.warns(det.AlignmentWarning, match=f"a tear or a fold in '{k}':"):
        det.tl.align_stack(sections)
    assert table(sections[0], "sections")["doubtful"].tolist() == [other == k for other in range(5)]
    del sections[k]
    assert errors(sections).max() < 0.05


@pytest.mark.parametrize("k", [0, 2])
def test_a_piece_that_no_pair_follows_is_named_and_put_back(k, section):
    sections = disturb(deal(section("xenium_mouse_brain/ctx_hp")[::3], 4))
    is_loose = tear(sections[k], 0.6, share=0.25)
    with raises_doubt("reassembled", f"a tear or a fold in '{k}':"):
        whole = det.tl.align_stack(sections, pieces=False, copy=True)
        det.tl.align_stack(sections)
    assert table(sections[0], "sections")["doubtful"].tolist() == [other == k for other in range(4)]
    assert (det.get.verdict(whole[k]).codes, det.get.verdict(sections[k]).codes) == (("torn",), ("reassembled",))
    assert errors(whole)[k] > 0.1
    assert errors(sections).max() < 0.05
    assert ((sections[k].obs["spatial_aligned_piece"] == "1") == is_loose).mean() > 0.98
    moved = det.get.transform(sections[k])(sections[k].obsm["spatial"])
    np.testing.assert_allclose(moved, sections[k].obsm["spatial_aligned"], rtol=0, atol=1e-4 * radius(moved))


def test_landmarks_place_a_section_without_expression():
    sections = disturb(generated(3))
    blank(sections[2])
    rows = [np.argmax(sections[2].obsm["truth"] @ heading) for heading in ([1, 0], [0, 1], [-1, 0], [0, -1])]
    places = sections[2].obsm["truth"][rows]
    nearest = np.linalg.norm(sections[1].obsm["truth"] - places[:, None], axis=2).argmin(1)
    without_warning(
        sections, landmarks={(1, 2): (sections[1].obsm["spatial"][nearest], sections[2].obsm["spatial"][rows])}
    )
    assert errors(sections).max() < 0.1


@pytest.mark.filterwarnings("ignore:The pose is un")
@pytest.mark.parametrize("name", ["her2st_A", "st_breast", "stereoseq_fly_sections"])
def test_real_series_are_joined_unmirrored_and_keep_their_size(name, series):
    sections = series(name)
    det.tl.align_stack(sections)
    pairs = table(sections[0], "pairs")
    assert pairs["used"][pairs["step"] == 1].all()
    assert not table(sections[0], "sections")[["mirrored", "bridged"]].any(axis=None)
    for source, target in zip(sections[1:], sections, strict=False):
        assert det.metrics.evaluate(source, target)["jaccard"] > 0.6
        assert source.obs["spatial_aligned_area_ratio"].between(0.7, 1.4).all()
