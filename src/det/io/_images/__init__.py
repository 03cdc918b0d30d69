"""Open an image in any form that users have it, without reading its pixels yet."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from det.core.runtime.limits import check_limit
from det.io._paths import is_ome_zarr

from .arrays import describe_array
from .axes import in_standard_order
from .description import ImageDescription
from .errors import CONVERT, naming
from .microscopes import read_czi, read_lif, read_nd2
from .ome_zarr import read_ome_zarr
from .pictures import read_jpeg, read_png
from .scenes import SceneKey
from .slides import read_slide
from .tiff import read_tiff

_LEAST_PIXELS = 16

_READERS: dict[str, Callable[[Path, SceneKey, ExitStack], ImageDescription]] = {
    ".png": read_png,
    **dict.fromkeys((".jpg", ".jpeg"), read_jpeg),
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf2", ".tf8", ".qptiff", ".svs"), read_tiff),
    **dict.fromkeys((".ndpi", ".mrxs", ".scn", ".bif", ".vms", ".vmu", ".dcm"), read_slide),
    ".czi": read_czi,
    ".nd2": read_nd2,
    ".lif": read_lif,
}
# Known as images, so that the command line does not take them for damaged slices.
_NOT_READ = (
    ".afi", ".avif", ".bmp", ".dv", ".gif", ".heic", ".i2syntax", ".ims", ".isyntax", ".j2k", ".jp2", ".jxl", ".kfb",
    ".lof", ".lsm", ".mcd", ".oib", ".oif", ".oir", ".sdpc", ".stk", ".svslide", ".vsi", ".webp", ".xlef", ".zvi",
)  # fmt: skip


def is_image_path(value: object) -> bool:
    """Whether this is a path whose suffix is an image's, or an OME-Zarr store."""
    if not isinstance(value, str | os.PathLike):
        return False
    return Path(value).suffix.lower() in (*_READERS, *_NOT_READ) or is_ome_zarr(Path(value))


@contextmanager
def open_image(image: Any, *, scene: SceneKey = None, channel_axis: int | None = None) -> Iterator[ImageDescription]:
    """An array, a Dask array, an xarray, a SpatialData image or a file, which is closed when the block ends."""
    with ExitStack() as files:
        if isinstance(image, str | os.PathLike):
            stored = _read_file(Path(image).expanduser(), scene, files)
        elif scene is None:
            stored = describe_array(image)
        else:
            raise ValueError("scene chooses among the scans in a file, and this image is in memory. Leave it out.")
        described = in_standard_order(stored, channel_axis)
        if min(described.shape) < _LEAST_PIXELS or not described.levels[0].size:
            raise ValueError(
                f"{stored.name} has shape {tuple(stored.levels[0].shape)}, which is too small to show tissue. Pass one "
                f"of at least {_LEAST_PIXELS} × {_LEAST_PIXELS} pixels, with its channels on the first or last axis."
            )
        check_limit("pixels", described.shape[0] * described.shape[1], stored.name)
        yield described


def _read_file(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    if not path.exists():
        raise FileNotFoundError(f"There is no image at {str(path)!r}. Check the path.")
    if path.is_dir() and not is_ome_zarr(path):
        raise ValueError(
            f"{str(path)!r} is a folder, and no OME-Zarr image. Pass an image's file, or of a SpatialData store one "
            "of the folders in its 'images'."
        )
    read = read_ome_zarr if path.is_dir() else _READERS.get(path.suffix.lower())
    if read is None:
        raise ValueError(f"{str(path)!r} is of a kind that det does not read as an image. {CONVERT}")
    with naming(path):
        return replace(read(path, scene, files), name=f"The image {path.name!r}")
