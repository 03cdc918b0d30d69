"""Stacks in files, the cache of pairs, and a Dask cluster."""

import gc
import json
import os
import threading
import weakref

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from stacks import as_files, as_one, assert_clean, clean, files, quickly, small, table

import det
from det._cli import main
from det.core.stack import solve
from det.io import _cache as cache
from det.io import _slices as reading
from det.io._manifest import MANIFEST
from det.tl._slice_set import outputs
from det.tl._stack import scheduler

pytestmark = pytest.mark.slow


def read(folder):
    names = pd.read_csv(folder / "sections.csv")["file"]
    return [(ad.read_zarr if name.endswith("zarr") else ad.read_h5ad)(folder / name) for name in names]


@pytest.fixture
def registered(monkeypatch):
    """The pairs that are computed in this process, as "21" for section 2 onto section 1."""
    found, register = [], scheduler.register_features

    def noting(source, target, *options, **named):
        fit = register(source, target, *options, **named)
        found.append(source.role[-2] + target.role[-2])
        return fit

    monkeypatch.setattr(scheduler, "register_features", noting)
    return found


def test_files_give_the_result_of_objects_and_stay_as_they_are(tmp_path):
    names = ["d.h5ad", "c.zarr", "b.h5ad", "a.h5ad"]
    paths = as_files(small(), tmp_path / "in", names)
    before = files(tmp_path / "in")
    (tmp_path / "out/c.zarr/earlier").mkdir(parents=True)
    assert quickly(paths, out_dir=tmp_path / "out", label_key="layer") is None
    assert not (tmp_path / "out/c.zarr/earlier").exists()
    assert files(tmp_path / "in") == before
    assert {path.name for path in (tmp_path / "out").iterdir()} == {*names, "pairs.csv", "sections.csv", MANIFEST}
    written = read(tmp_path / "out")
    assert_clean(written, atol=0)
    for section, original in zip(written, small(), strict=True):
        assert (section.X != original.X).nnz == 0
        assert (section.obs["layer_transferred"] == section.obs["layer"]).mean() > 0.7
        np.testing.assert_allclose(det.get.transform(section)(section.obsm["spatial"]), section.obsm["spatial_aligned"])
    residuals = pd.read_csv(tmp_path / "out/pairs.csv")["residual"]
    np.testing.assert_allclose(residuals, table(written[0], "pairs")["residual"])


def test_few_sections_are_in_memory_at_once(tmp_path, monkeypatch):
    opened, most, read_slice = [], [], reading.read_slice

    def counting(path):
        adata = read_slice(path)
        opened.append(weakref.ref(adata))
        most.append(sum(each() is not None for each in opened))
        return adata

    monkeypatch.setattr(reading, "read_slice", counting)
    paths = as_files(small(5) * 2, tmp_path / "in")
    gc.disable()  # the collector counts objects, not bytes, so it must not be what frees a section
    try:
        quickly(paths, out_dir=tmp_path / "out")
    finally:
        gc.enable()
    assert len(most) == 3 * len(paths)  # to survey, to register and to write
    assert max(most) <= 3


def test_names_from_the_data_stay_in_the_folder_and_stay_text(tmp_path):
    names = ["../escape", "=cmd()", "A", "a"]
    quickly(as_one(small(), names), library_key="section", order=names, out_dir=tmp_path / "deep/out")
    assert {os.path.dirname(name) for name in files(tmp_path)} == {"deep/out"}
    assert len({name.casefold() for name in files(tmp_path)}) == 7
    assert_clean(read(tmp_path / "deep/out"))
    assert pd.read_csv(tmp_path / "deep/out/sections.csv")["name"].tolist() == ["../escape", "'=cmd()", "A", "a"]
    for report in ("pairs.csv", "sections.csv"):
        cells = pd.read_csv(tmp_path / "deep/out" / report, dtype=str).fillna("").to_numpy().ravel()
        assert not any(cell.startswith("=") for cell in cells)


def test_bad_paths_are_refused_before_any_work(tmp_path, registered):
    paths = as_files(small(3), tmp_path / "in")
    (tmp_path / "link").symlink_to(tmp_path / "in")
    (tmp_path / "cut.h5ad").write_bytes(paths[0].read_bytes()[:5000])
    before, out = files(tmp_path), tmp_path / "out"
    for given, out_dir, error, message in [
        (paths, None, ValueError, "Pass out_dir"),
        (paths, tmp_path / "in", ValueError, "overwrite the input"),
        (paths, tmp_path / "link", ValueError, "overwrite the input"),
        ([*paths, tmp_path / "none.h5ad"], out, FileNotFoundError, "none.h5ad does not exist"),
        ([*paths, tmp_path / "cut.h5ad"], out, ValueError, "cut.h5ad cannot be read"),
    ]:
        with pytest.raises(error, match=message):
            quickly(given, out_dir=out_dir)
    assert (files(tmp_path), registered) == (before, [])


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failure_at_the_last_file_keeps_the_old_files_and_objects(failure, tmp_path, monkeypatch):
    quickly(small(3), out_dir=tmp_path)
    before, sections, write = files(tmp_path), small(3), outputs.write_slice

    def failing(adata, path):
        write(adata, path)
        if path.stem == "2":
            raise failure

    monkeypatch.setattr(outputs, "write_slice", failing)
    with pytest.raises(type(failure)):
        quickly(sections, out_dir=tmp_path, z_spacing=7)
    assert files(tmp_path) == before
    assert not any("spatial_aligned" in section.obsm or section.uns for section in sections)


def test_a_stopped_run_resumes(tmp_path, monkeypatch, registered):
    register = scheduler.register_features

    def stopping(*arguments):
        if len(registered) == 3:
            raise KeyboardInterrupt
        return register(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(scheduler, "register_features", stopping)
        quickly(small(), cache_dir=tmp_path, n_jobs=1)
    assert len(files(tmp_path)) == 3
    resumed, again = (quickly(small(), cache_dir=tmp_path, copy=True) for _ in range(2))
    assert sorted(registered) == ["10", "20", "21", "31", "32"]
    assert_clean(resumed, atol=0)
    assert_clean(again, atol=0)


def moved_cell(sections):
    sections[3].obsm["spatial"][0] += 1


def one_more_count(sections):
    sections[3].X.data[-1] += 1


def other_storage(sections):
    sections[3].X = sections[3].X.toarray()


@pytest.mark.parametrize(
    ("change", "options", "redone"),
    [
        (moved_cell, {}, ["31", "32"]),
        (one_more_count, {}, ["10", "20", "21", "31", "32"]),  # it changes the basis that all share
        (other_storage, {}, []),
        (len, {"rng": 1}, ["10", "20", "21", "31", "32"]),
        (len, {"z_spacing": 5, "reference": 1}, []),
    ],
)
def test_what_changed_is_redone(change, options, redone, tmp_path, registered):
    sections = small()
    quickly(sections, cache_dir=tmp_path)
    registered.clear()
    change(sections)
    quickly(sections, cache_dir=tmp_path, **options)
    assert sorted(registered) == redone


def test_a_damaged_entry_is_redone(tmp_path, registered, caplog):
    quickly(small(), cache_dir=tmp_path)
    before = files(tmp_path)
    truncated, empty, altered, newer, _ = sorted(tmp_path.iterdir())
    truncated.write_bytes(truncated.read_bytes()[:-20])
    empty.write_bytes(b"")
    entry = json.loads(altered.read_text())
    assert entry["format_version"] == cache.FORMAT_VERSION
    entry["fit"]["matches"][0][0][0] += 1
    altered.write_text(json.dumps(entry))
    newer.write_text(json.dumps(json.loads(newer.read_text()) | {"format_version": cache.FORMAT_VERSION + 1}))
    registered.clear()
    sections = quickly(small(), cache_dir=tmp_path, copy=True)
    assert len(registered) == caplog.text.count("is damaged") == 4
    assert files(tmp_path) == before
    assert_clean(sections, atol=0)


def test_a_pair_of_another_revision_is_redone_and_one_of_another_release_is_not(
    tmp_path, monkeypatch, registered, caplog
):
    quickly(small(2), cache_dir=tmp_path)
    monkeypatch.setattr(det, "__version__", "9.9")
    quickly(small(2), cache_dir=tmp_path)
    assert registered == ["10"]
    monkeypatch.setattr(cache, "PAIR_REVISION", cache.PAIR_REVISION + 1)
    quickly(small(2), cache_dir=tmp_path)
    assert registered == ["10", "10"]
    assert "damaged" not in caplog.text


@pytest.mark.parametrize("name", ["S0.h5ad", "S0.zarr"])
def test_a_try_that_was_given_up_cannot_spoil_the_file_of_the_next(name, tmp_path, monkeypatch):
    paths, write = as_files(small(2), tmp_path / "in", [name, "S1.h5ad"]), outputs.Output.write

    def tried_twice(output, draft):
        lost, second = write(output, draft), write(output, draft)
        for path in [lost, *lost.rglob("*")]:  # the lost worker is still writing
            if path.is_file():
                path.write_bytes(b"torn")
        return second

    monkeypatch.setattr(outputs.Output, "write", tried_twice)
    quickly(paths, out_dir=tmp_path / "out")
    assert_clean(read(tmp_path / "out"), atol=0)
    assert len(list((tmp_path / "out").iterdir())) == 5


def test_two_calls_at_once_share_a_cache(tmp_path):
    stacks = [small(), small()]
    callers = [threading.Thread(target=quickly, args=[each], kwargs={"cache_dir": tmp_path}) for each in stacks]
    for caller in callers:
        caller.start()
    for caller, sections in zip(callers, stacks, strict=True):
        caller.join()
        assert_clean(sections, atol=0)
    assert len(files(tmp_path)) == 5


@pytest.fixture(scope="module")
def client():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_for_objects(client, registered):
    adata = quickly(as_one(small()), library_key="section", client=client, copy=True)
    assert not registered
    np.testing.assert_array_equal(adata.obsm["spatial_aligned"], np.vstack(clean()))


def test_pairs_with_their_own_basis_run_on_a_cluster_and_are_redone_one_by_one(client, tmp_path, registered):
    sections = small()
    sections[0] = sections[0][:, :15].copy()
    options = {"cache_dir": tmp_path / "cache", "label_key": "layer"}
    quickly(as_files(sections, tmp_path / "in"), out_dir=tmp_path / "out", client=client, **options)
    for written, local in zip(read(tmp_path / "out"), quickly(sections, label_key="layer", copy=True), strict=True):
        np.testing.assert_array_equal(written.obsm["spatial_aligned"], local.obsm["spatial_aligned"])
        assert written.obs["layer_transferred"].equals(local.obs["layer_transferred"])
    registered.clear()
    sections[3].X = sections[3].X * 2
    quickly(sections, **options)
    assert sorted(registered) == ["31", "32"]


def test_a_cluster_checks_the_order_on_its_workers_whether_pairs_are_cached_or_not(client, tmp_path, monkeypatch):
    paths, checked, false_joins = as_files(small(5), tmp_path / "in"), [], solve.false_joins
    monkeypatch.setattr(solve, "false_joins", lambda patterns: checked.append(patterns) or false_joins(patterns))
    quickly(paths, out_dir=tmp_path / "out")
    read_here, read_slice = [], reading.read_slice
    monkeypatch.setattr(reading, "read_slice", lambda path: read_here.append(path) or read_slice(path))
    for _ in range(2):
        quickly(paths, out_dir=tmp_path / "out", client=client, cache_dir=tmp_path / "cache")
    assert read_here == 2 * paths  # for the first pass alone
    assert [len(patterns) for patterns in checked] == [5, 5, 5]
    for k, local in checked[0].items():
        np.testing.assert_array_equal([patterns[k].sums for patterns in checked[1:]], [local.sums] * 2)


def test_the_command_runs_on_a_cluster_with_the_same_result(client, tmp_path, registered):
    paths = as_files(small(3), tmp_path / "in")
    assert (
        main(["stack", *map(str, paths), "--out", str(tmp_path / "out"), "--scheduler", client.scheduler.address]) == 0
    )
    assert not registered
    for written, local in zip(read(tmp_path / "out"), det.tl.align_stack(small(3), copy=True), strict=True):
        np.testing.assert_array_equal(written.obsm["spatial_aligned"], local.obsm["spatial_aligned"])


def test_an_error_on_a_worker_reaches_the_caller_and_writes_nothing(client, tmp_path, monkeypatch):
    paths, run = as_files(small(), tmp_path / "in"), scheduler.PairScheduler.run

    def after_a_file_is_lost(self):
        paths[2].unlink()
        return run(self)

    monkeypatch.setattr(scheduler.PairScheduler, "run", after_a_file_is_lost)
    with pytest.raises(ValueError, match="S2.h5ad cannot be read"):
        quickly(paths, client=client, out_dir=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_worker_that_dies_in_mid_run_changes_nothing(client, tmp_path, registered):
    death = str(tmp_path / "death")

    class DiesOnce(WorkerPlugin):
        """The first worker to start a second pair ends itself, with what it holds."""

        n_pairs = 0

        def transition(self, key, start, finish, **_):
            self.n_pairs += finish == "executing" and str(key).startswith("det_pair")
            if self.n_pairs == 2 and not os.path.exists(death):
                os.mkdir(death)
                os._exit(1)

    client.register_plugin(DiesOnce(), name="dies-once")
    try:
        quickly(
            as_files(small(5), tmp_path / "in"), client=client, out_dir=tmp_path / "out", cache_dir=tmp_path / "cache"
        )
    finally:
        client.unregister_worker_plugin("dies-once")
    assert os.path.exists(death)
    assert not registered
    assert len(files(tmp_path / "cache")) == 7
    assert_clean(read(tmp_path / "out"), atol=0)
