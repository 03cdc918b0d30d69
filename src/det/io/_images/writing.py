"""Write a lazy image as the same kind of thing: colours, stains or labels, with all that the format can say of it."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from det.core.runtime.memory import require_memory

from .description import ImageDescription
from .write_tiff import write_tiff
from .write_zarr import store_pyramid, write_ome_zarr

FORMATS = (".tif", ".tiff", ".zarr", ".png", ".jpg", ".jpeg")


def write_image(image: ImageDescription, labels: np.ndarray, path: Path) -> None:
    """In the format that the name says. `labels` tells for each channel whether it holds them."""
    suffix = path.suffix.lower()
    pixels = image.levels[0]
    if pixels.dtype == bool and pixels.shape[1] == 1 and image.palette is None:
        shades = (0, 255) if image.black is None else (255, 0)  # as bytes, 0 and 1 would both be drawn black
        image = replace(image, palette=np.array([shades] * 3, np.uint8).T)
    if pixels.dtype in (bool, np.float16):  # which viewers do not open
        wider = np.uint8 if pixels.dtype == bool else np.float32
        image = replace(image, levels=[pixels.astype(wider)], black=None if pixels.dtype == bool else image.black)
    if suffix in (".tif", ".tiff"):
        # A TIFF is written in order, level by level, and tiles are warped in whichever order reads the least.
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            write_tiff(replace(image, levels=store_pyramid(image.levels[0], labels, Path(scratch))), path)
        return
    if image.black is not None and not labels.any():
        image = image.in_colors()
    if suffix == ".zarr":
        write_ome_zarr(image, labels, path)
    else:
        _write_picture(image, bool(labels.any()), path)


def _write_picture(image: ImageDescription, has_labels: bool, path: Path) -> None:
    import imagecodecs

    is_png = path.suffix.lower() == ".png"
    if not is_png and has_labels and image.palette is None and not image.is_color:
        raise ValueError(
            "JPEG would change the values of this image, which seem to be labels. End --out in .png or .ome.tif, or "
            "pass --order 1 if it is a stain."
        )
    if not is_png:
        image = image.in_colors()
    pixels = image.levels[0]
    n_times, n_channels, n_planes = pixels.shape[:3]
    dtypes = (np.uint8, np.uint16) if is_png else (np.uint8,)
    counts = (1, 2, 3, 4) if is_png else (1, 3)
    # A second or a fourth stain would be taken for transparency.
    is_held = n_channels in counts and (image.is_color or n_channels % 2)
    if pixels.dtype not in dtypes or not is_held or n_times * n_planes > 1:
        raise ValueError(
            f"A {path.suffix} file cannot hold {math.prod(pixels.shape[:3])} channels or planes of {pixels.dtype}. "
            "End --out in .ome.tif."
        )
    require_memory(2 * pixels.nbytes, f"A {path.suffix} file of this size", "End --out in .ome.tif.")
    array = np.ascontiguousarray(pixels[0, :, 0].transpose(1, 2, 0).compute())
    if image.palette is not None and array.dtype == np.uint8:
        _write_indexed_png(array[..., 0], image.palette, path)
    else:
        path.write_bytes(imagecodecs.png_encode(array) if is_png else imagecodecs.jpeg_encode(array, level=95))


def _write_indexed_png(indices: np.ndarray, palette: np.ndarray, path: Path) -> None:
    from PIL import Image

    picture = Image.fromarray(indices)
    picture.putpalette(palette[:256].tobytes(), "RGBA"[: palette.shape[1]])
    picture.save(path, bits=8)  # with fewer, a value beyond a short palette would be cut
