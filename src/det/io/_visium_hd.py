"""Space Ranger's output for Visium HD: a folder for each size of bin, and from version 4 one of segmented cells."""

import json
import logging
import re
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from PIL import Image

logger = logging.getLogger("det")

_USUAL_BIN = 8  # µm, from which 10x Genomics advises to start
_POSITIONS = ["pxl_col_in_fullres", "pxl_row_in_fullres"]


def usual_bins(folder: Path) -> Path | None:
    """Within `outs` or `binned_outputs`, the folder of the bins that are nearest to the usual size."""
    found = [*folder.glob("square_*um"), *folder.glob("binned_outputs/square_*um")]
    sizes = {path: int(size[1]) for path in sorted(found) if (size := re.fullmatch(r"square_(\d+)um", path.name))}
    if not sizes:
        return None
    chosen = min(sizes, key=lambda path: abs(np.log(sizes[path] / _USUAL_BIN)))
    logger.warning("Reading the bins in %s. For others, or for segmented cells, pass their folder.", chosen)
    return chosen


def read_bins(find: Callable[[str], str], folder: Path) -> AnnData:
    """A folder such as `square_008um`. squidpy reads no positions from Parquet."""
    positions = pd.read_parquet(folder / find("spatial/*tissue_positions.parquet")).set_index("barcode")
    return _slice(folder / find("*filtered_feature_bc_matrix.h5"), positions, find, folder)


def read_segmented_cells(find: Callable[[str], str], folder: Path) -> AnnData:
    """The folder `segmented_outputs`. Each cell is at the centroid of its outline."""
    import shapely

    from ._geojson import read_geojson

    outlines = read_geojson(folder / "cell_segmentations.geojson")
    names = [f"cellid_{feature['properties']['cell_id']:09d}-1" for feature in outlines.content["features"]]
    positions = pd.DataFrame(shapely.get_coordinates(shapely.centroid(outlines.shapes)), names, _POSITIONS)
    adata = _slice(folder / find("*filtered_feature_cell_matrix.h5"), positions, find, folder)
    (library,) = adata.uns["spatial"].values()
    diameter = 2 * np.sqrt(np.median(shapely.area(outlines.shapes)) / np.pi)
    library["scalefactors"].setdefault("spot_diameter_fullres", float(diameter))
    return adata


def _slice(counts: Path, positions: pd.DataFrame, find: Callable[[str], str], folder: Path) -> AnnData:
    """Laid out as squidpy does a Visium slide."""
    import scanpy

    adata = scanpy.read_10x_h5(counts)
    rows = positions.index.get_indexer(adata.obs_names)
    if (rows < 0).any():
        raise ValueError(f"{(rows < 0).sum():,} barcodes, such as {adata.obs_names[rows < 0][0]}, have no position")
    positions = positions.iloc[rows].set_axis(adata.obs_names)
    adata.obs = positions.drop(columns=_POSITIONS)
    adata.obsm["spatial"] = positions[_POSITIONS].to_numpy(np.float64)
    with h5py.File(counts) as file:
        library = np.ravel(file.attrs.get("library_ids", "library")).tolist()[0]
    factors = json.loads((folder / find("spatial/*scalefactors_json.json")).read_bytes())
    library = library.decode() if isinstance(library, bytes) else str(library)
    adata.uns["spatial"] = {library: {"images": _images(folder), "scalefactors": factors}}
    return adata


def _images(folder: Path) -> dict[str, np.ndarray]:
    """A bin's images are links to those in `outs/spatial`, and a download or a copy to Windows often loses them."""
    places = [folder, *(parent for parent in folder.resolve().parents[:2] if (parent / "binned_outputs").is_dir())]
    images = {}
    for name in ("hires", "lowres"):
        paths = (path for place in places for path in sorted(place.glob(f"spatial/*tissue_{name}_image.png")))
        if path := next((each for each in paths if each.is_file() and not each.name.startswith(".")), None):
            with Image.open(path) as image:
                images[name] = np.asarray(image)
    return images
