"""A tiled, compressed and pyramidal OME-TIFF."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from det.core.runtime.parallel import chunks

from .description import AXES, ImageDescription
from .write_zarr import TILE, in_chunks

_BAND_WIDTH = 32 * TILE


def write_tiff(image: ImageDescription, path: Path) -> None:
    """From levels in zarr arrays. OME has no integers of 64 bits, so those get OME-XML only if the name asks for it."""
    import tifffile

    finest = image.levels[0]
    is_wide = finest.dtype.kind in "iu" and finest.dtype.itemsize == 8
    is_ome = not is_wide or path.stem.lower().endswith(".ome")
    dtype = _of_32_bits(in_chunks(finest)) if is_wide and is_ome else finest.dtype
    places = (0, 2, 3, 4, 1) if image.is_color else range(5)
    letters = "TSZYX" if image.is_color else AXES
    kept = [k for k in places if finest.shape[k] > 1 or letters[k] in "YX"]
    metadata = {"axes": "".join(letters[k] for k in kept), **_ome_metadata(image)}
    options = _photometric(image)
    options |= {"tile": (TILE, TILE), "compression": "zlib", "compressionargs": {"level": 1}, "buffersize": 2**25}
    with tifffile.TiffWriter(path, bigtiff=finest.nbytes > 2**31, ome=is_ome) as file:
        for number, level in enumerate(image.levels):
            own: dict[str, Any] = {"subifds": len(image.levels) - 1, "metadata": metadata}
            if number:
                own = {"subfiletype": 1, "metadata": None}
            if (size := image.calibration.pixel_size) is not None:
                own |= {"resolution": tuple(1e4 / (each * 2**number) for each in size), "resolutionunit": "CENTIMETER"}
            tiles = (tile.astype(dtype) for tile in _tiles(level, bool(image.is_color)))
            file.write(tiles, shape=tuple(level.shape[k] for k in kept), dtype=dtype, **own, **options)


def _tiles(level: Any, is_color: bool) -> Iterator[np.ndarray]:
    """In the order of the file, each with its samples last."""
    n_times, n_channels, n_planes, rows, columns = level.shape
    groups = chunks(n_channels, n_channels if is_color else 1)
    spans = (range(n_times), groups, range(n_planes), chunks(rows, TILE), chunks(columns, _BAND_WIDTH))
    for window in itertools.product(*spans):
        band = np.moveaxis(level[window], 0, -1)
        yield from (band[:, side] for side in chunks(band.shape[1], TILE))


def _of_32_bits(pixels: Any) -> np.dtype:
    low = int(pixels.min().compute())
    high = int(pixels.max().compute())
    for dtype in (np.uint32, np.int32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return np.dtype(dtype)
    raise ValueError(
        f"OME-TIFF holds integers of 32 bits, and this image has values from {low:,} to {high:,}. End --out in "
        ".ome.zarr, or in .tif without .ome."
    )


def _photometric(image: ImageDescription) -> dict[str, Any]:
    pixels = image.levels[0]
    n_channels = pixels.shape[1]
    if image.is_color:
        alpha = {"extrasamples": ["unassalpha"]} if n_channels % 2 == 0 else {}
        return {"photometric": "rgb" if n_channels >= 3 else "minisblack", "planarconfig": "contig", **alpha}
    if image.palette is not None and pixels.dtype in (np.uint8, np.uint16):
        colors = np.zeros((256**pixels.dtype.itemsize, 3), np.uint16)
        colors[: len(image.palette)] = image.palette[: len(colors), :3]
        return {"photometric": "palette", "colormap": 257 * colors.T}
    return {"photometric": "minisblack" if image.black is None else "miniswhite"}


def _ome_metadata(image: ImageDescription) -> dict[str, Any]:
    """In OME's default units, which are µm and seconds."""
    calibration = image.calibration
    x, y = calibration.pixel_size or (None, None)
    stated: dict[str, Any] = {
        "PhysicalSizeX": x,
        "PhysicalSizeY": y,
        "PhysicalSizeZ": calibration.z_step,
        "TimeIncrement": calibration.time_step,
        "Channel": {},
    }
    if calibration.origin is not None and any(calibration.origin):
        n_times, n_channels, n_planes = image.levels[0].shape[:3]
        count = n_times * n_planes * (1 if image.is_color else n_channels)
        left, top = calibration.origin
        stated["Plane"] = {"PositionX": [left] * count, "PositionY": [top] * count}
        stated["Plane"] |= {f"Position{axis}Unit": ["\N{MICRO SIGN}m"] * count for axis in "XY"}
    if image.channels is not None and not image.is_color:
        stated["Channel"]["Name"] = list(image.channels)
    if image.channel_colors is not None and not image.is_color:
        stated["Channel"]["Color"] = [int.from_bytes([*color, 255], signed=True) for color in image.channel_colors]
    return {name: value for name, value in stated.items() if value}
