"""Results and reports are passed on. They hold no folder's name, and no column of obs that the user did not name."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from slices import QUICK, aligned, pair

import det
from det._cli import main

SECRET = "Case041"
FAST = ["--prealigned", "--model", "rigid"]
pytestmark = pytest.mark.filterwarnings("ignore::det.AlignmentWarning")


def with_secrets(adata, k=0):
    adata.obs["patient"] = pd.Categorical([f"{SECRET}{k}"] * adata.n_obs)
    adata.obs["slide"] = pd.Categorical(np.where(np.arange(adata.n_obs) % 2, f"{SECRET}a", f"{SECRET}b"))
    adata.obs["condition"] = ["treated", "control"][k % 2]
    return adata


def in_folders(root, count):
    """Files of one name, each in its patient's folder."""
    paths = [root / f"{SECRET}{k}" / "cells.h5ad" for k in range(count)]
    for k, path in enumerate(paths):
        path.parent.mkdir()
        adata = with_secrets(pair()[1], k)
        adata.obsm["spatial"] = adata.obsm["spatial"] + k
        with ad.settings.override(allow_write_nullable_strings=True):
            adata.write_h5ad(path)
    return [str(path) for path in paths]


def leaks(folder, slices):
    """The outputs with a secret. The `slices` are the user's own, and keep their obs."""
    found = []
    for path in folder.iterdir():
        content = str(ad.read_h5ad(path).uns).encode() if path.name in slices else path.read_bytes()
        found += [path.name] * (SECRET.encode() in content + path.name.encode())
    return found


def test_a_report_shows_a_column_only_if_it_is_named(tmp_path):
    source, target = map(with_secrets, pair())
    aligned(source, target, label_key="cell_type")
    text = det.pl.report(source, target, tmp_path / "report.html").read_text()
    assert SECRET not in text and "cell_type" in text
    assert SECRET in det.pl.report(source, target, tmp_path / "report.html", color="slide").read_text()


@pytest.mark.slow
def test_an_image_is_known_by_its_file_alone_also_in_an_older_result(tmp_path):
    cells = pair()[1]
    cells.obsm["spatial"] = (cells.obsm["spatial"] - cells.obsm["spatial"].min(0)) / 3 + 20
    stain = np.zeros(cells.obsm["spatial"].max(0).astype(int)[::-1] + 20)
    stain[tuple(cells.obsm["spatial"].astype(int).T[::-1])] = 1
    stain = gaussian_filter(stain, 4)
    path = tmp_path / SECRET / "dapi.png"
    path.parent.mkdir()
    Image.fromarray((255 * stain / stain.max()).astype(np.uint8)).save(path)
    det.tl.align_image(cells, path, prealigned=True, model="similarity", nuclei=False)
    params = cells.uns["det"]["spatial_aligned"]["params"]
    assert params["image"] == "dapi.png" and SECRET not in str(cells.uns)
    for older in (str(path), rf"C:\{SECRET}\dapi.png"):
        params["image"] = older
        assert SECRET not in det.pl.report(cells, tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_commands_write_no_secret(tmp_path):
    paths = in_folders(tmp_path, 4)
    assert main(["samples", *paths, "--groupby", "condition", "--size", "400", *FAST, "--out", f"{tmp_path}/many"]) == 0
    assert leaks(tmp_path / "many", [f"{k}_cells.h5ad" for k in range(4)]) == []
    assert set(ad.read_h5ad(tmp_path / "many/places.h5ad").obs["condition"]) == {"treated", "control"}

    link = tmp_path / "a.h5ad"
    link.symlink_to(Path(paths[0]).rename(tmp_path / f"{SECRET}.h5ad"))
    assert main(["align", str(link), paths[1], *FAST, "--out", f"{tmp_path}/two"]) == 0
    assert leaks(tmp_path / "two", ["a.h5ad", "cells.h5ad"]) == []


def test_tables_of_places_keep_the_columns_that_are_named_and_a_consensus_none():
    samples = [with_secrets(adata, k) for k, adata in enumerate(pair())]
    det.tl.align_samples(samples, **QUICK)
    places = det.tl.by_place(samples, obs_keys="condition")
    assert "condition" in places.obs and "patient" not in places.obs
    assert list(det.tl.consensus(samples).obs) == ["n_slices"]
    with pytest.raises(KeyError, match="no column 'slide' in obs that is constant.*condition"):
        det.tl.by_place(samples, obs_keys=["slide"])
