"""The default on real sections and on vendors' folders, in the states that users have them in."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from slices import distance, logged

import det

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]


def turned(points, degrees=130):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.asarray(points, dtype=float) @ [[cos, sin], [-sin, cos]] + 500


@pytest.fixture(scope="module")
def halves(section):
    whole = section("xenium_mouse_brain/ctx_hp")
    order = np.random.default_rng(0).permutation(whole.n_obs)
    source, target = whole[order[:3000]].copy(), whole[order[3000:6000]].copy()
    source.obsm["truth"], source.obsm["spatial"] = source.obsm["spatial"], turned(source.obsm["spatial"])
    return lambda: (source.copy(), target.copy())


def scaled(source, target):
    for adata in (source, target):
        values = logged(adata.X)
        adata.X = np.minimum((values - values.mean(0)) / values.std(0).clip(1e-9), 10)


def one_logged(source, _):
    source.X = logged(source.X, 1e4)


def millimetres(source, _):
    source.obsm["spatial"] = source.obsm["spatial"] / 1000


def y_flipped(source, _):
    source.obsm["spatial"] = source.obsm["spatial"] * [1, -1]


def far_away(source, _):
    source.obsm["spatial"] = (source.obsm["spatial"] + 1e7).astype(np.float32)


@pytest.mark.parametrize("change", [scaled, one_logged, millimetres, y_flipped, far_away])
def test_the_true_pose_is_found_in_the_targets_units(halves, change):
    source, target = halves()
    change(source, target)
    det.tl.align(source, target)
    assert distance(source.obsm["spatial_aligned"], source.obsm["truth"]) < 0.03


def test_every_point_twice(halves):
    source, target = (ad.concat([adata, adata], index_unique="-") for adata in halves())
    with pytest.warns(det.AlignmentWarning, match="3000 cells of adata_... have duplicate coordinates"):
        det.tl.align(source, target)
    assert distance(source.obsm["spatial_aligned"], source.obsm["truth"]) < 0.03


def read_visium(folder):
    import squidpy as sq

    return sq.read.visium(folder / "spaceranger_1.0.0")


def read_merscope(folder):
    import squidpy as sq

    return sq.read.vizgen(folder / "merscope", counts_file="cell_by_gene.csv", meta_file="cell_metadata.csv")


def read_cosmx(folder):
    import squidpy as sq

    files = {"counts_file": "Run5642_S3_Quarter_exprMat_file.csv", "meta_file": "Run5642_S3_Quarter_metadata_file.csv"}
    return sq.read.nanostring(folder / "cosmx", **files)


def read_xenium(folder):
    import scanpy as sc

    adata = sc.read_10x_h5(folder / "xenium" / "cell_feature_matrix.h5", gex_only=False)
    adata.obs = pd.read_csv(folder / "xenium" / "cells.csv.gz", index_col="cell_id").loc[adata.obs_names]
    with pytest.raises(KeyError, match="x_centroid"):
        det.tl.align(adata, adata)
    adata.obsm["spatial"] = adata.obs[["x_centroid", "y_centroid"]].to_numpy()
    return adata


@pytest.mark.parametrize("read", [read_visium, read_merscope, read_cosmx, read_xenium])
def test_a_moved_copy_of_a_vendors_folder_comes_back(shared, read, tmp_path):
    warnings.filterwarnings("ignore", ".*(chance|pose)", det.AlignmentWarning)  # these cuts have as few as 27 cells
    target = read(shared / "data" / "vendor")
    source = target.copy()
    source.obsm["spatial"] = turned(source.obsm["spatial"])
    det.tl.align(source, target)
    assert distance(source.obsm["spatial_aligned"], target.obsm["spatial_aligned"]) < 0.02
    assert not any(gene.startswith(("Neg", "BLANK")) for gene in source.uns["det"]["X_joint_pca"]["genes"])
    source.write_h5ad(tmp_path / "moved.h5ad")
