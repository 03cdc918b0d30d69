"""Where an image's pixels lie among the cells, before and after it moves."""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from det.core.runtime.warnings import warn
from det.core.warp.grid import ChainWarp, Grid, Warp, length_scale
from det.io._images import open_image
from det.io._images.description import Calibration, ImageDescription
from det.io._images.space_ranger import full_pixels_per_pixel

from .likeness import foreground, likeness
from .movement import Movement, PixelFrame

logger = logging.getLogger("det")

_SAME_SIZE = 0.02  # a pixel's size is typed with three digits
_WHOLE = 0.9  # of the tissue's bounding box, whose corners are empty
_MOST_GROWTH = 1.25  # of a tissue between two slides; beyond it, their units differ
_PART = 0.1  # of the tissue's bounding box
_ALIKE = 0.6  # a correlation of cells and foreground
_CLEARLY = 0.2  # by which it must exceed the other reading's


@dataclass(frozen=True, eq=False)
class _CellFrame:
    """The source or the target: some `cells`, its `frame` if it was an image, and the `flag` for its pixel size.

    The `microns` to its unit are known roughly if the other side was an image that states them.
    """

    cells: np.ndarray
    frame: PixelFrame | None
    microns: float | None
    flag: str

    @classmethod
    def from_movement(cls, movement: Movement, *, is_output: bool) -> "_CellFrame":
        """The side that the file comes from, or goes to."""
        cells, other_cells = (movement.cells, movement.moved_tissue)[:: -1 if is_output else 1]
        frame, other = movement.frames[:: -1 if is_output else 1]
        microns = None
        if other is not None and other.microns is not None:
            microns = other.microns * float(np.sqrt(other_cells.var(axis=0).sum() / cells.var(axis=0).sum()))
        return cls(cells, frame, microns, "--output-pixel-size" if is_output else "--pixel-size")

    @property
    def tissue(self) -> np.ndarray:
        """The least and the greatest coordinates."""
        return np.array([self.cells.min(axis=0), self.cells.max(axis=0)])


def source_grid(image: ImageDescription, movement: Movement, arguments: argparse.Namespace) -> Grid:
    """The pixels of the file to move."""
    side = _CellFrame.from_movement(movement, is_output=False)
    grid = _placed(image, arguments.file, side, arguments.pixel_size, arguments.origin)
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
        side = _CellFrame.from_movement(movement, is_output=True)
        with open_image(arguments.like, scene=arguments.like_scene) as like:
            grid = _placed(like, arguments.like, side, arguments.output_pixel_size, arguments.output_origin)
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
    image: ImageDescription, path: Path, side: _CellFrame, size: float | None, origin: list[float] | None
) -> Grid:
    """By the flags, else as the image that was aligned, else by what the file states."""
    frame = side.frame
    if frame is not None and size is None:
        if path.name == frame.name and image.shape != frame.shape:
            raise ValueError(
                f"{path} has {image.shape[1]:,} × {image.shape[0]:,} pixels, but the cells were aligned to one of that "
                f"name with {frame.shape[1]:,} × {frame.shape[0]:,}. Choose the same scene, or align again. Of a copy "
                "at another resolution, pass the pixel size."
            )
        size = _size_in(frame, image.microns)
        return Grid.regular(image.shape, size, origin or (size - frame.pixel_size) / 2)  # copies share their corner
    size = size or full_pixels_per_pixel(path)
    stated = image.calibration.pixel_size
    sides = size or stated
    if stated is not None and size != 1 and _is_same(size, stated[0]) and not _is_same(size, stated[1]):
        sides = stated  # the flag has one number, which confirms the µm of oblong pixels and does not square them
    if frame is not None or stated is None or origin is not None:
        return Grid.regular(image.shape, sides or 1, origin or 0)
    from_zero = Grid.regular(image.shape, sides or stated)
    if (from_origin := _from_stated_origin(image, path, side.tissue, from_zero)) is not None:
        return from_origin
    return from_zero if size is not None else _in_microns_or_pixels(image, from_zero, path, side)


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


def _in_microns_or_pixels(image: ImageDescription, in_microns: Grid, path: Path, side: _CellFrame) -> Grid:
    """Cells do not say what their unit is. The strongest evidence that tells the two readings apart decides."""
    if (_sizes(in_microns) == 1).all():
        return in_microns
    microns = _sizes(in_microns)[0]
    grids = (in_microns, Grid.regular(in_microns.shape))
    for evidence, fits in _evidence(image, grids, side):
        if sum(fits) == 1:
            logger.warning(
                "%s has pixels of %.6g µm, and from %s the cells are taken to be in %s. If they are not, pass %s %.6g.",
                path, microns, evidence, "µm" if fits[0] else "its pixels", side.flag, 1 if fits[0] else microns,
            )  # fmt: skip
            return grids[fits.index(True)]
    if max(_shown(grid, side.tissue) for grid in grids) <= _WHOLE:
        warn(
            f"{path} has pixels of {microns:.6g} µm, and holds only a part of the cells both in µm and in pixels. They "
            f"are taken to be in µm. If they are not, pass {side.flag} 1."
        )
        return in_microns
    raise ValueError(
        f"{path} has pixels of {microns:.6g} µm. The cells lie on it both in µm and in its pixels, and what it shows "
        f"does not tell which they are in. If in its pixels, as Visium's are, pass 1 as the pixel size "
        f"({side.flag} 1). If in µm, as Xenium's are, pass {side.flag} {microns:.6g}."
    )


def _evidence(image: ImageDescription, grids: tuple[Grid, Grid], side: _CellFrame) -> Iterator[tuple[str, list[bool]]]:
    """From the strongest on: whether it speaks for µm, and whether for pixels."""
    if side.microns is not None:
        units = (1, _sizes(grids[0])[0])
        fits = [bool(1 / _MOST_GROWTH < side.microns / each < _MOST_GROWTH) for each in units]
        if not any(fits):
            raise ValueError(
                f"{image.name} has pixels of {units[1]:.6g} µm, and by their alignment the cells are in units of about "
                f"{side.microns:.2g} µm, so neither in µm nor in these pixels. Pass a pixel's width in their units as "
                f"{side.flag}: about {units[1] / side.microns:.2g}."
            )
        yield "the alignment's scale", fits
    shares = [_shown(grid, side.tissue) for grid in grids]
    if min(shares) > _PART:  # else the pixels need not be read
        shown = foreground(image)
        scores = [likeness(side.cells, shown, grid) for grid in grids]
        fits = [score > max(_ALIKE, min(scores) + _CLEARLY) for score in scores]
        # The frame of a blank image is too little to overrule the unit that the file states.
        yield "what it shows", [fits[0], fits[1] and shown is not None]
    yield "its extent", [share > max(_WHOLE, min(shares) + 0.05) for share in shares]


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
    if image.calibration.pixel_size is None:
        return None
    unit, down = (image.calibration.pixel_size / _sizes(grid)).tolist()
    if not _is_same(down, unit):
        return None  # oblong pixels that are the cells' unit have no one length
    return 1.0 if _is_same(unit, 1) else unit


def _is_same(size: float | None, other: float) -> bool:
    return size is not None and abs(size / other - 1) < _SAME_SIZE
