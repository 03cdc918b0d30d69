"""A window of a compressed TIFF, decoded from only the tiles or strips that it touches.

tifffile's own zarr store does the same with up to half as much work again, and each release of it works with few
releases of zarr: 2026.12.12 fails on zarr 3.5.
"""

from itertools import product
from math import prod
from typing import Any

import numpy as np

APERIO_YCBCR = 33003  # the compression's number
_YCBCR_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)


class TiffTiles:
    """One level of a tifffile series. Any thread may read from it.

    Tiles that are left out are white if it `is_brightfield`, as viewers of slides show them, and else 0.
    """

    def __init__(self, level: Any, *, is_brightfield: bool = False) -> None:
        self.shape = level.shape
        self.dtype = level.dtype
        self.pages = list(level)
        self.first = level.keyframe
        # The rows of a page need not be the axis that the file calls Y.
        n_values = prod(self.first.shaped[2:])
        self.y_axis = max(k for k in range(len(self.shape) - 1) if prod(self.shape[k:]) == n_values)
        self.glass = 255 if is_brightfield and self.dtype == np.uint8 else 0
        self.decode = self.first.decode
        self.height = self.first.tilelength or self.first.rowsperstrip
        self.width = self.first.tilewidth or self.first.imagewidth

    def read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        """The pixels at an integer or a slice for each axis."""
        y = self.y_axis
        planes = np.arange(prod(self.shape[:y])).reshape(self.shape[:y])[key[:y]]
        rows, columns = (np.arange(self.shape[axis])[key[axis]] for axis in (y, y + 1))
        window = np.full((planes.size, rows.size, columns.size, *self.shape[y + 2 :]), self.glass, self.dtype)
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
                if self.first.compression == APERIO_YCBCR and _has_full_chroma(data):
                    tile = ycbcr_to_rgb(tile)
                out[down, across] = tile[y, x].reshape(out[down, across].shape)


def ycbcr_to_rgb(pixels: np.ndarray) -> np.ndarray:
    """As JPEG defines it, for samples on the last axis."""
    top = np.iinfo(pixels.dtype).max
    centred = pixels[..., :3] - np.array([0, 1, 1], np.float32) * ((top + 1) // 2)
    return np.rint(centred @ _YCBCR_TO_RGB).clip(0, top).astype(pixels.dtype)


def _has_full_chroma(codestream: bytes) -> bool:
    """The JPEG 2000 decoder converts YCbCr only if it sees that the chroma is subsampled.

    The SIZ segment comes first, and has the number of components and then three bytes for each.
    """
    return codestream[:4] == b"\xff\x4f\xff\x51" and codestream[40:42] == b"\x00\x03" and codestream[46] == 1


def _runs(positions: np.ndarray, side: int) -> list[tuple[int, slice, slice]]:
    """For evenly spaced, rising positions along an axis: each tile, which of them it holds, and where."""
    tiles, starts, counts = np.unique(positions // side, return_index=True, return_counts=True)
    step = positions[1] - positions[0] if len(positions) > 1 else 1
    return [
        (int(tile), slice(start, start + count), slice(inner, inner + (count - 1) * step + 1, step))
        for tile, start, count, inner in zip(tiles, starts, counts, positions[starts] % side, strict=True)
    ]
