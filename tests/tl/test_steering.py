"""What the user says of poses, beyond the checks that `test_every_alignment.py` makes of every function."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from cohorts import animals
from doubts import assumption, raises_doubt
from jobs import Cohort, Pair, Stack
from splits import patterned, radius
from stacks import QUICK

import det

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]
COLUMNS = ["source_x", "source_y", "target_x", "target_y"]


def symmetric(x, y):
    return [np.sin(3 * x), np.cos(3 * y), np.sin(2 * x + 1) * np.cos(2 * y), x, np.cos(5 * y) * x]


def is_mirrored(adata):
    return np.linalg.det(det.get.transform(adata).matrix) < 0


@pytest.fixture
def bilateral(section):
    return {name: section(f"hypothalamus_serial/bregma_-0.{name}")[::2].copy() for name in ("04", "09", "14", "19")}


@pytest.mark.parametrize("choice", [{"pose": 1}, {"pose": 2}, {"mirror": False}], ids=str)
def test_choosing_between_two_poses_that_tie_raises_the_confidence(choice):
    case = patterned(symmetric)
    assert case.register(quiet=True).verdict.confidence < 0.7
    assert case.register(**choice).verdict.confidence > 0.9


def test_chance_is_the_same_with_and_without_a_hint():
    jobs = Pair(), Pair()
    jobs[0].align()
    jobs[1].align(mirror=False, scale=False)
    free, hinted = (job.record["diagnostics"]["signs"] for job in jobs)
    assert hinted["evidence"] == pytest.approx(free["evidence"], rel=1e-6)


def test_a_true_mirror_false_is_not_ruled_out_where_the_mirror_image_overlaps_more(bilateral):
    source, target = bilateral["09"], bilateral["14"]
    middle = [each.obsm["spatial"][:, 0] - np.median(each.obsm["spatial"][:, 0]) for each in (source, target)]
    source, target = source[middle[0] < 350].copy(), target[middle[1] > -350].copy()
    with warnings.catch_warnings(action="ignore", category=det.AlignmentWarning):
        mirrored = det.tl.align(source, target, copy=True, mirror=True)[0]
        det.tl.align(source, target, mirror=False)
    assert mirrored.obs["spatial_aligned_overlap"].mean() > 0.8
    assert "ruled_out" not in det.get.verdict(source).codes


@pytest.mark.parametrize("function", [det.tl.align_stack, det.tl.align_samples])
@pytest.mark.parametrize(("source", "target"), [("09", "14"), ("14", "09")])
def test_in_a_bilateral_organ_landmarks_mirror_their_source_alone(function, source, target, bilateral):
    arms = np.array([[-600, -500], [550, -450], [500, 600], [-450, 550]])
    centres = [bilateral[name].obsm["spatial"][:, :2].mean(0) for name in (source, target)]
    with warnings.catch_warnings(action="ignore", category=det.AlignmentWarning):
        function(bilateral, landmarks={(source, target): (centres[0] + arms * [-1, 1], centres[1] + arms)})
    assert [name for name, each in bilateral.items() if is_mirrored(each)] == [source]


@pytest.mark.parametrize("kind", [Stack, Cohort])
def test_rows_of_one_pair_count_in_either_direction_and_can_be_passed_again(kind):
    job = kind()
    own, other = job.landmarks()
    forth = pd.DataFrame(np.c_[own, other][:3], columns=COLUMNS).assign(source="c", target="b")
    back = pd.DataFrame(np.c_[other, own][3:], columns=COLUMNS).assign(source="b", target="c")
    slices = {"a": job.others[1], "b": job.others[0], "c": job.source}
    getattr(det.tl, job.function)(slices, landmarks=pd.concat([back, forth]))
    stored = pd.DataFrame(job.record["params"]["landmarks"])
    np.testing.assert_array_equal(stored[COLUMNS], np.c_[own, other])
    again = getattr(det.tl, job.function)(slices, landmarks=stored, copy=True)
    np.testing.assert_array_equal(again["c"].obsm[job.key], job.source.obsm[job.key])


def test_a_ring_of_landmarks_and_those_of_the_reference_meet():
    samples = dict(zip("abc", animals(3), strict=True))
    truth = samples["a"].obsm["truth"]
    places = truth[[*truth.argmin(0), *truth.argmax(0)]]
    on = {
        name: each.obsm["spatial"][np.linalg.norm(each.obsm["truth"] - places[:, None], axis=2).argmin(1)]
        for name, each in samples.items()
    }
    det.tl.align_samples(samples, reference="a", landmarks={(y, x): (on[y], on[x]) for y, x in ("ab", "bc", "ca")})
    for name, each in samples.items():
        assert np.linalg.norm(det.get.transform(each)(on[name]) - on["a"], axis=1).max() < 0.15 * radius(on["a"])


def test_landmarks_that_fit_no_pose_are_doubted():
    job = Pair()
    own, other = job.landmarks()
    other[2:] = other[0] + [[0.1, 0], [0, 0.1]] * np.ptp(other, axis=0)
    with raises_doubt("landmarks_inconsistent"):
        job._run(landmarks=(own, other), model="rigid")


def test_the_papers_levels_check_their_landmarks_too():
    job = Pair()
    own, other = job.landmarks()
    with raises_doubt("landmarks_apart", "number 5 end"):
        job._run(landmarks=(np.vstack([own, own[0]]), np.vstack([other, other[1]])), **QUICK)


@pytest.mark.parametrize(
    ("pose", "error", "message"),
    [(2, TypeError, "must be a dict"), ({"0": 2}, ValueError, "'0' is the first"), ({"1": 9}, ValueError, "no pose")],
)
def test_a_stack_refuses_a_pose_that_names_none(pose, error, message):
    with pytest.raises(error, match=message):
        det.tl.align_stack(animals(2, 100), pose=pose)


def test_the_poses_of_a_section_lie_in_the_results_frame():
    job = Stack()
    job.align()
    axes = det.pl.poses(job.source, job.others[0])
    assert axes[0].get_title().startswith("Pose 1 (taken)")


def test_a_stack_that_breaks_names_the_join_for_all_beyond_it():
    sections = animals(7, 500)
    for each in sections[4:]:
        each.X = each.X[:, np.random.default_rng(0).permutation(each.n_vars)]
        each.obsm["spatial"] = np.sin(each.obsm["truth"] / 60) * 300 + each.obsm["truth"][:, ::-1] ** 2 / 900
    with raises_doubt("broken"):
        det.tl.align_stack(sections)
    assert [det.get.verdict(each).ok for each in sections[4:]] == [False] * 3


def test_other_units_and_an_order_of_names_are_assumptions_and_no_doubts(tmp_path):
    job = Pair()
    job.stretch(3)
    job._run()
    assert assumption(job.verdict, "units").details["scale"] == pytest.approx(1 / 3, rel=0.1)
    job._run(scale=True)
    assert not job.verdict.assumptions

    sections = dict(zip(["S10", "S2"], animals(2, 300, turn=0), strict=True))
    det.tl.align_stack(sections, **QUICK)
    sections["S2"].write_h5ad(tmp_path / "a.h5ad")
    verdict = det.get.verdict(ad.read_h5ad(tmp_path / "a.h5ad"))
    assert "'S2', 'S10'" in assumption(verdict, "name_order").message
    assert verdict.ok


def test_a_piece_whose_place_is_there_twice_is_unsure():
    source, target = det.datasets.synthetic(1200, n_genes=40)
    other = det.datasets.synthetic(1200, n_genes=40, rng=1)
    for each in other:
        each.obsm["spatial"] = each.obsm["spatial"] + [3 * np.ptp(target.obsm["spatial"]), 0]
    slides = [ad.concat(both, label="core", index_unique="-") for both in zip((source, target), other, strict=True)]
    with raises_doubt("piece_unsure"):
        det.tl.align(*slides, pieces="core")
