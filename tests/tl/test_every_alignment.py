"""The checks that every `align*` function must pass. A new one joins them in `tests/jobs.py`."""

import inspect
import warnings

import anndata as ad
import jobs
import numpy as np
import pytest
from slices import contents

import det

pytestmark = pytest.mark.slow
HINTS = {"model", "scale", "mirror", "prealigned", "landmarks", "pose", "pieces"}


@pytest.fixture(params=jobs.STEERED, ids=lambda kind: kind.function)
def job(request):
    return request.param()


@pytest.fixture(params=jobs.ALL, ids=lambda kind: kind.function)
def any_job(request):
    return request.param()


def assert_agrees(job, warned):
    """The warnings are the verdicts' doubts, and a low confidence has one."""
    assert set(warned) == {doubt.message for verdict in job.all_verdicts for doubt in verdict.doubts}
    assert len(warned) == len(set(warned))
    for verdict in job.all_verdicts:
        assert verdict.ok == (not verdict.doubts)
        assert verdict.confidence >= 0.8 or not verdict.ok
    if "sections" in job.record:
        assert job.record["sections"]["doubtful"].sum() == sum(not each.ok for each in job.all_verdicts)


def test_every_function_is_checked_and_takes_every_hint():
    assert {kind.function for kind in jobs.ALL} == {name for name in det.tl.__all__ if name.startswith("align")}
    for kind in jobs.STEERED:
        assert set(inspect.signature(getattr(det.tl, kind.function)).parameters) >= HINTS


def test_the_default_is_right_and_trusted_and_changes_no_input(any_job):
    slices = [any_job.source, *any_job.others]
    before = [contents(each) for each in slices]
    assert any_job.align() == []
    assert any_job.error() < 0.1
    assert any_job.verdict.ok
    assert any_job.verdict.confidence > 0.8
    for old, new in zip(before, map(contents, slices), strict=True):
        np.testing.assert_equal(new["X"], old["X"])
        for place in ("obs", "obsm", "layers"):
            np.testing.assert_equal({name: new[place][name] for name in old[place]}, old[place])


def test_a_warning_about_the_input_is_a_doubt_and_the_result_survives_files(any_job, tmp_path):
    any_job.source.obsm["spatial"][0] = np.nan
    assert_agrees(any_job, any_job.align())
    assert [each.codes for each in any_job.all_verdicts] == [("inputs",)] + [()] * (len(any_job.all_verdicts) - 1)
    result, key = any_job.result, any_job.key
    for suffix in ("h5ad", "zarr"):
        getattr(result, f"write_{suffix}")(tmp_path / f"a.{suffix}")
        read = getattr(ad, f"read_{suffix}")(tmp_path / f"a.{suffix}")
        assert det.get.verdict(read, key=key) == any_job.verdict
        moved = det.get.transform(read, key=key)(any_job.source.obsm["spatial"][1:])
        np.testing.assert_allclose(moved, result.obsm[key][1:], atol=1e-2)


def test_a_doubt_that_is_an_error_leaves_nothing_written(any_job):
    any_job.source.obsm["spatial"] = np.random.default_rng(0).permutation(any_job.source.obsm["spatial"])
    with warnings.catch_warnings(action="error", category=det.AlignmentWarning), pytest.raises(det.AlignmentWarning):
        any_job._run()
    assert not any(any_job.key in each.obsm for each in (any_job.result, *any_job.others))


def test_a_false_mirror_is_obeyed_and_doubted_with_remedies_that_survive_a_file(job, tmp_path):
    job.stretch([-1, 1])
    assert_agrees(job, job.align(mirror=False))
    assert np.linalg.det(job.linear()) > 0
    assert job.verdict.confidence < 0.5
    (doubt,) = (each for each in job.verdict.doubts if each.code == "ruled_out")
    assert "mirror" in doubt.remedies[0].options
    job.result.write_zarr(tmp_path / "a.zarr")
    read = det.get.verdict(ad.read_zarr(tmp_path / "a.zarr"))
    assert [each.remedies for each in read.doubts] == [each.remedies for each in job.verdict.doubts]


def test_a_fixed_scale_is_obeyed(job):
    job.stretch(1.12)
    assert_agrees(job, job.align(scale=False, model="rigid"))
    assert np.linalg.det(job.linear()) == pytest.approx(1, abs=1e-3)


def test_a_false_start_is_obeyed_and_doubted(job):
    job.stretch(-1)
    assert_agrees(job, job.align(prealigned=True))
    assert job.linear().trace() > 1
    assert job.verdict.confidence < 0.5


def test_landmarks_overrule_the_data_move_their_source_alone_and_are_stored(job):
    elsewhere = jobs.about_centre(job.source.obsm["truth"], [-1, 1])
    landmarks = job.landmarks(elsewhere)
    assert_agrees(job, job.align(landmarks=landmarks))
    assert np.linalg.det(job.linear()) < 0
    assert job.error(elsewhere) < 0.3
    assert not job.verdict.ok
    moved = [det.get.transform(each) for each in job.others if "sections" in job.record]
    assert all(np.linalg.det(each.matrix) > 0 for each in moved)
    stored = [each for each in job.record["params"]["landmarks"].values() if each.dtype != object]
    np.testing.assert_allclose(np.column_stack(stored), np.hstack(landmarks))


def test_landmarks_win_over_a_pose(job):
    assert job.align(landmarks=job.landmarks(), pose=3) == []
    assert job.error() < 0.1


@pytest.mark.parametrize(("factors", "hint", "value"), [(-1, "prealigned", True), ([-1, 1], "mirror", False)])
def test_landmarks_that_contradict_a_hint_are_refused(factors, hint, value, job):
    job.stretch(factors)
    with pytest.raises(ValueError, match=f"landmarks.* contradict {hint}={value}"):
        job.align(landmarks=job.landmarks(), **{hint: value})
    assert job.key not in job.result.obsm


def test_landmarks_that_do_not_meet_are_doubted_by_their_numbers(job):
    own, other = job.landmarks(jobs.about_centre(job.source.obsm["truth"], 1.2))
    assert_agrees(job, job.align(landmarks=(own, other), model="rigid"))
    (doubt,) = (each for each in job.verdict.doubts if each.code == "landmarks_apart")
    assert set(doubt.details["numbers"]) <= {1, 2, 3, 4}
    gaps = np.linalg.norm(job.to_target(own) - other, axis=1)
    assert 1 + gaps.argmax() in doubt.details["numbers"]


def test_a_far_worse_pose_is_taken_as_it_was_shown_and_is_not_trusted(job):
    job.align()
    shown = det.Transform.from_dict(job.record["diagnostics"]["poses"]["3"]["transform"])(job.source.obsm["spatial"])
    assert_agrees(job, job.align(pose=3))
    assert job.error() > 0.2
    assert np.linalg.norm(job.result.obsm[job.key] - shown, axis=1).mean() < 0.3 * jobs.radius(shown)
    assert job.verdict.confidence < 0.5


@pytest.mark.parametrize("hints", [{"mirror": False}, {"prealigned": True}, {"pose": 1}], ids=str)
def test_no_hint_makes_unrelated_tissue_pass(hints, job):
    job.source.X = job.source.X[np.random.default_rng(0).permutation(job.source.n_obs)]
    assert_agrees(job, job.align(**hints))
    assert not job.verdict.ok
