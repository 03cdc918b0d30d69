"""Images, a few tiles at a time."""

import argparse
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from det.core.runtime.parallel import n_threads
from det.core.warp.grid import ChainWarp, Grid, Warp
from det.core.warp.image import resample
from det.io._images import open_image
from det.io._images.description import ImageDescription
from det.io._images.labels import label_channels
from det.io._images.on_demand import CHUNK_SIDE
from det.io._images.write_zarr import in_chunks, store
from det.io._images.writing import write_image

from .image_grids import output_grid, source_grid
from .movement import Movement

logger = logging.getLogger("det")

_TILES_AT_ONCE = 8  # however many cores there are, to bound the memory


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """Every plane and channel of one scene, in its own dtype."""
    import dask

    movement.require_plane("images")
    warp = ChainWarp(movement.transform.inverse, 2) if movement.inverse else Warp(movement.transform, 2)
    with (
        dask.config.set(num_workers=min(n_threads(arguments.n_jobs), _TILES_AT_ONCE)),
        open_image(arguments.file, scene=arguments.scene, channel_axis=arguments.channel_axis) as image,
        tempfile.TemporaryDirectory(dir=draft.parent) as scratch,
    ):
        source = source_grid(image, movement, arguments)
        target, calibration = output_grid(image, source, warp, movement, arguments)
        if image.marks_scanned:
            image = replace(image, levels=[image.levels[0][:, :-1]])
        if image.is_indexed and arguments.order:
            image = image.in_colors()  # colours can be blended, and their indices cannot
        labels = _labels(image, arguments)
        orders = np.where(labels, 0, arguments.order or 1)
        moved = _moved(_in_squares(image, Path(scratch)), orders, warp, source, target, arguments.fill_value)
        write_image(replace(image, levels=[moved], calibration=calibration), labels, draft)
    if (arguments.file / "labels").is_dir():
        logger.warning("The masks in %s are not moved with the image: pass each as FILE.", arguments.file / "labels")


def _labels(image: ImageDescription, arguments: argparse.Namespace) -> np.ndarray:
    if arguments.order is not None:
        return np.full(image.levels[0].shape[1], arguments.order == 0)
    labels = label_channels(image)
    logger.info("%d of the %d channels of %s are moved as labels.", labels.sum(), len(labels), arguments.file)
    return labels


def _in_squares(image: ImageDescription, scratch: Path) -> Any:
    """A file in strips is copied to tiles first, since each turned tile would cross strips as wide as the slide."""
    pixels = image.levels[0]
    is_in_strips = pixels.chunksize[4] > 2 * CHUNK_SIDE and pixels.numblocks[3] > 1
    return in_chunks(store(pixels, scratch / "tiles")) if is_in_strips else pixels


def _moved(pixels: Any, orders: np.ndarray, warp: Warp | ChainWarp, source: Grid, target: Grid, fill: float) -> Any:
    """Each channel by its own order of interpolation."""
    by_plane = pixels.swapaxes(1, 2)  # the colours of a pixel stay in one chunk, and share the work of placing it
    planes = by_plane.reshape(-1, *source.shape)
    by_order = {}
    for order in set(orders.tolist()):
        moved = resample(warp, planes, source, target, order=order, fill_value=fill, channel_axis=0)
        by_order[order] = moved.reshape(*by_plane.shape[:3], *target.shape).swapaxes(1, 2)
    if len(by_order) == 1:
        return by_order[orders[0]]
    return np.concatenate([by_order[order][:, [channel]] for channel, order in enumerate(orders)], axis=1)
