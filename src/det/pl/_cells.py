"""Draw cells so that they are readable at any number, and no slice hides another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.spacing import neighbour_spacing

from ._canvas import on_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._colors import LabelScale, NumberScale

# A panel has fewer pixels than this many cells, so more would add time and no detail.
MAX_CELLS = {2: 300_000, 3: 60_000}
_CROWDED = 20_000
_ROUNDS = 12
_SPACING_POINTS = (1.4, 16)
_SQUARES_ACROSS = 6
_SMALLEST_DOT = 1.1  # points across; smaller ones fade on a screen


@dataclass(frozen=True, eq=False)
class Cells:
    """A slice to draw: in one `color` or one for each cell, or by its `values` on a `scale`.

    `width` is a dot's, in cell spacings. Scattered cells take the spacing of the slice that they are `among`.
    """

    points: np.ndarray
    color: Any = None
    values: Any = None
    scale: LabelScale | NumberScale | None = None
    width: float = 0.9
    alpha: float = 1.0
    among: np.ndarray | None = None

    def style(self, rows: np.ndarray) -> dict[str, Any]:
        """The arguments of `scatter` that colour `rows`."""
        if self.scale is not None:
            return self.scale.style(self.values[rows])
        return {"c": self.color[rows]} if np.ndim(self.color) == 2 else {"color": self.color}

    def subset(self, rows: np.ndarray) -> Cells:
        """Only `rows`."""
        color = self.color[rows] if np.ndim(self.color) == 2 else self.color
        values = None if self.values is None else self.values[rows]
        return replace(self, points=self.points[rows], color=color, values=values)


def checkerboard(ax: Axes, points: np.ndarray) -> np.ndarray:
    """Whether each of `points` is on a dark square of a checkerboard over a framed `ax`."""
    limits = np.sort([ax.get_xlim(), ax.get_ylim()]).T
    squares = np.nan_to_num(points[..., :2] - limits[0]) // (np.ptp(limits, axis=0).max() / _SQUARES_ACROSS)
    return squares.sum(axis=-1) % 2 == 1


def checkered(ax: Axes, first: Cells, second: Cells) -> list[Cells]:
    """Two slices in alternate squares, whose edges are drawn. A structure that is aligned runs on across them."""
    limits = np.sort([ax.get_xlim(), ax.get_ylim()]).T
    edges = limits[0] + np.arange(1, _SQUARES_ACROSS)[:, None] * np.ptp(limits, axis=0).max() / _SQUARES_ACROSS
    for draw, places, end in zip((ax.axvline, ax.axhline), edges.T, limits[1], strict=True):
        for place in places[places < end]:
            draw(place, color="0.85", linewidth=0.5, zorder=0.5)
    sides = ((first, False), (second, True))
    return [cells.subset(np.flatnonzero(checkerboard(ax, cells.points) == dark)) for cells, dark in sides]


def draw_cells(ax: Any, slices: Sequence[Cells], size: float | None = None, *, mixed: bool = True) -> list[str]:
    """Draw `slices` on a framed `ax`, the last on top, and return notes on the cells that are not shown.

    `size` is the area of the largest dots in square points; by default they nearly touch. Crowded slices are
    `mixed`, so that none hides another, unless they lie at different depths.
    """
    if size is not None and not 0 < size < np.inf:
        raise ValueError(f"size={size!r} is not the area of a dot. Pass a positive number, or None.")
    clouds = [on_axes(ax, cells.points) for cells in slices]
    limits = np.sort([getattr(ax, f"get_{name}lim")() for name in "xyz"[: clouds[0].shape[1]]]).T
    placed = [np.isfinite(cloud).all(axis=1) for cloud in clouds]
    in_view = [np.flatnonzero(((cloud >= limits[0]) & (cloud <= limits[1])).all(axis=1)) for cloud in clouds]
    n_cells = sum(map(len, clouds))
    n_placed = sum(map(np.count_nonzero, placed))
    n_in_view = sum(map(len, in_view))
    quota = _quota([len(rows) for rows in in_view], MAX_CELLS[limits.shape[1]])
    chosen = [sample(rows, quota) for rows in in_view]
    n_drawn = sum(map(len, chosen))

    widest = max(cells.width for cells in slices)
    points_per_unit = _points_per_unit(ax, limits)

    def diameter_of(cells: Cells, cloud: np.ndarray, rows: np.ndarray) -> float:
        if size is not None:
            return np.sqrt(size) * cells.width / widest
        gap = spacing(cloud[rows] if cells.among is None else cells.among)
        return max(cells.width * np.clip(gap * points_per_unit, *_SPACING_POINTS), _SMALLEST_DOT)

    diameters = list(map(diameter_of, slices, clouds, chosen))
    # Where dots cover each other, the slices alternate, each with a random share of its cells.
    n_rounds = _ROUNDS if mixed and len(slices) > 1 and n_drawn > _CROWDED else 1
    rng = np.random.default_rng(0)
    rounds = [rng.integers(n_rounds, size=len(rows)) for rows in chosen]
    flat = {"depthshade": False} if ax.name == "3d" else {}
    for number in range(n_rounds):
        for cells, cloud, rows, diameter, own in zip(slices, clouds, chosen, diameters, rounds, strict=True):
            if len(rows := rows[own == number]):
                options = {"s": diameter**2, "alpha": cells.alpha, "linewidths": 0, "rasterized": True}
                ax.scatter(*cloud[rows].T, **options, **flat, **cells.style(rows))

    notes = {
        f"a random {n_drawn:,} of {n_in_view:,} cells": n_drawn < n_in_view,
        f"{n_placed - n_in_view:,} far from the tissue, not shown": n_in_view < n_placed,
        f"{n_cells - n_placed:,} without coordinates": n_placed < n_cells,
    }
    return [note for note, applies in notes.items() if applies]


def sample(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of `rows`, in their order, and the same ones each time."""
    return rows if len(rows) <= count else np.sort(np.random.default_rng(0).choice(rows, count, replace=False))


def spacing(points: np.ndarray) -> float:
    """The typical distance between neighbouring `points`, on a lattice or scattered. Infinite for a single one."""
    if len(points) < 2:
        return np.inf
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    return neighbour_spacing(tree, 4, points[:: max(len(points) // 500, 1)])


def _quota(counts: list[int], total: int) -> int:
    """The most cells of one slice to draw, if small slices are drawn whole and the large ones share the rest."""
    for done, count in enumerate(sorted(counts)):
        share = total // (len(counts) - done)
        if count > share:
            return share
        total -= count
    return max(counts)


def _points_per_unit(ax: Any, limits: np.ndarray) -> float:
    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure).size * 72 / ax.figure.dpi
    sides = limits[1] - limits[0]
    # In 3-D the box is seen from a corner, and smaller dots let the inside show.
    return float(0.6 * room.min() / np.linalg.norm(sides) if ax.name == "3d" else (room / sides).min())
