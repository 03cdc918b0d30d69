"""Complete the cut-down vendor folders, as spatialdata-io's readers need them, with every place moved by `move`."""

import json
import shutil

import geopandas
import numpy as np
import pandas as pd
import shapely
import tifffile
import zarr
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import det

XENIUM_PIXEL, MERSCOPE_PIXEL = 2.125, 0.54


def _copied(shared, name, folder):
    shutil.copytree(shared / "data" / "vendor" / name, folder, copy_function=shutil.copyfile)
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755)
    return folder


def _moved(table, columns, move):
    table[columns] = move(table[columns].to_numpy(float))
    return table


def _mask(centres, shape, ids=None):
    """A small disc of each cell's id, for centres in pixels whose corners are at whole numbers."""
    pixels = np.indices(shape).reshape(2, -1).T[:, ::-1] + 0.5
    distance, nearest = KDTree(centres).query(pixels, distance_upper_bound=2.5)
    ids = np.arange(1, len(centres) + 1) if ids is None else ids
    return np.where(np.isfinite(distance), np.r_[ids, 0][nearest], 0).reshape(shape).astype(np.uint32)


def xenium(shared, folder, move=np.asarray):
    """Version 1.6, with a transcript at each cell's centre."""
    _copied(shared, "xenium", folder)
    cells = _moved(pd.read_parquet(folder / "cells.parquet"), ["x_centroid", "y_centroid"], move)
    cells.to_parquet(folder / "cells.parquet")
    for name in ("cell_boundaries.parquet", "nucleus_boundaries.parquet"):
        _moved(pd.read_parquet(folder / name), ["vertex_x", "vertex_y"], move).to_parquet(folder / name)
    specs = {"analysis_sw_version": "xenium-1.6.0.7", "pixel_size": XENIUM_PIXEL}
    (folder / "experiment.xenium").write_text(json.dumps(specs))

    centres = cells[["x_centroid", "y_centroid"]].to_numpy()
    ids = [each.decode() if isinstance(each, bytes) else each for each in cells["cell_id"]]
    places = {"x_location": centres[:, 0], "y_location": centres[:, 1], "z_location": 5.0}
    pd.DataFrame({"cell_id": ids, "feature_name": "Gfap", **places}).to_parquet(folder / "transcripts.parquet")
    mask = _mask(centres / XENIUM_PIXEL, (800, 760))
    for name in ("morphology_mip.ome.tif", "morphology_focus.ome.tif"):
        tifffile.imwrite(folder / name, (mask > 0).astype(np.uint16) * 1000)
    as_hex = str.maketrans("abcdefghijklmnop", "0123456789abcdef")
    arrays = {
        "cell_id": np.array([[int(each[:8].translate(as_hex), 16), 1] for each in ids], np.uint32),
        "seg_mask_value": np.arange(1, len(ids) + 1, dtype=np.uint32),
        "cell_summary": centres,
        "masks/0": mask,
        "masks/1": mask,
    }
    group = zarr.open_group(folder / "cells.zarr", mode="w", zarr_format=2)
    for name, values in arrays.items():
        group.create_array(name, data=values, attributes={"column_names": ["cell_centroid_x", "cell_centroid_y"]})
    shutil.make_archive(str(folder / "cells.zarr"), "zip", folder / "cells.zarr")
    shutil.rmtree(folder / "cells.zarr")
    return folder


def merscope(shared, folder, move=np.asarray):
    _copied(shared, "merscope", folder)
    cells = _moved(pd.read_csv(folder / "cell_metadata.csv"), ["center_x", "center_y"], move)
    cells.to_csv(folder / "cell_metadata.csv", index=False)
    outlines = geopandas.read_parquet(folder / "cell_boundaries.parquet")
    outlines["Geometry"] = [
        shapely.multipolygons(shapely.get_parts(each))
        for each in shapely.transform(np.asarray(outlines.geometry), move)
    ]
    outlines.assign(ZIndex=0).drop_duplicates("EntityID").to_parquet(folder / "cell_boundaries.parquet")
    centres = cells[["center_x", "center_y"]].to_numpy()
    corner = centres.min(axis=0) - 5
    matrix = np.diag([1 / MERSCOPE_PIXEL, 1 / MERSCOPE_PIXEL, 1])
    matrix[:2, 2] = -corner / MERSCOPE_PIXEL
    np.savetxt(folder / "images" / "micron_to_mosaic_pixel_transform.csv", matrix)
    mask = _mask((centres - corner) / MERSCOPE_PIXEL, (800, 800))
    tifffile.imwrite(folder / "images" / "mosaic_DAPI_z3.tif", (mask > 0).astype(np.uint16) * 1000)
    places = {"global_x": centres[:, 0], "global_y": centres[:, 1], "global_z": 3.0, "x": 1.0, "y": 1.0}
    pd.DataFrame({**places, "gene": "Gfap"}).to_csv(folder / "detected_transcripts.csv", index=False)
    return folder


def cosmx(shared, folder, move=np.asarray):
    """CosMx's files have 27 cells, too few to align, so MERSCOPE's are laid out in its way, in four fields of view."""
    vendor = shared / "data" / "vendor" / "merscope"
    folder.mkdir()
    counts, cells = (pd.read_csv(vendor / name, index_col=0) for name in ("cell_by_gene.csv", "cell_metadata.csv"))
    centres = move(cells.loc[counts.index, ["center_x", "center_y"]].to_numpy())
    is_beyond = centres > np.median(centres, axis=0)
    corners = np.where(is_beyond, np.median(centres, axis=0), centres.min(axis=0)) - 5
    local, fov = centres - corners, 1 + is_beyond @ [1, 2]
    ids = pd.DataFrame({"fov": fov, "cell_ID": pd.Series(fov).groupby(fov).cumcount() + 1})
    pd.concat([ids, counts.reset_index(drop=True)], axis=1).to_csv(folder / "run_exprMat_file.csv", index=False)
    places = dict(
        zip(("{x}_local_px", "{y}_local_px", "{x}_global_px", "{y}_global_px"), (*local.T, *centres.T), strict=True)
    )
    for name, axes in (("metadata", {"x": "CenterX", "y": "CenterY"}), ("tx", {"x": "x", "y": "y"})):
        table = ids.assign(**{column.format(**axes): values for column, values in places.items()})
        (table.assign(target="Gfap", z=0) if name == "tx" else table).to_csv(
            folder / f"run_{name}_file.csv", index=False
        )
    pd.DataFrame({"fov": [1, 2, 3, 4]}).to_csv(folder / "run_fov_positions_file.csv", index=False)
    for name in ("CellComposite", "CellLabels"):
        (folder / name).mkdir()
    for each in range(1, 5):
        mask = _mask(local[fov == each], (230, 230))[::-1]  # its images are stored upside down
        tifffile.imwrite(folder / "CellLabels" / f"CellLabels_F00{each}.tif", mask)
        Image.fromarray(np.dstack([(mask > 0).astype(np.uint8) * 200] * 3)).save(
            folder / "CellComposite" / f"CellComposite_F00{each}.png"
        )
    return folder


def visium(shared, folder, move=np.asarray):
    """Only the spots move."""
    _copied(shared, "spaceranger_1.0.0", folder)
    path = folder / "spatial" / "tissue_positions_list.csv"
    _moved(pd.read_csv(path, header=None), [5, 4], move).to_csv(path, header=False, index=False)
    return folder


def on_nuclei():
    """Generated cells in the pixels of a stain, which has a nucleus at each."""
    cells = det.datasets.synthetic(n_cells=1000, n_genes=30)[1]
    points = cells.obsm["spatial"] - cells.obsm["spatial"].min(axis=0)
    cells.obsm["spatial"] = points = np.rint(30 + points * 540 / points.max())
    stain = np.zeros((600, 600), np.float32)
    stain[tuple(points.astype(int).T[::-1])] = 1
    return cells, gaussian_filter(stain, 2.5)
