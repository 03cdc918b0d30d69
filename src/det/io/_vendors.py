"""The output folders of instruments, as slices. squidpy and spatialdata-io read most of them."""

import logging
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from anndata import AnnData

from . import _visium_hd

logger = logging.getLogger("det")


def read_vendor_folder(folder: Path) -> AnnData:
    """The counts, with `obsm["spatial"]` on the whole slide: in pixels for Space Ranger and CosMx, else in µm."""
    folder = folder / "outs" if (folder / "outs").is_dir() else folder
    folder = _visium_hd.usual_bins(folder) or folder
    for vendor, (pattern, read) in _VENDORS.items():
        if any(folder.glob(pattern)):
            logger.info("Reading %s as the output of %s.", folder, vendor)
            try:
                adata = read(partial(_only, folder), folder)
            except (OSError, LookupError, ValueError, AssertionError) as error:
                raise ValueError(
                    f"{folder} cannot be read as the output of {vendor} ({type(error).__name__}: {error}). Pass the "
                    "whole folder as the instrument wrote it, or read it in Python and save it as .h5ad."
                ) from error
            adata.var_names_make_unique()
            return adata
    raise ValueError(
        f"{folder} is a folder, but neither a .zarr store nor the output of {', '.join(_VENDORS)}: it has none of "
        f"{', '.join(pattern for pattern, _ in _VENDORS.values())}."
    )


def _only(folder: Path, pattern: str) -> str:
    """The one file of this pattern. Published folders put the sample's name before the usual one."""
    names = sorted(str(path.relative_to(folder)) for path in folder.glob(pattern) if not path.name.startswith("."))
    if len(names) != 1:
        raise FileNotFoundError(f"it needs one file {pattern}, and has {names or 'none'}")
    return names[0]


def _space_ranger(find: Callable[[str], str], folder: Path) -> AnnData:
    if any(folder.glob("spatial/*tissue_positions.parquet")):
        return _visium_hd.read_bins(find, folder)
    if any(folder.glob("*cell_segmentations.geojson")):
        return _visium_hd.read_segmented_cells(find, folder)

    import squidpy

    return squidpy.read.visium(folder, counts_file=find("*filtered_feature_bc_matrix.h5"))


def _xenium(find: Callable[[str], str], folder: Path) -> AnnData:
    try:
        from spatialdata_io import xenium
    except ImportError:
        raise ImportError("Xenium's folders are read by spatialdata-io. Run: pip install spatialdata-io") from None

    find("experiment.xenium"), find("cells.zarr.zip")
    parts = ["cells_boundaries", "nucleus_boundaries", "cells_labels", "nucleus_labels", "transcripts"]
    parts += ["morphology_mip", "morphology_focus", "aligned_images"]
    adata = xenium(folder, **dict.fromkeys(parts, False))["table"]
    del adata.uns["spatialdata_attrs"], adata.obs["region"]
    return adata


def _merscope(find: Callable[[str], str], folder: Path) -> AnnData:
    import squidpy

    return squidpy.read.vizgen(folder, counts_file=find("*cell_by_gene*.csv"), meta_file=find("*cell_metadata*.csv"))


def _cosmx(find: Callable[[str], str], folder: Path) -> AnnData:
    import squidpy

    counts, cells = (str(folder.absolute() / find(f"*{name}_file.csv*")) for name in ("exprMat", "metadata"))
    with tempfile.TemporaryDirectory() as empty:  # in the real folder, squidpy would load every field's images
        adata = squidpy.read.nanostring(empty, counts_file=counts, meta_file=cells)
    # squidpy's obsm["spatial"] starts anew in each field of view.
    adata.obsm["spatial_local"], adata.obsm["spatial"] = adata.obsm["spatial"], adata.obsm.pop("spatial_fov")
    del adata.uns["spatial"]
    return adata


_VENDORS = {
    "Space Ranger": ("spatial/*scalefactors_json.json", _space_ranger),
    "Xenium": ("*cell_feature_matrix.h5", _xenium),
    "MERSCOPE": ("*cell_by_gene*.csv", _merscope),
    "CosMx": ("*exprMat_file.csv*", _cosmx),
}
