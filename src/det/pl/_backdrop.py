"""Draw a slice's image under its cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from det._adata.images import Picture, read_libraries
from det.core.grid import Warp
from det.core.image import resample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENOUGH_PIXELS = 500
_MOST_PIXELS = 1500


def backdrop(adata: AnnData, spatial_key: str) -> Picture | None:
    """The smallest sharp enough image of a slice that has one library, as RGB from 0 to 1."""
    libraries = read_libraries(adata, spatial_key)
    if len(libraries) != 1:
        return None
    pictures = [item for name, item in next(iter(libraries.values())).pictures().items() if name != "segmentation"]
    pictures.sort(key=lambda picture: max(picture.pixels.shape[:2]))
    if not pictures:
        return None
    picture = next((item for item in pictures if max(item.pixels.shape[:2]) >= _ENOUGH_PIXELS), pictures[-1])
    step = -(-max(picture.pixels.shape[:2]) // _MOST_PIXELS)
    pixels = np.atleast_3d(np.asarray(picture.pixels[::step, ::step]))
    is_color = pixels.shape[2] in (3, 4)
    shown = np.nan_to_num(pixels[..., : 3 if is_color else 1].astype(np.float32))
    if is_color and pixels.dtype == np.uint8:
        shown /= 255
    elif not is_color or shown.min() < 0 or shown.max() > 1:
        low, high = np.quantile(shown, [0, 0.995])
        shown = np.clip((shown - low) / (high - low or 1), 0, 1)
    return Picture(np.broadcast_to(shown, (*shown.shape[:2], 3)), picture.factor / step)


def draw_backdrop(ax: Axes, picture: Picture, warp: Warp | None = None) -> None:
    """Draw `picture` on a framed `ax`, moved by `warp` if there is one."""
    pixels, grid = picture.pixels, picture.grid
    if warp is not None:
        grid = picture.grid.moved(warp)
        pixels = resample(warp, pixels, picture.grid, grid, fill_value=1)
    (left, top), (right, bottom) = grid.coordinates(np.array([(0, 0), grid.shape]) - 0.5)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.imshow(np.clip(pixels, 0, 1), extent=(left, right, bottom, top), origin="upper", alpha=0.7, zorder=0)
    ax.set(**limits)
