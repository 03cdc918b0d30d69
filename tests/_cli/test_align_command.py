import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from slices import pair

import det
from det._cli import main

QUICK = ["--levels", "merfish", "--model", "rigid"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for adata, name in zip(pair(), ("a.h5ad", "b.h5ad"), strict=True):
        adata.write_h5ad(name)


def files(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_writes_both_slices_the_scores_and_the_overlay(tmp_path):
    before = files(tmp_path)
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "new/out", "--label-key", "cell_type", "--mirror", "no"]) == 0
    assert set(files(tmp_path / "new/out")) == {"a.h5ad", "b.h5ad", "scores.csv", "overlay.png"}
    assert before.items() <= files(tmp_path).items()
    source, target = det.tl.align(*pair(), label_key="cell_type", mirror=False, copy=True)
    np.testing.assert_array_equal(
        ad.read_h5ad("new/out/a.h5ad").obsm["spatial_aligned"], source.obsm["spatial_aligned"]
    )
    assert "cell_type_transferred" in ad.read_h5ad("new/out/b.h5ad").obs
    scores = det.metrics.evaluate(source, target, label_key="cell_type")
    pd.testing.assert_series_equal(pd.read_csv("new/out/scores.csv", index_col=0)["value"], scores, check_names=False)
    assert imread("new/out/overlay.png").std() > 0.05


def test_a_zarr_store_other_names_and_a_pair_of_keys(tmp_path):
    target = pair()[1]
    target.obsm["xy"] = target.obsm.pop("spatial")
    target.write_zarr("b.zarr")
    keys = ["--spatial-key", "spatial", "--spatial-key", "xy", "--key-added", "moved"]
    assert main(["align", "a.h5ad", "b.zarr", "--out", ".", "--names", "c.zarr", "d.h5ad", *keys, *QUICK]) == 0
    assert det.get.transform(ad.read_zarr("c.zarr"), key="moved").is_linear


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.h5ad b.h5ad --out .", "overwrite the input"),
        ("a.h5ad b.h5ad --out out/..", "overwrite the input"),
        ("a.h5ad b.h5ad --out link", "overwrite the input"),
        ("other/a.h5ad b.h5ad --out other", "overwrite the input"),
        ("a.h5ad other/a.h5ad --out out", "same name"),
        ("a.h5ad b.h5ad --out out --names ../a.h5ad c.h5ad", "not names of files"),
        ("a.h5ad c.h5ad --out out", "c.h5ad does not exist"),
        ("a.h5ad notes.txt --out out", "notes.txt cannot be read"),
        ("a.h5ad b.h5ad --out notes.txt", "is a file"),
        ("a.h5ad b.h5ad --out out --spatial-key xy", "error: adata_src has no coordinates"),
        ("a.h5ad b.h5ad --out out --n-jobs 0", "n_jobs"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(arguments, message, tmp_path, capsys):
    (tmp_path / "link").symlink_to(tmp_path)
    (tmp_path / "other").mkdir()
    (tmp_path / "other/a.h5ad").symlink_to(tmp_path / "a.h5ad")
    (tmp_path / "notes.txt").write_text("notes")
    before = files(tmp_path)
    assert main(["align", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert files(tmp_path) == before


@pytest.mark.parametrize(("failure", "status"), [(OSError("No space left on device"), 1), (KeyboardInterrupt(), 130)])
def test_a_failure_at_the_last_file_publishes_none(failure, status, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(Figure, "savefig", fail)
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", *QUICK]) == status
    assert not list((tmp_path / "out").iterdir())


def test_a_warning_is_one_line_and_fatal_if_strict(tmp_path, capsys):
    source = pair()[0]
    source.obsm["spatial"][0] = np.nan
    source.write_h5ad("a.h5ad")
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", "--strict", *QUICK]) == 1
    assert not (tmp_path / "out").exists()
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", *QUICK]) == 0
    lines = [line.partition(": 1 cells")[0] for line in capsys.readouterr().err.splitlines() if "NaN coord" in line]
    assert lines == ["det: error", "det: warning"]


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [("--version", 0, det.__version__), ("--help", 0, "align"), ("align --help", 0, "--out"), ("align a", 2, "TARGET")],
)
def test_the_module_runs_as_a_program(arguments, status, text):
    run = subprocess.run([sys.executable, "-m", "det", *arguments.split()], capture_output=True, text=True)
    assert (run.returncode, len(run.stderr.splitlines())) == (status, int(status > 0))
    assert text in run.stdout + run.stderr
