"""What a path on the command line is: a slice, a SpatialData store, an instrument's folder or an image."""

import os
from collections.abc import Sequence
from pathlib import Path

from anndata import AnnData

import det
from det.io._anndata import read_slice
from det.io._images import is_image_path
from det.io._images.scenes import SceneKey
from det.io._paths import is_spatialdata, is_store
from det.io._spatialdata import read_spatialdata
from det.io._vendors import read_vendor_folder
from det.tl._spatialdata.side import PIXEL_CENTRES, Side


def is_anndata(path: Path) -> bool:
    """Whether `read_slice` is the reader for this."""
    if is_image_path(path):
        return False
    return not is_spatialdata(path) if is_store(path) else not path.is_dir()


def slice_name(path: Path) -> str:
    """The name under which an input is written as a slice: its own, if it is one already."""
    path = Path(os.path.abspath(path))
    if is_anndata(path):
        return path.name
    if path.is_dir() and not is_store(path):
        return f"{path.parent.name if path.name == 'outs' else path.name}.h5ad"
    return f"{path.stem.removesuffix('.ome')}.h5ad"


def scene_of_each(paths: Sequence[Path], given: Sequence[SceneKey] | None) -> list[SceneKey]:
    """The values of `--scene`, dealt out to those inputs that are images."""
    are_images = list(map(is_image_path, paths))
    n_images = sum(are_images)
    if given and not (n_images and len(given) in (1, n_images)):
        raise ValueError(
            f"--scene is given {len(given)} times, and {n_images} of the inputs are images' files. Give it once for "
            "all of those, or once for each."
        )
    scenes = iter(list(given or [None]) * n_images)
    return [next(scenes) if is_image else None for is_image in are_images]


def read_source(
    path: Path,
    spatial_key: str,
    table_name: str | None,
    units: str | None,
    *,
    scene: SceneKey = None,
    pixel_size: float | None = 1,
) -> Side:
    """Anything with cells. An image becomes a slice of its pixels."""
    if is_spatialdata(path):
        return Side.from_table(read_spatialdata(path), path.name, table_name, units, spatial_key)
    if is_image_path(path):
        return Side(det.pp.from_image(path, scene=scene, pixel_size=pixel_size))
    return Side(read_slice(path) if is_anndata(path) else read_vendor_folder(path), spatial_key)


def read_target(
    path: Path, spatial_key: str, names: tuple[str | None, str | None], units: str | None, key: str
) -> Side:
    """Anything with cells, or an image. `names` are those of a store's table and image."""
    if is_spatialdata(path):
        return Side.from_target(read_spatialdata(path), path.name, names, units, spatial_key, key)
    if names[1] is not None:
        raise ValueError(f"--image-name names an image of a SpatialData store, which {path} is not. Leave it out.")
    if is_image_path(path):
        return Side(path, systems={"global": PIXEL_CENTRES})
    return read_source(path, spatial_key, None, None)


def read_cells(
    path: Path, spatial_key: str, table_name: str | None, *, scene: SceneKey = None, pixel_size: float | None = 1
) -> AnnData:
    """Any input as a slice, with the coordinates to align under `spatial_key`."""
    side = read_source(path, spatial_key, table_name, None, scene=scene, pixel_size=pixel_size)
    if side.spatial_key != spatial_key:
        if spatial_key in side.data.obsm:
            side.data.obsm[f"{spatial_key}_local"] = side.data.obsm[spatial_key]
        side.data.obsm[spatial_key] = side.data.obsm.pop(side.spatial_key)
    return side.data
