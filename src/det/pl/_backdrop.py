"""Draw a slice's image under its cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from det._adata.images import Picture, read_libraries
from det.core.warp.grid import Warp
from det.core.warp.image import resample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENOUGH_PIXELS = 500
_MOST_PIXELS = 1500


def stored_picture(adata: AnnData, spatial_key: str, enough: float = _ENOUGH_PIXELS) -> Picture | None:
    """The smallest image with `enough` pixels across, else the largest, of a slice that has one library."""
    libraries = read_libraries(adata, spatial_key)
    if len(libraries) != 1:
        return None
    pictures = [item for name, item in next(iter(libraries.values())).pictures().items() if name != "segmentation"]
    pictures.sort(key=lambda picture: max(picture.pixels.shape[:2]))
    return next((item for item in pictures if max(item.pixels.shape[:2]) >= enough), pictures[-1] if pictures else None)


def backdrop(adata: AnnData, spatial_key: str, pixels_across: int | None = None) -> Picture | None:
    """A slice's image as RGB from 0 to 1: sharp enough for a panel, or with at most `pixels_across`."""
    if (picture := stored_picture(adata, spatial_key, pixels_across or _ENOUGH_PIXELS)) is None:
        return None
    step = -(-max(picture.pixels.shape[:2]) // (pixels_across or _MOST_PIXELS))
    pixels = np.atleast_3d(np.asarray(picture.pixels[::step, ::step]))
    is_color = pixels.shape[2] in (3, 4)
    shown = np.nan_to_num(pixels[..., : 3 if is_color else 1].astype(np.float32))
    if is_color and pixels.dtype == np.uint8:
        shown /= 255
    elif not is_color or shown.min() < 0 or shown.max() > 1:
        low, high = np.quantile(shown, [0, 0.995])
        shown = np.clip((shown - low) / (high - low or 1), 0, 1)
    return Picture(np.broadcast_to(shown, (*shown.shape[:2], 3)), picture.factor / step)


def placed(picture: Picture, warp: Warp | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The pixels, moved by `warp` if there is one, and their two corners. Where there is no image, they are NaN."""
    pixels = picture.pixels
    grid = picture.grid
    if warp is not None:
        grid = picture.grid.moved(warp)
        pixels = resample(warp, pixels, picture.grid, grid, fill_value=np.nan)
    return np.clip(pixels, 0, 1), grid.coordinates(np.array([(0, 0), grid.shape]) - 0.5)


def with_alpha(pixels: np.ndarray) -> np.ndarray:
    """RGBA, which is transparent where `pixels` are NaN."""
    return np.dstack([np.nan_to_num(pixels, nan=1), np.isfinite(pixels[..., 0])])


def draw_backdrop(ax: Axes, picture: Picture, warp: Warp | None = None, alpha: float = 0.7) -> None:
    """Draw `picture` on a framed `ax`, moved by `warp` if there is one."""
    draw_pixels(ax, *placed(picture, warp), alpha)


def draw_pixels(ax: Axes, pixels: np.ndarray, corners: np.ndarray, alpha: float) -> None:
    """Draw what `placed` gives on a framed `ax`."""
    (left, top), (right, bottom) = corners
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.imshow(with_alpha(pixels), extent=(left, right, bottom, top), origin="upper", alpha=alpha, zorder=0)
    ax.set(**limits)
