"""Images, a row of tiles at a time. The output's first pixel is at the origin, so that coordinates index it."""

import argparse
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from det._adata.image_input import open_image
from det.core.runtime.memory import require_memory
from det.core.runtime.parallel import n_threads
from det.core.runtime.warnings import warn
from det.core.transform import Transform
from det.core.warp.grid import Grid, Warp, length_scale
from det.core.warp.image import resample

from .movement import Movement

logger = logging.getLogger("det")

FORMATS = (".tif", ".tiff", ".png", ".jpg", ".jpeg")
_TILE = 512


class _Backwards(Warp):
    """From the target to the source."""

    def __init__(self, forwards: Warp) -> None:
        super().__init__(Transform.from_matrix(np.linalg.inv(forwards.matrix)), forwards.n_dims)
        self.forwards = forwards

    @property
    def pieces(self) -> list[Warp]:
        return [self]  # each pixel of the source has one place on the target

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.forwards.inverse(points)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        return self.forwards(points)


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """With the dtype and the channels that the image has."""
    import dask.array

    movement.require_plane("images")
    warp = Warp(movement.transform, 2)
    warp = _Backwards(warp) if movement.inverse else warp
    with open_image(arguments.file) as image:
        pixels = dask.array.asarray(image.pyramid.levels[0])
        source = Grid.regular(pixels.shape[:2], movement.pixel_size)
        target = Grid.regular(_output_shape(movement, warp, source, arguments), movement.output_pixel_size)
        keeping = length_scale(warp.matrix) * movement.pixel_size
        if not 0.5 < keeping / movement.output_pixel_size < 2 and arguments.like is None:
            logger.warning("To keep the resolution of %s, pass --output-pixel-size %.4g.", arguments.file, keeping)
        options = {"order": arguments.order, "fill_value": arguments.fill_value, "tile_size": 2 * _TILE}
        moved = resample(warp, pixels, source, target, **options)
        with dask.config.set(num_workers=n_threads(arguments.n_jobs)):
            if draft.suffix.lower() in (".tif", ".tiff"):
                _write_tiff(moved, image.channels, draft)
            else:
                _write_picture(moved, draft)


def _output_shape(movement: Movement, warp: Warp, source: Grid, arguments: argparse.Namespace) -> tuple[int, ...]:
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


def _write_tiff(pixels: Any, channels: Sequence[str] | None, path: Path) -> None:
    """Tiled, and as OME-TIFF if the name says so."""
    import tifffile

    height, width, n_channels = pixels.shape
    is_rgb = n_channels in (3, 4) and pixels.dtype == np.uint8 and channels is None
    pixels = pixels.astype(np.uint8) if pixels.dtype == bool else pixels

    def tiles() -> Iterator[np.ndarray]:
        for plane in [pixels] if is_rgb else (pixels[..., channel] for channel in range(n_channels)):
            for top in range(0, height, 2 * _TILE):
                strip = plane[top : top + 2 * _TILE].compute()
                for row, left in np.ndindex(-(-len(strip) // _TILE), -(-width // _TILE)):
                    yield strip[row * _TILE : (row + 1) * _TILE, left * _TILE : (left + 1) * _TILE]

    axes, shape = ("YXS", pixels.shape) if is_rgb else ("CYX", (n_channels, height, width))
    metadata = {"axes": axes[n_channels == 1 :]} | ({"Channel": {"Name": list(channels)}} if channels else {})
    tifffile.imwrite(
        path,
        tiles(),
        shape=shape[n_channels == 1 :],
        dtype=pixels.dtype,
        tile=(_TILE, _TILE),
        photometric="rgb" if is_rgb else "minisblack",
        compression="zlib",
        compressionargs={"level": 1},
        bigtiff=pixels.nbytes > 2**31,
        metadata=metadata,
    )


def _write_picture(pixels: Any, path: Path) -> None:
    import imagecodecs

    is_png = path.suffix.lower() == ".png"
    dtypes, counts = ((np.uint8, np.uint16), (1, 2, 3, 4)) if is_png else ((np.uint8,), (1, 3))
    if pixels.dtype not in dtypes or pixels.shape[2] not in counts:
        raise ValueError(
            f"A {path.suffix} file cannot hold {pixels.shape[2]} channels of {pixels.dtype}. End --out in .ome.tif."
        )
    require_memory(2 * pixels.nbytes, f"A {path.suffix} file of this size", "End --out in .ome.tif.")
    array = np.ascontiguousarray(pixels.compute())
    path.write_bytes(imagecodecs.png_encode(array) if is_png else imagecodecs.jpeg_encode(array, level=95))
