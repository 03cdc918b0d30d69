import logging
import multiprocessing
import warnings
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from slices import QUICK, aligned, clean, contents, distance, pair

import det
from det._adata.params import stored_pair
from det.tl import _align

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")


def stored(adata, path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*zarr", UserWarning)
        if path.suffix == ".zarr":
            adata.write_zarr(path)
            return ad.read_zarr(path)
    adata.write_h5ad(path)
    return ad.read_h5ad(path)


def test_writes_its_slots_and_changes_no_input():
    source, target = pair()
    before = [contents(source), contents(target)]
    assert det.tl.align(source, target, label_key="cell_type", **QUICK) is None
    shared = {"cell_type", "cell_type_transferred", "cell_type_transferred_confidence", "spatial_aligned_overlap"}
    shared |= {"spatial_aligned_frame", "spatial_aligned_checksum"}
    assert (set(source.obs), set(target.obs)) == (shared | {"spatial_aligned_area_ratio"}, shared)
    for adata, old in zip((source, target), before, strict=True):
        assert set(adata.obsm) == {"spatial", "spatial_aligned", "X_joint_pca"}
        assert "spatial_aligned" not in adata.uns
        np.testing.assert_equal([adata.X.toarray(), adata.obsm["spatial"]], [old["X"], old["obsm"]["spatial"]])
    np.testing.assert_array_equal(target.obsm["spatial_aligned"], target.obsm["spatial"])
    assert not np.shares_memory(target.obsm["spatial_aligned"], target.obsm["spatial"])
    assert set(source.uns["det"]["spatial_aligned"]) == {"format_version", "params", "transform", "diagnostics"}
    jacobians = det.get.transform(source).jacobian(source.obsm["spatial"])
    np.testing.assert_allclose(source.obs["spatial_aligned_area_ratio"], np.linalg.det(jacobians), rtol=1e-5)


def test_copy_leaves_the_inputs_alone():
    source, target = pair()
    before = [contents(source), contents(target)]
    moved, stayed = det.tl.align(source, target, copy=True, **QUICK)
    np.testing.assert_equal([contents(source), contents(target)], before)
    np.testing.assert_array_equal(moved.obsm["spatial_aligned"], clean())
    assert "spatial_aligned_overlap" in stayed.obs


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_results_survive_storage(name, tmp_path):
    source, target = pair()
    source.layers["counts"] = source.X
    landmarks = source.obsm["spatial"][:4].tolist(), clean()[:4]
    aligned(
        source, target, layer=("counts", None), landmarks=landmarks, rng=np.random.default_rng(0), label_key="cell_type"
    )
    read, _ = stored(source, tmp_path / name), stored(target, tmp_path / f"target_{name}")
    np.testing.assert_array_equal(det.get.transform(read)(read.obsm["spatial"]), source.obsm["spatial_aligned"])
    params = read.uns["det"]["spatial_aligned"]["params"]
    assert stored_pair(params["layer"]) == ("counts", None)
    assert det.Level(**params["levels"]["0"]).max_iter == 35
    assert np.isfinite(aligned(read, _, label_key="cell_type", model="nonrigid")).all()


@pytest.mark.parametrize(
    "labels",
    [
        np.arange(400) % 3,
        np.arange(400) % 2 == 0,
        np.array(["L2/3", None, "L5", np.nan] * 100, dtype=object),
        pd.Categorical(["a", "b/c"] * 200, ["unused", "b/c", "a"]),
        pd.array([1, None, 2, 2] * 100, dtype="Int64"),
    ],
    ids=["int", "bool", "object", "categorical", "nullable"],
)
def test_any_labels_are_transferred_and_can_be_stored(labels, tmp_path):
    source, target = pair()
    source.obs["kind"] = labels
    aligned(source, target, label_key="kind")
    assert "kind_transferred" not in source.obs
    for name in ("a.h5ad", "a.zarr"):
        received = stored(target, tmp_path / name).obs["kind_transferred"].dropna()
        assert len(received) > 300
        assert set(received.astype(str)) <= set(source.obs["kind"].dropna().astype(str))


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
def test_duplicate_obs_names():
    expected, slices = pair(), pair()
    for adata in slices:
        adata.obs_names = ["cell"] * 400
    aligned(*expected, label_key="cell_type")
    aligned(*slices, label_key="cell_type")
    np.testing.assert_equal([contents(a) for a in slices], [contents(a) for a in expected])


def test_the_same_object_twice_stays_in_place_on_both_calls():
    adata = pair()[1]
    det.tl.align(adata, adata, label_key="cell_type")
    first = contents(adata)
    assert distance(adata.obsm["spatial_aligned"], adata.obsm["spatial"]) < 0.02
    det.tl.align(adata, adata, label_key="cell_type")
    np.testing.assert_equal(contents(adata), first)


def test_a_second_call_changes_nothing():
    source, target = pair()
    aligned(source, target, label_key="cell_type")
    source.obs["spatial_aligned_uncertainty"] = 1.0
    first = [contents(source), contents(target)]
    aligned(source, target, label_key="cell_type")
    np.testing.assert_equal([contents(source), contents(target)], first)


def test_a_new_alignment_removes_what_rested_on_the_old_one(caplog):
    source, target = pair()
    aligned(source, target, label_key="cell_type")
    aligned(source, target, key_added="other")
    source.obs["spatial_aligned_uncertainty"] = source.obs["other_uncertainty"] = 1.0
    with caplog.at_level(logging.WARNING, "det"):
        aligned(source, pair()[1][:300].copy())
    assert [name for name in source.obs if "transferred" in name or "uncertainty" in name] == ["other_uncertainty"]
    assert "cell_type_transferred" in caplog.text


def test_a_target_loses_labels_of_a_replaced_alignment_and_keeps_those_of_other_sources():
    source, target = pair()
    aligned(source, target, label_key="cell_type")
    aligned(source, target, prealigned=True)
    assert "cell_type_transferred" not in target.obs
    aligned(source, target, label_key="cell_type")
    other = pair()[0][:300].copy()
    aligned(other, target)
    aligned(other, target, prealigned=True)
    assert "cell_type_transferred" in target.obs


def test_a_target_serves_many_sources_even_after_its_coordinates_change():
    source, target = pair()
    aligned(source, target)
    target.obsm["spatial"] = target.obsm["spatial"] * 2
    assert distance(aligned(pair()[0], target), 2 * clean()) < 1e-4
    np.testing.assert_array_equal(target.obsm["spatial_aligned"], target.obsm["spatial"])


@pytest.mark.parametrize("keeps_uns", [True, False])
def test_a_registered_target_is_refused_and_both_mends_work(keeps_uns):
    middle, last = pair()
    aligned(middle, last)
    if not keeps_uns:
        middle.uns.clear()
    first = pair()[0]
    with pytest.raises(ValueError, match=r"spatial_key=\('spatial', 'spatial_aligned'\).*another key_added"):
        aligned(first, middle)
    assert distance(aligned(first, middle, spatial_key=("spatial", "spatial_aligned")), clean()) < 0.1
    assert distance(aligned(first, middle, key_added="raw"), middle.obsm["spatial"]) < 0.05
    np.testing.assert_array_equal(middle.obsm["spatial_aligned"], clean())
    assert ("spatial_aligned" in middle.uns["det"]) == keeps_uns


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key_added": "spatial"}, ValueError, "never overwritten"),
        ({"key_added": "spatial", "spatial_key": ("pixels", "spatial")}, ValueError, "never overwritten"),
        ({"key_added": "X_joint_pca"}, ValueError, "overwrite the features"),
        ({"key_added": "a/b"}, ValueError, "slash"),
        ({"spatial_key": ("spatial",)}, ValueError, "1 names for 2"),
        ({"spatial_key": None}, TypeError, "spatial_key"),
        ({"label_key": "kind"}, KeyError, "Neither slice.*cell_type"),
        ({"guide_key": "kind"}, KeyError, "guide_key"),
        ({"guide_weight": 0}, ValueError, "guide_weight"),
        ({"use_rep": "spatial", "layer": "counts"}, ValueError, "use_rep replaces"),
        ({"landmarks": np.zeros((3, 2))}, ValueError, "landmarks must be a pair"),
        ({"model": "elastic"}, ValueError, "model"),
        ({"levels": "fast"}, ValueError, "levels"),
        ({"feature_normalization": "none"}, ValueError, "feature_normalization"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
    ],
)
def test_bad_options_are_refused_before_any_work_and_change_nothing(options, error, message, monkeypatch):
    monkeypatch.delattr("det.pp._basis.GeneBasis.fit")
    source, target = pair()
    source.obsm["pixels"] = source.obsm["spatial"] * 2
    before = [contents(source), contents(target)]
    with pytest.raises(error, match=message):
        aligned(source, target, **options)
    np.testing.assert_equal([contents(source), contents(target)], before)


def test_arrays_are_sent_to_register():
    with pytest.raises(TypeError, match="adata_src must be an AnnData.*det.register"):
        det.tl.align(np.zeros((9, 2)), pair()[1])


def test_ctrl_c_in_the_last_step_leaves_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_align, "_transferred", interrupt)
    source, target = pair()
    before = [contents(source), contents(target)]
    with pytest.raises(KeyboardInterrupt):
        aligned(source, target, label_key="cell_type")
    np.testing.assert_equal([contents(source), contents(target)], before)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "rigid", "prealigned": True, "rng": 3},
        {"model": "similarity", "mirror": False, "feature_normalization": "target"},
        {"model": "rigid", "scale": False, "landmarks": True},
    ],
)
def test_options_mean_what_they_mean_to_register(options):
    warnings.simplefilter("ignore", det.AlignmentWarning)  # these options forbid the true map
    source, target = pair()
    if "landmarks" in options:
        options = options | {"landmarks": (source.obsm["spatial"][:5], clean()[:5])}
    det.tl.align(source, target, **options)
    arrays = [adata.obsm[key] for key in ("spatial", "X_joint_pca") for adata in (source, target)]
    np.testing.assert_array_equal(source.obsm["spatial_aligned"], det.register(*arrays, **options).aligned)


def on_two_threads(_=None):
    return aligned(*pair(), n_jobs=2)


def test_calls_from_two_threads_at_once():
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(on_two_threads, range(4))), [clean()] * 4)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_call_from_a_forked_worker():
    expected, context = on_two_threads(), multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    worker = context.Process(target=lambda: writer.send(on_two_threads()), daemon=True)
    worker.start()
    assert reader.poll(120)
    np.testing.assert_array_equal(reader.recv(), expected)
    worker.join()
