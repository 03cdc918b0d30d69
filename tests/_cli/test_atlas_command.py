import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from atlases import RADIUS, cut, error, make_atlas, volume

import det
from det._cli import main
from det.io._manifest import MANIFEST

NARROW = ["--orientation", "coronal", "--depth-range", "3000", "4800", "--model", "affine"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(det.datasets, "allen_mouse_brain", make_atlas)
    cut(make_atlas(), n_cells=1500).write_h5ad("a.h5ad")


@pytest.mark.slow
def test_a_section_gets_its_regions_and_its_transcripts_follow(tmp_path):
    assert main(["atlas", "a.h5ad", "allen_mouse_brain", "--out", "out", *NARROW]) == 0
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {"a.h5ad", "atlas.png", "cells.csv", "report.html", "verdict.json", MANIFEST}
    section, cells = ad.read_h5ad("out/a.h5ad"), pd.read_csv("out/cells.csv")
    assert error(section) < 0.05 * RADIUS
    np.testing.assert_allclose(cells.filter(like="_aligned"), section.obsm["spatial_atlas"])
    assert np.mean(cells["region"].to_numpy() == section.obs["region"].to_numpy()) > 0.7
    pd.DataFrame(section.obsm["spatial"], columns=["x", "y"]).to_csv("points.csv")
    assert main(["apply", "out/a.h5ad", "points.csv", "--out", "moved.csv", "--strict"]) == 0
    np.testing.assert_allclose(pd.read_csv("moved.csv").filter(like="_aligned"), section.obsm["spatial_atlas"])


@pytest.mark.slow
def test_a_series_in_one_file_goes_into_a_volume_of_cells(tmp_path):
    volume(make_atlas(), 15_000).write_h5ad("volume.h5ad")
    sections = {name: cut(make_atlas(), offset=offset, n_cells=1000) for name, offset in (("S1", 200), ("S2", 700))}
    ad.concat(sections, label="section", index_unique="-").write_h5ad("both.h5ad")
    assert (
        main(["atlas", "both.h5ad", "volume.h5ad", "--library-key", "section", "--out", "out", "--model", "affine"])
        == 0
    )
    assert {"atlas_S1.png", "atlas_S2.png", "report.html"} < {path.name for path in (tmp_path / "out").iterdir()}
    assert pd.read_csv("out/cells.csv")["slice"].value_counts().to_dict() == {k: v.n_obs for k, v in sections.items()}
    assert list(json.loads((tmp_path / "out/verdict.json").read_text())["slices"]) == ["S1", "S2"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.h5ad lost.h5ad --out out", "lost.h5ad does not exist"),
        ("a.h5ad allen_mouse_brain --out .", "overwrite the input"),
        ("a.h5ad a.h5ad allen_mouse_brain --out out", "same name"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(arguments, message, tmp_path, capsys):
    assert main(["atlas", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5ad"]
