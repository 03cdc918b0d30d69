"""A window of a compressed TIFF, decoded from only the tiles or strips that it touches.

tifffile's own zarr store does the same, but each release of it works with few releases of zarr.
"""

from itertools import product
from math import prod
from typing import Any

import numpy as np


class TiffTiles:
    """One level of a tifffile series. Any thread may read from it."""

    def __init__(self, level: Any) -> None:
        self.shape = level.shape
        self.dtype = level.dtype
        self.y_axis = level.axes.index("Y")
        self.pages = list(level)
        self.first = level.keyframe
        self.decode = self.first.decode
        self.height = self.first.tilelength or self.first.rowsperstrip
        self.width = self.first.tilewidth or self.first.imagewidth

    def read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        """The pixels at an integer or a slice for each axis."""
        y = self.y_axis
        planes = np.arange(prod(self.shape[:y])).reshape(self.shape[:y])[key[:y]]
        rows, columns = (np.arange(self.shape[axis])[key[axis]] for axis in (y, y + 1))
        window = np.zeros((planes.size, rows.size, columns.size, *self.shape[y + 2 :]), self.dtype)
        for plane, out in zip(planes.flat, window, strict=True):
            self._fill(out, plane, rows.ravel(), columns.ravel())
        return window.reshape(planes.shape + rows.shape + columns.shape + self.shape[y + 2 :])[(..., *key[y + 2 :])]

    def _fill(self, out: np.ndarray, plane: int, rows: np.ndarray, columns: np.ndarray) -> None:
        n_samples, depth, height, width, _ = self.first.shaped
        number, within = divmod(int(plane), n_samples * depth)
        if (page := self.pages[number]) is None:
            return
        sample, z = divmod(within, depth)
        n_deep = -(-depth // self.first.tiledepth)
        n_down = -(-height // self.height)
        n_across = -(-width // self.width)
        layer, z = divmod(z, self.first.tiledepth)
        with open(page.parent.filehandle.path, "rb") as file:
            for (i, down, y), (j, across, x) in product(_runs(rows, self.height), _runs(columns, self.width)):
                index = ((sample * n_deep + layer) * n_down + i) * n_across + j
                if not page.databytecounts[index]:  # scanners leave out the tiles of empty glass
                    continue
                file.seek(page.dataoffsets[index])
                if len(data := file.read(page.databytecounts[index])) < page.databytecounts[index]:
                    raise EOFError("it ends before its pixels do")
                tile = self.decode(data, index, jpegtables=page.jpegtables)[0][z]
                out[down, across] = tile[y, x].reshape(out[down, across].shape)


def _runs(positions: np.ndarray, side: int) -> list[tuple[int, slice, slice]]:
    """For evenly spaced, rising positions along an axis: each tile, which of them it holds, and where."""
    tiles, starts, counts = np.unique(positions // side, return_index=True, return_counts=True)
    step = positions[1] - positions[0] if len(positions) > 1 else 1
    return [
        (int(tile), slice(start, start + count), slice(inner, inner + (count - 1) * step + 1, step))
        for tile, start, count, inner in zip(tiles, starts, counts, positions[starts] % side, strict=True)
    ]
