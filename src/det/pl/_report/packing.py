"""Points, colours and pictures as the compact text that the page's scripts read."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from det.pl._backdrop import with_alpha
from det.pl._canvas import extent
from det.pl._cells import spacing
from det.pl._colors import LabelScale, NumberScale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OFF_THE_MAP = 2**16 - 1
_N_SHADES = 64
_DOT_RADIUS = 0.5  # in spacings of the cells
_LEAST_DOTS_ACROSS = 40  # keeps the dots of a handful of cells from covering the view


def pack_array(codes: np.ndarray, n_codes: int) -> dict[str, str]:
    """Whole numbers below `n_codes`."""
    kind = np.dtype("<u1" if n_codes <= 256 else "<u2")
    return {"type": kind.name, "data": base64.b64encode(codes.astype(kind).tobytes()).decode()}


def pack_cloud(points: np.ndarray, box: np.ndarray | None = None) -> dict[str, Any]:
    """The x and y of `points`, in 65,535 steps across the tissue. Debris far from it has no place, like NaN."""
    points = points[:, :2]
    box = extent(points) if box is None else box
    step = float(np.ptp(box, axis=0).max() or 1) / (_OFF_THE_MAP - 1)
    inside = ((points >= box[0]) & (points <= box[1])).all(axis=1, keepdims=True)
    codes = np.where(inside, np.rint((points - box[0]) / step), _OFF_THE_MAP)
    return {"box": box.tolist(), "step": step, "codes": pack_array(codes, 2**16)}


def pack_cells(points: np.ndarray) -> dict[str, Any]:
    """A cloud, and the radius at which its dots touch."""
    cloud = pack_cloud(points)
    distinct = np.unique(points[np.isfinite(points[:, :2]).all(axis=1), :2], axis=0)
    widest = cloud["step"] * _OFF_THE_MAP / _LEAST_DOTS_ACROSS
    return {"cloud": cloud, "radius": min(_DOT_RADIUS * spacing(distinct), widest)}


def pack_lines(lines: Sequence[np.ndarray] | np.ndarray) -> dict[str, Any] | None:
    """Polylines as one cloud, with a gap after each."""
    if not len(lines):
        return None
    points = np.concatenate([part for line in lines for part in (line[:, :2], np.full((1, 2), np.nan))])
    return pack_cloud(points, np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)]))


def pack_rgb(colors: np.ndarray) -> dict[str, str]:
    """A colour for each cell, from 0 to 1."""
    return pack_array(np.rint(255 * colors), 256)


def pack_scale(scale: LabelScale | NumberScale) -> dict[str, Any]:
    """The palette, and what a legend says of it."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    if isinstance(scale, LabelScale):
        return {"labels": list(scale.palette), "palette": [to_hex(color) for color in scale.palette.values()]}
    shades = colormaps[scale.cmap](np.linspace(0, 1, _N_SHADES))
    limits = np.asarray(scale.norm.inverse([0.0, 1.0]))
    ends = [np.format_float_positional(end, 3, fractional=False, trim="-") for end in limits]
    return {"ends": ends, "palette": [to_hex(shade) for shade in shades]}


def pack_values(scale: LabelScale | NumberScale, values: Any) -> dict[str, str]:
    """Each cell's place in the palette of `scale`; one past its end for a missing value."""
    if isinstance(scale, LabelScale):
        count = min(len(scale.palette), _OFF_THE_MAP)
        codes = values.set_categories(list(scale.palette)[:count]).codes
        return pack_array(np.where(codes < 0, count, codes), count + 1)
    shares = np.ma.filled(scale.norm(np.ma.masked_invalid(values)), np.nan)
    return pack_array(np.nan_to_num(np.rint(np.clip(shares, 0, 1) * (_N_SHADES - 1)), nan=_N_SHADES), _N_SHADES + 1)


def pack_picture(pixels: np.ndarray, corners: np.ndarray) -> dict[str, Any]:
    """An RGB image from 0 to 1 between its two `corners`. WebP is small, and can be transparent where it is NaN."""
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(np.rint(255 * with_alpha(pixels)).astype(np.uint8)).save(file, "webp", quality=75, method=2)
    return {"source": _url(file, "webp"), "box": corners.tolist()}


def pack_figure(figure: Figure, dpi: int = 130) -> str:
    """A static plot."""
    file = io.BytesIO()
    figure.savefig(file, format="webp", dpi=dpi, bbox_inches="tight", facecolor="white", pil_kwargs={"quality": 85})
    return _url(file, "webp")


def _url(file: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
