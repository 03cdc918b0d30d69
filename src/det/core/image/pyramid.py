"""An image at several resolutions, of which any part is read tile by tile at the level that it needs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from det.core.runtime.parallel import chunks, parallel_map

_TILE_VALUES = 2**24
_TILES_AT_ONCE = 6  # however many cores there are, to bound the memory


@dataclass(frozen=True, eq=False)
class Patch:
    """Rows × columns × channels of `pixels`. The first lies at `origin`, and they are `step` apart.

    Both are (x, y), in pixels of the full resolution.
    """

    pixels: np.ndarray
    origin: np.ndarray
    step: np.ndarray

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The (x, y) at full resolution of these pixels' centres."""
        return self.origin + self.step * np.column_stack([columns, rows])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Each channel under each (x, y), interpolated linearly, and 0 beyond the pixels."""
        where = ((points - self.origin) / self.step).T[::-1]
        return np.column_stack([map_coordinates(plane, where, order=1) for plane in self.pixels.transpose(2, 0, 1)])

    def pooled(self, width: int) -> "Patch":
        """The means of squares of `width` pixels."""
        return Patch(block_means(self.pixels, width), self.origin + self.step * (width - 1) / 2, self.step * width)


@dataclass(frozen=True, eq=False)
class Pyramid:
    """`levels` from the finest on, each a NumPy or Dask array of rows × columns × channels.

    It `may_have_alpha` as its last channel, unless all are known to be stains.
    """

    levels: Sequence[Any]
    may_have_alpha: bool = True

    @property
    def shape(self) -> tuple[int, int, int]:
        """Rows, columns and channels at full resolution."""
        rows, columns, channels = map(int, self.levels[0].shape)
        return rows, columns, channels

    def read(
        self, step: float, box: np.ndarray | None = None, convert: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> Patch:
        """The part between the corners (x, y) of `box`, or all, as float32 pixels from `step` to twice that wide.

        `convert` makes other channels of each tile's, so that only those are ever held whole.
        """
        level = [each for each in self.levels if self._shrinkage(each).max() <= 1.01 * max(step, 1)][-1]
        shrinkage = self._shrinkage(level)
        size = np.array(level.shape[1::-1])
        width = int(min(math.ceil(step / shrinkage.max() - 0.02), *size)) or 1
        start = np.zeros(2, int)
        stop = size
        if box is not None:
            start = np.clip(np.floor(box[0] / shrinkage), 0, size - width).astype(int)
            stop = np.clip(np.ceil(box[1] / shrinkage) + 1, start + width, size).astype(int)
        part = level[start[1] : stop[1], start[0] : stop[0]]
        n_channels = convert(np.ones((1, 1, part.shape[2]), np.float32)).shape[2]
        pixels = np.empty((part.shape[0] // width, part.shape[1] // width, n_channels), np.float32)

        def fill(tile: tuple[slice, slice]) -> None:
            wide = part[tuple(slice(each.start * width, each.stop * width) for each in tile)]
            # One thread a tile, so that no more than a tile for each of ours is in memory.
            wide = wide.compute(scheduler="synchronous") if hasattr(wide, "dask") else wide
            pixels[tile] = convert(block_means(wide, width))

        tiles = list(_tiles((*pixels.shape[:2], part.shape[2]), width, getattr(level, "chunksize", (1, size[0]))))
        for batch in chunks(len(tiles), _TILES_AT_ONCE):
            parallel_map(fill, tiles[batch])
        return Patch(pixels, (start + width / 2) * shrinkage - 0.5, width * shrinkage)

    def _shrinkage(self, level: Any) -> np.ndarray:
        """How many pixels of the full resolution one of `level` spans, in x and y."""
        full = np.array(self.levels[0].shape[1::-1])
        own = np.array(level.shape[1::-1])
        whole = np.round((full / own).max())
        # Halving 1,001 pixels gives 500 or 501 that are two wide.
        return np.full(2, whole) if (np.abs(own * whole - full) < whole).all() else full / own


def block_means(pixels: np.ndarray, width: int) -> np.ndarray:
    """The float32 mean of each whole square of `width` pixels."""
    rows = pixels.shape[0] // width
    columns = pixels.shape[1] // width
    pixels = pixels[: rows * width, : columns * width]
    with np.errstate(invalid="ignore", over="ignore"):
        bands = pixels[::width].astype(np.float32)
        for row in range(1, width):
            bands += pixels[row::width]
        sums = bands[:, ::width].copy()
        for column in range(1, width):
            sums += bands[:, column::width]
    sums /= width**2
    return sums


def _tiles(shape: tuple[int, ...], width: int, chunk: Sequence[int]) -> Iterator[tuple[slice, slice]]:
    """Tiles of the result that are no smaller than a stored `chunk`, which has to be decoded whole."""
    area = _TILE_VALUES // shape[2]
    across = max(chunk[1], math.isqrt(area))
    steps = [math.ceil(length / width) for length in (max(chunk[0], area // across), across)]
    for row in range(0, shape[0], steps[0]):
        for column in range(0, shape[1], steps[1]):
            yield slice(row, min(row + steps[0], shape[0])), slice(column, min(column + steps[1], shape[1]))
