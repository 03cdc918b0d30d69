import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import shapely
import vendors
from shapely.geometry import mapping

from det.io._vendors import read_vendor_folder

COLUMNS = ["barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]


@pytest.fixture
def plain(shared, tmp_path):
    """An ordinary Visium slide as squidpy reads it. `outs` has it again as bins, shifted by their size."""
    folder = vendors.visium(shared, tmp_path / "plain")
    spots = pd.read_csv(folder / "spatial/tissue_positions_list.csv", names=COLUMNS)
    shutil.copytree(folder / "spatial", tmp_path / "outs/spatial", ignore=shutil.ignore_patterns("*.csv", "*.json"))
    for size in (2, 8, 16):
        bins = tmp_path / f"outs/binned_outputs/square_{size:03}um"
        shutil.copytree(folder, bins, ignore=shutil.ignore_patterns("*.csv", "*.png"))
        shifted = spots.assign(pxl_col_in_fullres=spots["pxl_col_in_fullres"] + size)
        shifted[::-1].to_parquet(bins / "spatial/tissue_positions.parquet", index=False)
    return read_vendor_folder(folder)


def test_the_usual_bins_or_those_that_are_named(plain, tmp_path):
    folders = {"": 8, "outs": 8, "outs/binned_outputs": 8, "outs/binned_outputs/square_016um": 16}
    for folder, size in folders.items():
        adata = read_vendor_folder(tmp_path / folder)
        np.testing.assert_array_equal(adata.obsm["spatial"], plain.obsm["spatial"] + [size, 0])
    assert (adata.X != plain.X).nnz == 0
    pd.testing.assert_frame_equal(adata.obs, plain.obs)
    for part in ("images", "scalefactors"):
        np.testing.assert_equal(adata.uns["spatial"]["custom"][part], plain.uns["spatial"]["custom"][part])
    adata.write_h5ad(tmp_path / "a.h5ad")


def test_positions_of_other_barcodes_are_refused(plain, tmp_path):
    path = tmp_path / "outs/binned_outputs/square_008um/spatial/tissue_positions.parquet"
    pd.read_parquet(path).query("barcode != @plain.obs_names[3]").to_parquet(path)
    with pytest.raises(ValueError, match=f"{plain.obs_names[3]}, have no position"):
        read_vendor_folder(tmp_path / "outs")


def test_segmented_cells_lie_in_their_outlines(plain, tmp_path):
    folder = tmp_path / "outs/segmented_outputs"
    (folder / "spatial").mkdir(parents=True)
    (folder / "spatial/scalefactors_json.json").write_text('{"tissue_hires_scalef": 0.15}')
    counts = shutil.copyfile(
        tmp_path / "plain/filtered_feature_bc_matrix.h5", folder / "filtered_feature_cell_matrix.h5"
    )
    with h5py.File(counts, "r+") as file:
        del file["matrix/barcodes"]
        file["matrix/barcodes"] = np.array([f"cellid_{number + 1:09}-1" for number in range(plain.n_obs)], "S")
    outlines = shapely.buffer(shapely.points([[0, 0], *plain.obsm["spatial"]]), 10)
    features = [{"geometry": mapping(each), "properties": {"cell_id": k}} for k, each in enumerate(outlines)]
    (folder / "cell_segmentations.geojson").write_text(json.dumps({"features": features[::-1]}))
    adata = read_vendor_folder(folder)
    np.testing.assert_allclose(adata.obsm["spatial"], plain.obsm["spatial"])
    assert set(adata.uns["spatial"]["custom"]["images"]) == {"hires", "lowres"}
    assert adata.uns["spatial"]["custom"]["scalefactors"]["spot_diameter_fullres"] == pytest.approx(20, rel=0.01)
