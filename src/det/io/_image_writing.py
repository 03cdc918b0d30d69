"""Write a lazy image of rows × columns × channels, a row of tiles at a time where the format allows."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from det.core.runtime.memory import require_memory

TILE = 512


def write_image(pixels: Any, channels: Sequence[str] | None, path: Path) -> None:
    """In the format that the name says: TIFF, PNG or JPEG."""
    if path.suffix.lower() in (".tif", ".tiff"):
        _write_tiff(pixels, channels, path)
    else:
        _write_picture(pixels, path)


def _write_tiff(pixels: Any, channels: Sequence[str] | None, path: Path) -> None:
    """Tiled, and as OME-TIFF if the name says so."""
    import tifffile

    height, width, n_channels = pixels.shape
    is_rgb = n_channels in (3, 4) and pixels.dtype == np.uint8 and channels is None
    pixels = pixels.astype(np.uint8) if pixels.dtype == bool else pixels

    def tiles() -> Iterator[np.ndarray]:
        for plane in [pixels] if is_rgb else (pixels[..., channel] for channel in range(n_channels)):
            for top in range(0, height, 2 * TILE):
                strip = plane[top : top + 2 * TILE].compute()
                for row, left in np.ndindex(-(-len(strip) // TILE), -(-width // TILE)):
                    yield strip[row * TILE : (row + 1) * TILE, left * TILE : (left + 1) * TILE]

    axes, shape = ("YXS", pixels.shape) if is_rgb else ("CYX", (n_channels, height, width))
    metadata = {"axes": axes[n_channels == 1 :]} | ({"Channel": {"Name": list(channels)}} if channels else {})
    tifffile.imwrite(
        path,
        tiles(),
        shape=shape[n_channels == 1 :],
        dtype=pixels.dtype,
        tile=(TILE, TILE),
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
