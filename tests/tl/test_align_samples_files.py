import anndata as ad
import numpy as np
import pandas as pd
import pytest
from cohorts import KEY, aligned, animals
from stacks import as_files, files

import det
from det.tl._samples import runner

NAMES = ["a.h5ad", "b.h5ad", "c.h5ad", "d.h5ad"]


@pytest.fixture
def paths(tmp_path):
    return as_files(animals(), tmp_path / "in", NAMES)


def assert_as_in_memory(folder):
    for name, expected in aligned().items():
        np.testing.assert_array_equal(ad.read_h5ad(folder / f"{name}.h5ad").obsm[KEY], expected.obsm[KEY])


@pytest.mark.slow
def test_an_interrupted_run_writes_nothing_and_resumes_from_the_cache(paths, tmp_path, monkeypatch):
    calls, fit_sample, before = [], runner.fit_sample, files(tmp_path / "in")

    def counted(*args, **options):
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return fit_sample(*args, **options)

    monkeypatch.setattr(runner, "fit_sample", counted)
    options = {"out_dir": tmp_path / "out", "cache_dir": tmp_path / "cache", "n_jobs": 1}
    with pytest.raises(KeyboardInterrupt):
        det.tl.align_samples(paths, **options)
    assert files(tmp_path / "out") == {}
    det.tl.align_samples(paths[::-1], **options)
    assert len(calls) == 1 + len(pd.read_csv(tmp_path / "out" / "pairs.csv"))
    assert pd.read_csv(tmp_path / "out" / "sections.csv")["file"].tolist() == NAMES[::-1]
    assert_as_in_memory(tmp_path / "out")
    assert files(tmp_path / "in") == before

    from_files = det.tl.by_place([tmp_path / "out" / name for name in NAMES])
    assert (from_files.X != det.tl.by_place(aligned()).X).nnz == 0


def test_the_cache_is_not_used_for_other_data(tmp_path):
    samples = animals(2)
    det.tl.align_samples(samples, cache_dir=tmp_path)
    samples[1].obsm["spatial"] += 100
    det.tl.align_samples(samples, cache_dir=tmp_path)
    assert len(files(tmp_path)) == 2


@pytest.mark.slow
def test_a_cluster_gives_the_local_result(paths, tmp_path):
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        det.tl.align_samples(paths, out_dir=tmp_path / "out", client=client)
        ran = {entry[0].split("-")[0] for entry in client.cluster.scheduler.transition_log}
    assert ran >= {"det_read", "det_sample", "det_write"}
    assert_as_in_memory(tmp_path / "out")


def test_files_need_a_folder(paths):
    with pytest.raises(ValueError, match="out_dir"):
        det.tl.align_samples(paths)
