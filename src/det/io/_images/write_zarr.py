"""Pyramids on disk, written a region at a time, and OME-Zarr's metadata for them."""

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from det.core.runtime.parallel import chunks

from .description import AXES, ImageDescription
from .ome_zarr import RGBA
from .on_demand import CHUNK_SIDE

TILE = 512
_SMALLEST_SIDE = 2 * TILE
_REGION_SIDE = 8 * TILE
_BLOSC: Any = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
_COLORS = ("FF0000", "00FF00", "0000FF", "FFFFFF")


def store(pixels: Any, path: Path) -> Any:
    """Compute a Dask array with the standard axes into a zarr array.

    Each region is computed by itself: given all at once, Dask would hold a band of the whole slide.
    """
    import zarr

    stored = zarr.create_array(
        path,
        shape=pixels.shape,
        dtype=pixels.dtype.str,  # zarr does not know C's long long, which tifffile gives
        chunks=(1, 1, 1, TILE, TILE),
        # QuPath reads OME-Zarr 0.4, which has this format and nested chunks.
        zarr_format=2,
        chunk_key_encoding={"name": "v2", "separator": "/"},
        compressors=_BLOSC,
        fill_value=0,
    )
    sides = [-(-min(4 * side, max(side, _REGION_SIDE)) // TILE) * TILE for side in pixels.chunksize[3:]]
    for region in itertools.product(*map(chunks, pixels.shape, (*pixels.chunksize[:3], *sides))):
        stored[region] = pixels[region].compute()
    return stored


def in_chunks(stored: Any) -> Any:
    """A zarr array as a Dask array."""
    import dask.array

    return dask.array.from_array(stored, (1, 1, 1, CHUNK_SIDE, CHUNK_SIDE), name=False)


def store_pyramid(pixels: Any, labels: np.ndarray, folder: Path) -> list[Any]:
    """`pixels` and their halves, in the zarr arrays 0, 1 and so on. `labels` tells which channels hold them."""
    levels = [store(pixels, folder / "0")]
    while max(levels[-1].shape[3:]) > _SMALLEST_SIDE:
        last = in_chunks(levels[-1])
        halves = (*last.chunks[:3], *(tuple(-(-length // 2) for length in each) for each in last.chunks[3:]))
        half = last.map_blocks(partial(_halved, labels), chunks=halves, meta=np.empty((0,) * 5, last.dtype))
        levels.append(store(half, folder / str(len(levels))))
    return levels


def _halved(labels: np.ndarray, block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
    if labels[block_id[1]]:
        return block[..., ::2, ::2]
    even = np.pad(block, [(0, 0)] * 3 + [(0, length % 2) for length in block.shape[3:]], "edge")
    rows = even[..., ::2, :].astype(np.result_type(block.dtype, np.float32)) + even[..., 1::2, :]
    means = (rows[..., ::2] + rows[..., 1::2]) / 4
    return (means if block.dtype.kind == "f" else np.rint(means)).astype(block.dtype)


def write_ome_zarr(image: ImageDescription, labels: np.ndarray, path: Path) -> None:
    """In version 0.4."""
    import zarr

    group = zarr.create_group(path, zarr_format=2)
    levels = store_pyramid(image.levels[0], labels, path)
    group.attrs["multiscales"] = [_multiscale(image, len(levels))]
    if labels.all() and len(labels) == 1:
        group.attrs["image-label"] = _image_label(image)
    if image.channels is not None or not labels.all() or len(labels) > 1:
        group.attrs["omero"] = _omero(image, in_chunks(levels[-1]))


def _multiscale(image: ImageDescription, n_levels: int) -> dict[str, Any]:
    calibration = image.calibration
    x, y = calibration.pixel_size or (None, None)
    left, top = calibration.origin or (0, 0)
    steps = (calibration.time_step, None, calibration.z_step, y, x)
    kinds = ("time", "channel", "space", "space", "space")
    axes = [
        {"name": axis.lower(), "type": kind} | ({"unit": "second" if axis == "T" else "micrometer"} if step else {})
        for axis, kind, step in zip(AXES, kinds, steps, strict=True)
    ]
    finest = np.array([step or 1.0 for step in steps])
    datasets = []
    for level in range(n_levels):
        scale = finest * [1, 1, 1, 2**level, 2**level]
        centre = [0, 0, 0, top, left] + (scale - finest) / 2
        ways = [{"type": "scale", "scale": scale.tolist()}, {"type": "translation", "translation": centre.tolist()}]
        datasets.append({"path": str(level), "coordinateTransformations": ways})
    return {"version": "0.4", "name": "image", "axes": axes, "datasets": datasets}


def _image_label(image: ImageDescription) -> dict[str, Any]:
    if image.palette is None:
        return {"version": "0.4"}
    colors = [{"label-value": value, "rgba": [*color, 255][:4]} for value, color in enumerate(image.palette.tolist())]
    return {"version": "0.4", "colors": colors}


def _omero(image: ImageDescription, smallest: Any) -> dict[str, Any]:
    """Each channel's name, colour and contrast, without which viewers show black."""
    n_channels = smallest.shape[1]
    names = image.channels or [str(number) for number in range(n_channels)]
    colors = [_COLORS[3 if n_channels == 1 else number % 4] for number in range(n_channels)]
    if image.is_color and n_channels >= 3:
        names = RGBA[:n_channels]
    elif image.channel_colors is not None:
        colors = [bytes(color).hex().upper() for color in image.channel_colors]
    elif image.palette is not None:
        colors = [image.palette[-1, :3].tobytes().hex().upper()]
    finite = np.where(np.isfinite(smallest), smallest, 0)
    lows = np.minimum(finite.min((0, 2, 3, 4)).compute(), 0).astype(float)
    highs = np.maximum(finite.max((0, 2, 3, 4)).compute(), lows + 1e-6)
    if image.is_color:
        highs[:] = 255 if smallest.dtype == np.uint8 else highs.max()
    windows = [{"min": low, "start": low, "end": high, "max": high} for low, high in np.c_[lows, highs].tolist()]
    channels = [
        {"label": name, "color": color, "window": window, "active": not (image.is_color and name == "alpha")}
        for name, color, window in zip(names, colors, windows, strict=True)
    ]
    return {"version": "0.4", "channels": channels, "rdefs": {"model": "color"}}
