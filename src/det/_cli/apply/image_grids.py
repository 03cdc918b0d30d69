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
_WHOLE = 0.9  # of the tissue's bounding box, whose corners are empty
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
    """By the flags, else as the image that was aligned, else by what the file states."""
    if frame is not None and size is None:
        if path.name == frame.name and image.shape != frame.shape:
            raise ValueError(
                f"{path} has {image.shape[1]:,} × {image.shape[0]:,} pixels, but the cells were aligned to one of that "
                f"name with {frame.shape[1]:,} × {frame.shape[0]:,}. Choose the same scene, or align again. Of a copy "
                "at another resolution, pass the pixel size."
            )
        size = _size_in(frame, image.microns)
        return Grid.regular(image.shape, size, origin or (size - frame.pixel_size) / 2)  # copies share their corner
    stated = image.calibration.pixel_size
    if frame is not None or stated is None or origin is not None:
        return Grid.regular(image.shape, size or stated or 1, origin or 0)
    from_zero = Grid.regular(image.shape, size or stated)
    if (from_origin := _from_stated_origin(image, path, tissue, from_zero)) is not None:
        return from_origin
    return from_zero if size is not None else _in_microns_or_pixels(from_zero, path, tissue)


def _from_stated_origin(image: ImageDescription, path: Path, tissue: np.ndarray, from_zero: Grid) -> Grid | None:
    """A file does not say whether its origin is in the cells' frame, or only the place of the stage."""
    origin = image.calibration.origin
    if origin is None or not any(origin):
        return None
    grid = Grid.regular(image.shape, _sizes(from_zero), origin)
    least = 0.5 if _shown(from_zero, tissue) > _WHOLE else 0
    if _microns_per_unit(image, grid) == 1 and _shown(grid, tissue) > least:
        return grid
    logger.warning(
        "%s states that it starts at (%.6g, %.6g) µm, which does not fit the cells, so it is taken to start at (0, 0). "
        "If it does not, pass its origin.", path, *origin,
    )  # fmt: skip
    return None


def _in_microns_or_pixels(in_microns: Grid, path: Path, tissue: np.ndarray) -> Grid:
    """Cells do not say what their unit is. It is the file's µm, unless only its pixels hold the tissue."""
    microns = _sizes(in_microns)[0]
    if microns == 1:
        return in_microns
    in_pixels = Grid.regular(in_microns.shape)
    fits_pixels = _shown(in_pixels, tissue) > _WHOLE
    is_in_pixels = fits_pixels and _shown(in_pixels, tissue) > _shown(in_microns, tissue) + 0.05
    message = (
        f"{path} has pixels of {microns:.6g} µm, and from where the cells lie they are taken to be in "
        f"{'its pixels' if is_in_pixels else 'µm'}. If they are not, pass {microns if is_in_pixels else 1:.6g} as the "
        "pixel size."
    )
    if fits_pixels and microns > 1:  # in µm they lie on only a part of it, so either may be right
        warn(message)
    else:
        logger.warning(message)
    return in_pixels if is_in_pixels else in_microns


def _size_in(frame: PixelFrame, microns: float | None) -> float:
    """A copy of the aligned image at another resolution, such as a mask that QuPath exported, is known by its µm."""
    if frame.microns is None or microns is None:
        return frame.pixel_size
    size = microns / frame.microns
    return frame.pixel_size if _is_same(size, frame.pixel_size) else size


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
    if image.microns is None:
        return None
    unit = float(image.microns / _sizes(grid)[0])
    return 1.0 if _is_same(unit, 1) else unit


def _is_same(size: float | None, other: float) -> bool:
    return size is not None and abs(size / other - 1) < _SAME_SIZE
