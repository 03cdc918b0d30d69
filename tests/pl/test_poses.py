"""A doubt of the pose is settled by looking at the poses, and taking one."""

import numpy as np
import pytest
from drawn import dots, notes, scatters
from marks import symmetric_tissue
from matplotlib import pyplot
from splits import turned

import det

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")


@pytest.fixture(scope="module")
def undecided():
    source, target = symmetric_tissue(1), symmetric_tissue(2)
    source.obsm["spatial"] = turned(source.obsm["spatial"], 70)
    with pytest.warns(det.AlignmentWarning, match=r"det\.pl\.poses.*the runner-up, pass pose=2"):
        det.tl.align(source, target)
    return source, target


def sources_drawn(source, target):
    axes = pyplot.subplots(1, len(source.uns["det"]["spatial_aligned"]["diagnostics"]["poses"]))[1]
    return [dots(scatters(panel)[-1]) for panel in det.pl.poses(source, target, ax=axes)]


def test_the_pose_that_is_taken_is_the_one_that_was_shown(undecided):
    source, target = undecided
    assert det.get.verdict(source).codes == ("undecided",)
    assert det.get.verdict(source).confidence < 0.8
    first, second, *_ = sources_drawn(source, target)
    np.testing.assert_allclose(first, source.obsm["spatial_aligned"])
    assert np.linalg.norm(first + second, axis=1).mean() < 30  # half a rotation apart

    other, _ = det.tl.align(source, target, pose=2, copy=True)
    np.testing.assert_allclose(other.obsm["spatial_aligned"], second, atol=1e-6)
    np.testing.assert_allclose(det.get.transform(other)(other.obsm["spatial"]), second, atol=1e-6)
    np.testing.assert_allclose(sources_drawn(other, target)[0], first, atol=1e-6)
    assert det.pl.poses(other, target)[1].get_title().startswith("Pose 2 (taken)")


def test_pose_1_keeps_the_result_and_ends_the_doubt(undecided):
    kept, _ = det.tl.align(*undecided, pose=1, copy=True)
    np.testing.assert_array_equal(kept.obsm["spatial_aligned"], undecided[0].obsm["spatial_aligned"])
    assert det.get.verdict(kept).doubts == ()


def test_each_pose_has_its_score_and_its_agreement(undecided):
    axes, stored = det.pl.poses(*undecided), undecided[0].uns["det"]["spatial_aligned"]["diagnostics"]["poses"]
    assert axes[0].get_title() == "Pose 1 (taken): score 100%"
    assert axes[1].get_title() == f"Pose 2: score {stored['2']['score']:.0%}"
    angles = [float(notes(panel).split("rotated by ")[1].split("°")[0]) for panel in axes[:2]]
    assert sorted(angles) == pytest.approx([-70, 110], abs=3)
    agreements = [float(panel.get_title().split()[-1]) for panel in axes[0].figure.axes[len(axes) :][:3]]
    assert min(agreements[:2]) > agreements[2] + 0.2


def test_a_result_that_had_no_search_has_one_pose(pair):
    assert det.pl.poses(*pair, color="label").get_title() == "Pose 1 (taken): score 100%"


@pytest.mark.parametrize("options", [{"pose": 0}, {"pose": 9}, {"pose": "2"}, {"pose": 2, "prealigned": True}])
def test_a_pose_that_cannot_be_taken_is_refused(options, undecided):
    with pytest.raises(ValueError, match="is no pose|has no search"):
        det.tl.align(*undecided, **options)


def test_too_few_axes_are_refused(undecided):
    with pytest.raises(ValueError, match="Pass one for each"):
        det.pl.poses(*undecided, ax=pyplot.subplots()[1])


def test_stray_cells_are_drawn_no_larger_than_the_tissue(undecided):
    source, target = undecided[0], undecided[1].copy()
    points = target.obsm["spatial"]
    points[:2] = points.min(0), points.max(0)
    strays, *others = scatters(det.pl.poses(source, target)[0])
    assert len(dots(strays)) < 20
    assert strays.get_sizes().max() <= max(each.get_sizes().max() for each in others[-2:]) * 1.5
