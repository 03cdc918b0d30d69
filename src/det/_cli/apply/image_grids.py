"""Where an image's pixels lie among the cells, before and after it moves."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from det.core.runtime.warnings import warn
from det.core.warp.grid import ChainWarp, Grid, Warp, length_scale
from det.io._images import open_image
from det.io._images.description import Calibration, ImageDescription

from .movement import Movement, PixelFrame

logger = logging.getLogger("det")

_SAME_SIZE = 0.02  # a pixel's size is typed with three digits
_MOST_GROWTH = 1.25  # of a tissue between two slides; beyond it, their units differ


def source_grid(image: ImageDescription, movement: Movement, arguments: argparse.Namespace) -> Grid:
    """The pixels of the file to move."""
    grid = _placed(image, arguments.file, movement.tissue, movement.frames[0], arguments.pixel_size, arguments.origin)
    low, high = _extent(grid)
    share_of_image = np.prod(np.ptp(movement.tissue, axis=0)) / np.prod(high - low)
    if min(_shown(grid, movement.tissue), 20 * share_of_image) < 0.25:
        (left, top), (right, bottom) = movement.tissue
        warn(
            f"{arguments.file} spans x {low[0]:.6g} to {high[0]:.6g} and y {low[1]:.6g} to {high[1]:.6g}, but the "
            f"tissue x {left:.6g} to {right:.6g} and y {top:.6g} to {bottom:.6g}. If their units differ, pass "
            "--pixel-size, and if the image starts elsewhere, --origin."
        )
    return grid


def output_grid(
    image: ImageDescription, source: Grid, warp: Warp | ChainWarp, movement: Movement, arguments: argparse.Namespace
) -> tuple[Grid, Calibration]:
    """The pixels of another image, or else from the origin to the far corner of the moved one, and their size in µm."""
    frame = movement.frames[1]
    growth = length_scale(warp.matrix)
    unit_before = _microns_per_unit(image, source)
    is_in_microns = frame is None and _is_same(unit_before, 1) and 1 / _MOST_GROWTH < growth < _MOST_GROWTH
    unit = 1.0 if is_in_microns else None if unit_before is None else unit_before / growth
    if frame is not None and frame.microns is not None:
        unit = frame.microns

    if arguments.like is not None:
        tissue = np.array([movement.moved_tissue.min(axis=0), movement.moved_tissue.max(axis=0)])
        with open_image(arguments.like, scene=arguments.like_scene) as like:
            grid = _placed(like, arguments.like, tissue, frame, arguments.output_pixel_size, arguments.output_origin)
        unit = _microns_per_unit(like, grid) or unit
    else:
        keeps_size = is_in_microns and arguments.pixel_size is None
        size = arguments.output_pixel_size or (_sizes(source).min() if keeps_size else 1.0)
        grid = _up_to_far_corner(source, warp, movement, size, np.array(arguments.output_origin or (0, 0)), arguments)
        keeping = growth * _sizes(source).min()
        if not 0.5 < keeping / size < 2:
            logger.warning("To keep the resolution of %s, pass --output-pixel-size %.4g.", arguments.file, keeping)
    if unit is None:
        return grid, replace(image.calibration, pixel_size=None, origin=None)
    x, y, left, top = (float(f"{unit * each:.10g}") for each in (*_sizes(grid), *grid.matrix[:2, 2]))
    return grid, replace(image.calibration, pixel_size=(x, y), origin=(left, top))


def _placed(
    image: ImageDescription,
    path: Path,
    tissue: np.ndarray,
    frame: PixelFrame | None,
    size: float | None,
    origin: list[float] | None,
) -> Grid:
    """By the flags, else as the image that was aligned, else by what the file states, if the tissue then lies on it.

    Cells do not say whether they are in µm or in pixels, nor a file whether its origin is theirs or only the stage's.
    """

    def grid(size: object, origin: object) -> Grid:
        return Grid.regular(image.shape, size, origin)  # type: ignore[arg-type]

    stated = image.calibration
    if frame is not None and size is None and path.name == frame.name and image.shape != frame.shape:
        raise ValueError(
            f"{path} has {image.shape[1]:,} × {image.shape[0]:,} pixels, but the cells were aligned to one of that "
            f"name with {frame.shape[1]:,} × {frame.shape[0]:,}. Choose the same scene, or align again. Of a copy at "
            "another resolution, pass the pixel size."
        )
    if frame is not None or stated.pixel_size is None:
        return grid(size or (frame.pixel_size if frame else 1), origin or 0)
    if origin is not None:
        return grid(size or stated.pixel_size, origin)

    from_zero = grid(size or stated.pixel_size, 0)
    if stated.origin is not None and any(stated.origin):
        from_origin = grid(size or stated.pixel_size, stated.origin)
        is_in_microns = size is None or _is_same(size, stated.pixel_size[0])
        if is_in_microns and _shown(from_origin, tissue) > _shown(from_zero, tissue) / 2:
            return from_origin
        logger.warning(
            "%s states that it starts at (%.6g, %.6g) µm, which does not fit the cells, so it is taken to start at "
            "(0, 0). --origin overrides that.", path, *stated.origin,
        )  # fmt: skip
    if size is not None or _is_same(stated.pixel_size[0], 1):
        return from_zero
    in_pixels = grid(1, 0)
    is_in_pixels = _shown(in_pixels, tissue) > max(0.9, _shown(from_zero, tissue) + 0.05)
    taken, other = ("its pixels", stated.pixel_size[0]) if is_in_pixels else ("µm", 1)
    message = (
        f"{path} has pixels of {stated.pixel_size[0]:.6g} µm, and from where the cells lie they are taken to be in "
        f"{taken}. If they are not, pass {other:.6g} as the pixel size."
    )
    # Cells that fill the image's pixels would lie on only a corner of it in µm.
    if not is_in_pixels and stated.pixel_size[0] > 1 and _shown(in_pixels, tissue) > 0.9:
        warn(message)
    else:
        logger.warning(message)
    return in_pixels if is_in_pixels else from_zero


def _up_to_far_corner(
    source: Grid,
    warp: Warp | ChainWarp,
    movement: Movement,
    size: float,
    origin: np.ndarray,
    arguments: argparse.Namespace,
) -> Grid:
    steps = [np.linspace(-0.5, length - 0.5, 65) for length in source.shape]
    moved = warp(source.coordinates(np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 2)))
    shape = np.floor((np.nanmax(moved, axis=0) - origin)[::-1] / size + 1.49)
    fix = "Pass --output-origin {:.0f} {:.0f}.".format(*np.nanmin(moved, axis=0))
    if (shape < 1).any():
        raise ValueError(f"All of {arguments.file} moves to negative coordinates, where an image has no pixels. {fix}")
    if (cut := (movement.moved_tissue < origin - size).any(axis=1).mean()) > 0.01:
        warn(f"{cut:.0%} of the tissue moves to negative coordinates, and is cut off. {fix}")
    return Grid.regular(tuple(int(length) for length in shape), size, origin)


def _sizes(grid: Grid) -> np.ndarray:
    return np.diag(grid.matrix)[:2]


def _extent(grid: Grid) -> np.ndarray:
    return grid.coordinates(np.array([(0, 0), grid.shape]) - 0.5)


def _shown(grid: Grid, tissue: np.ndarray) -> float:
    """The share of the tissue's bounding box that lies on the image."""
    return float(np.prod(np.ptp(np.clip(tissue, *_extent(grid)), axis=0)) / np.prod(np.ptp(tissue, axis=0)))


def _microns_per_unit(image: ImageDescription, grid: Grid) -> float | None:
    if image.calibration.pixel_size is None:
        return None
    unit = float(image.calibration.pixel_size[0] / _sizes(grid)[0])
    return 1.0 if _is_same(unit, 1) else unit


def _is_same(size: float | None, other: float) -> bool:
    return size is not None and abs(size / other - 1) < _SAME_SIZE
