"""Each script of benchmarks/paper runs on a folder of sections, and its table says what its scores do."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

import det

SCRIPTS = Path(__file__).parents[3] / "benchmarks" / "paper"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sections")
    for name, adata in zip(("slice9", "slice10"), det.datasets.synthetic(n_cells=300, rotation=20), strict=True):
        adata.write_h5ad(folder / f"{name}.h5ad")
    return folder


def run(script, monkeypatch, *arguments):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    runpy.run_path(str(SCRIPTS / f"{script}.py"), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "trials", "better", "worse"),
    [
        ("random_pose", 3, "DET", "BCPD"),  # from one pose, shape alone can be lucky
        ("ablations", 1, "the paper's levels", "a third of the cells, uniform"),
        ("sensitivity", 1, "the paper's levels", "outlier_rate=0.9"),
        ("cross_stage", 1, "similarity", "initial"),
    ],
)
def test_script_prints_its_table(script, trials, better, worse, folder, tmp_path, monkeypatch, capsys):
    options = "--trials", trials, "--label-key", "layer", "--csv", tmp_path / "runs.csv"
    run(script, monkeypatch, folder, "--sections", "slice9", "slice10", *options)
    runs, table = pd.read_csv(tmp_path / "runs.csv", index_col="variant"), capsys.readouterr().out
    assert set(runs["pair"]) == {"slice9 → slice10"}
    means = runs.groupby("variant")["PCC"].mean()
    assert means[better] > means[worse]
    assert all(f"| {variant} |" in table for variant in runs.index)
    assert f"{means[better]:.3f} ± " in table


def test_folder_without_the_named_sections_is_refused(tmp_path, monkeypatch):
    with pytest.raises(SystemExit, match="Name your own files"):
        run("random_pose", monkeypatch, tmp_path)
