"""Images, a row of tiles at a time. The output's first pixel is at the origin, so that coordinates index it."""

import argparse
import logging
from pathlib import Path

import numpy as np

from det.core.runtime.parallel import n_threads
from det.core.runtime.warnings import warn
from det.core.warp.grid import ChainWarp, Grid, Warp, length_scale
from det.core.warp.image import resample
from det.io._image_writing import TILE, write_image
from det.io._images import open_image

from .movement import Movement

logger = logging.getLogger("det")

FORMATS = (".tif", ".tiff", ".png", ".jpg", ".jpeg")


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """With the dtype and the channels that the image has."""
    import dask.array

    movement.require_plane("images")
    warp = ChainWarp(movement.transform.inverse, 2) if movement.inverse else Warp(movement.transform, 2)
    with open_image(arguments.file) as image:
        pixels = dask.array.asarray(image.pyramid.levels[0])
        source = Grid.regular(pixels.shape[:2], movement.pixel_size)
        target = Grid.regular(_output_shape(movement, warp, source, arguments), movement.output_pixel_size)
        keeping = length_scale(warp.matrix) * movement.pixel_size
        if not 0.5 < keeping / movement.output_pixel_size < 2 and arguments.like is None:
            logger.warning("To keep the resolution of %s, pass --output-pixel-size %.4g.", arguments.file, keeping)
        options = {"order": arguments.order, "fill_value": arguments.fill_value, "tile_size": 2 * TILE}
        moved = resample(warp, pixels, source, target, **options)
        with dask.config.set(num_workers=n_threads(arguments.n_jobs)):
            write_image(moved, image.channels, draft)


def _output_shape(
    movement: Movement, warp: Warp | ChainWarp, source: Grid, arguments: argparse.Namespace
) -> tuple[int, ...]:
    """That of another image, or else up to the far corner of the moved one."""
    low, high = movement.tissue
    far = (np.array(source.shape[::-1]) - 0.5) * movement.pixel_size
    shown = np.prod(np.clip(np.minimum(high, far) - np.maximum(low, 0), 0, None)) / np.prod(high - low)
    if min(shown, np.prod(high - low) / np.prod(far) * 20) < 0.25:
        warn(
            f"{arguments.file} spans x 0 to {far[0]:.6g} and y 0 to {far[1]:.6g}, but the tissue x {low[0]:.6g} "
            f"to {high[0]:.6g} and y {low[1]:.6g} to {high[1]:.6g}. If their units differ, pass --pixel-size."
        )
    if arguments.like is not None:
        with open_image(arguments.like) as like:
            return tuple(like.pyramid.shape[:2])
    steps = [np.linspace(-0.5, length - 0.5, 65) for length in source.shape]
    moved = warp(source.coordinates(np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 2)))
    shape = np.floor(np.nanmax(moved, axis=0)[::-1] / movement.output_pixel_size + 1.49)
    if (shape < 1).any():
        raise ValueError(
            f"All of {arguments.file} moves to negative coordinates, where an image has no pixels. In Python, "
            "Transform.warp_image takes an output_origin."
        )
    if (cut := (movement.moved_tissue < -movement.output_pixel_size).any(axis=1).mean()) > 0.01:
        warn(f"{cut:.0%} of the tissue moves to negative coordinates, and is cut off: an image starts at 0.")
    return tuple(int(length) for length in shape)
