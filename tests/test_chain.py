"""From the alignment to squidpy, and from a file to everything else, with no code in between."""

import logging
import subprocess
import sys

import anndata as ad
import numpy as np
import pytest
from matplotlib import pyplot

import det

pytestmark = pytest.mark.slow

ENRICHMENT = {"n_perms": 50, "seed": 0, "show_progress_bar": False, "copy": True}


@pytest.fixture
def sq():
    yield pytest.importorskip("squidpy", exc_type=ImportError)
    pyplot.close("all")


@pytest.fixture(scope="module")
def aligned():
    src, tgt = det.datasets.synthetic(n_cells=1000, n_genes=40, rotation=25)
    det.tl.align(src, tgt, label_key="layer")
    return src, tgt


def joined(sq, src, tgt):
    both = ad.concat({"src": src, "tgt": tgt}, label="slice", index_unique="-")
    sq.gr.spatial_neighbors_knn(both, spatial_key="spatial_aligned")
    return both


def test_align_concat_squidpy(sq, aligned):
    both = joined(sq, *aligned)
    rows, columns = both.obsp["spatial_connectivities"].nonzero()
    slices = both.obs["slice"].to_numpy()
    assert np.mean(slices[rows] != slices[columns]) > 0.4

    zscore = sq.gr.nhood_enrichment(both, "layer_transferred", **ENRICHMENT).zscore
    assert np.diag(zscore).min() > 10

    sq.gr.spatial_autocorr(both, show_progress_bar=False)
    after = both.uns["moranI"]["I"].mean()
    ax = sq.pl.spatial_scatter(
        both, spatial_key="spatial_aligned", color="layer_transferred", shape=None, return_ax=True
    )
    np.testing.assert_allclose(ax.collections[0].get_offsets(), both.obsm["spatial_aligned"])

    sq.gr.spatial_neighbors_knn(both, spatial_key="spatial")
    sq.gr.spatial_autocorr(both, show_progress_bar=False)
    assert after > 1.2 * both.uns["moranI"]["I"].mean()


def test_cells_without_a_label_are_announced_with_fixes_that_work(sq, aligned, caplog):
    src, tgt = aligned[0].copy(), aligned[1]
    tgt = tgt[tgt.obsm["spatial"][:, 1] < np.median(tgt.obsm["spatial"][:, 1])].copy()
    with caplog.at_level(logging.WARNING, "det"):
        det.tl.transfer_labels(tgt, src, "layer")
    assert src.obs["layer_transferred"].isna().sum() > 200
    (line,) = caplog.messages
    assert "have no label" in line and "fill_value" in line

    both = joined(sq, src, tgt)
    sq.pl.spatial_scatter(both, spatial_key="spatial_aligned", color="layer_transferred", shape=None)
    labelled = both[both.obs["layer_transferred"].notna()]
    assert np.diag(sq.gr.nhood_enrichment(labelled, "layer_transferred", **ENRICHMENT).zscore).max() > 10

    det.tl.transfer_labels(tgt, src, "layer", fill_value="unassigned")
    both = joined(sq, src, tgt)
    unassigned = both.obs["layer_transferred"].cat.categories.get_loc("unassigned")
    assert sq.gr.nhood_enrichment(both, "layer_transferred", **ENRICHMENT).zscore[unassigned, unassigned] > 10


IN_A_NEW_PROCESS = """
import anndata as ad, numpy as np, det
from spatialdata import SpatialData
from spatialdata.models import PointsModel

src, tgt = ad.read_h5ad("src.h5ad"), ad.read_h5ad("tgt.h5ad")
warp, before, after = det.get.transform(src), src.obsm["spatial"], src.obsm["spatial_aligned"]
np.testing.assert_allclose(warp.inverse(after), before, atol=1e-3)
np.testing.assert_allclose(np.linalg.det(warp.jacobian(before)), src.obs["spatial_aligned_area_ratio"], rtol=1e-4)

moved = det.tl.warp_spatialdata(SpatialData(points={"cells": PointsModel.parse(before)}), warp)
np.testing.assert_allclose(moved["cells"].compute()[["x", "y"]], after)

det.tl.warp_image(src, tgt)
library = src.uns["spatial_aligned"]["slide_aligned"]
columns, rows = np.rint(after * library["scalefactors"]["tissue_hires_scalef"]).astype(int).T
np.testing.assert_allclose(library["images"]["hires"][rows, columns], before, atol=1.5)

for plot in (det.pl.overlay, det.pl.labels, det.pl.deformation, det.pl.matches, det.pl.convergence):
    axes = np.ravel(plot(src, tgt))
    axes[0].figure.canvas.draw()
    assert all(ax.has_data() for ax in axes)
"""


def test_everything_works_from_files_in_a_new_process(aligned, tmp_path, monkeypatch):
    src, tgt = aligned[0].copy(), aligned[1]
    side = int(src.obsm["spatial"].max()) + 10
    image = np.dstack(np.indices((side, side), np.float32)[::-1])  # each pixel holds its own x and y
    src.uns["spatial"] = {"slide": {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": 1.0}}}
    src.write_h5ad(tmp_path / "src.h5ad")
    tgt.write_h5ad(tmp_path / "tgt.h5ad")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    run = subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
