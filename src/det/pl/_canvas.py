"""Axes that show tissue: equal aspect, in the plane with y downwards as in an image, or in 3-D."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

_PANEL_INCHES = 4.4
_QUIET = "0.45"


def plot_dimensions(*clouds: np.ndarray) -> int:
    """3 if a slice has depth. Sections that each lie at one z are drawn in the plane."""
    depths = (cloud[np.isfinite(cloud[:, 2]), 2] for cloud in clouds if cloud.shape[1] > 2)
    return 3 if any(len(depth) and np.ptp(depth) > 1e-9 * np.abs(depth).max() for depth in depths) else 2


def make_panels(ax: Any, count: int, n_dims: int, *, width: float = 1.0, legend_inches: float = 1.2) -> list[Axes]:
    """The user's one Axes or `count` of them, or else `count` new ones in a row, each `width` times as wide as high."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        size = (_PANEL_INCHES * width * count + legend_inches, _PANEL_INCHES)
        options = {"projection": "3d"} if n_dims == 3 else {}
        return list(
            pyplot.subplots(1, count, figsize=size, layout="compressed", squeeze=False, subplot_kw=options)[1][0]
        )
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(panel, Axes) for panel in axes):
        raise TypeError(f"ax must be a matplotlib Axes or a sequence of them, not {ax!r}.")
    if len(axes) not in (1, count):
        raise ValueError(f"ax holds {len(axes)} Axes. Pass one{f', or {count} for all panels' if count > 1 else ''}.")
    return axes


def returned(axes: Sequence[Axes]) -> Axes | np.ndarray:
    """One Axes, or an array of them, as `pyplot.subplots` gives."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def on_axes(ax: Axes, points: np.ndarray) -> np.ndarray:
    """`points` with as many columns as `ax` has axes: the first ones, filled up with zeros."""
    n_dims = 3 if ax.name == "3d" else 2
    missing = n_dims - points.shape[-1]
    return (
        points[..., :n_dims] if missing <= 0 else np.concatenate([points, np.zeros((*points.shape[:-1], missing))], -1)
    )


def extent(*clouds: np.ndarray) -> np.ndarray:
    """The two corners of the box around the tissue of all `clouds`. Debris far from the tissue is left outside."""
    corners = []
    for cloud in clouds:
        cloud = cloud[np.isfinite(cloud).all(axis=1)]
        if len(cloud):
            low, high = np.quantile(cloud[:: max(len(cloud) // 50_000, 1)], [0.02, 0.98], axis=0)
            fence = 1.5 * (high - low).max()
            near = cloud[((cloud >= low - fence) & (cloud <= high + fence)).all(axis=1)]
            corners += [near.min(axis=0), near.max(axis=0)]
    if not corners:
        raise ValueError("No cell has coordinates, so there is nothing to draw. Pass slices with finite coordinates.")
    return np.array([np.min(corners, axis=0), np.max(corners, axis=0)])


def alike(boxes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`boxes` widened to the same proportions, so that their panels have one size."""
    longest = [np.ptp(box, axis=0).max() or 1.0 for box in boxes]
    shape = np.max([np.ptp(box, axis=0) / side for box, side in zip(boxes, longest, strict=True)], axis=0)
    return [box.mean(axis=0) + np.outer([-0.5, 0.5], shape * side) for box, side in zip(boxes, longest, strict=True)]


def frame(ax: Any, box: np.ndarray, title: str) -> None:
    """Show `box` with a margin, the same scale on all axes, and quiet decorations."""
    from matplotlib.ticker import MaxNLocator

    box = on_axes(ax, box)
    longest = np.ptp(box, axis=0).max() or 1.0
    half = np.maximum(np.ptp(box, axis=0) / 2, 0.1 * longest) + 0.04 * longest
    low = box.mean(axis=0) - half
    high = box.mean(axis=0) + half
    ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]))
    as_text(ax.set_title(title, fontsize="medium"))
    ax.grid(False)
    ax.tick_params(labelsize="x-small", colors=_QUIET, length=2)
    if ax.name == "3d":
        ax.set(ylim=(low[1], high[1]), zlim=(low[2], high[2]))  # one inverted axis would show a mirror image
        ax.set_box_aspect(half)
        ax.set_proj_type("ortho")
        ax.computed_zorder = False  # or one whole slice is put in front of the other
        ax.tick_params(pad=0)
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            axis.set_pane_color("0.975")
            axis.line.set_color("0.8")
    else:
        ax.set_aspect("equal")
        for spine in ax.spines.values():
            spine.set_color("0.8")
    for name, length in zip("xyz", half, strict=False):
        axis = getattr(ax, f"{name}axis")
        axis.set_major_locator(MaxNLocator(max(round(4 * length / half.max()), 2)))
        axis.get_offset_text().set(fontsize="x-small", color=_QUIET)


def draw_lines(ax: Any, lines: Sequence[np.ndarray], **options: Any) -> None:
    """Draw polylines over the cells of a framed `ax`, as one collection."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    if not len(lines):
        return
    kind = Line3DCollection if ax.name == "3d" else LineCollection
    ax.add_collection(kind([on_axes(ax, line) for line in lines], zorder=2, **options), autolim=False)


def footnote(ax: Any, notes: Sequence[str]) -> None:
    """Say under a panel what the picture alone would not."""
    from matplotlib.transforms import ScaledTranslation

    if notes:
        gap = 0.28 if len(ax.get_xticks()) else 0.08  # inches
        write = ax.text2D if ax.name == "3d" else ax.text
        below = ax.transAxes + ScaledTranslation(0, -gap, ax.figure.dpi_scale_trans)
        as_text(write(0.5, 0, "\n".join(notes), transform=below, ha="center", va="top", size="small", color=_QUIET))


def as_text(text: Text) -> None:
    """Keep a user's `$` from being read as mathematics."""
    text.set_parse_math(False)
    text.set_usetex(False)
