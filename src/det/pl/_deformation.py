"""How the source was bent."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from anndata import AnnData
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree

from det._adata.coordinates import read_coordinates
from det._adata.results import read_record, read_transform
from det.core.geometry.footprint import Footprint
from det.core.warp.grid import Warp

from ._canvas import draw_lines, extent, footnote, frame, make_panels, on_axes, plot_dimensions, returned
from ._cells import MAX_CELLS, Cells, draw_cells, sample, spacing
from ._colors import INK, MISSING_COLOR, NumberScale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {"grid": "Warped grid", "arrows": "Bending", "growth": "Local growth"}
_CELLS_ACROSS = {2: 18, 3: 7}  # of the grid, along the tissue's longest side
_POINTS_PER_CELL = 6
_MAX_ANCHORS = 20_000


def deformation(
    adata_src: AnnData,
    adata_tgt: AnnData | None = None,
    *,
    kind: Literal["grid", "arrows", "growth"] | None = None,
    key: str = "spatial_aligned",
    size: float | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Draw how the source was deformed, in the target's frame.

    Parameters
    ----------
    adata_src
        The slice that was moved.
    adata_tgt
        Not needed; it is accepted so that all plots can be called alike.
    kind
        By default all three of these:

        - `"grid"`: a square grid on the source, after the warp.
        - `"arrows"`: from where rotating, shifting and scaling alone would put the tissue, to where it went.
        - `"growth"`: the ratio of each cell's area after and before. Cells in a fold are crossed.
    key
        The `key_added` of the alignment.
    size
        The area of a dot, in square points. By default it follows the spacing of the cells.
    ax
        An Axes for each kind, or one on which all are drawn together.

    Returns
    -------
    The panels' Axes in an array, or the only one.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> grid, arrows, growth = det.pl.deformation(src)
    """
    if kind is not None and kind not in _TITLES:
        raise ValueError(f"kind={kind!r} is not a plot of the deformation. Pass one of {list(_TITLES)}, or None.")
    source = read_coordinates(adata_src, read_record(adata_src, key)["params"]["source_spatial_key"], role="adata_src")
    aligned = read_coordinates(adata_src, key, role="adata_src")
    warp = Warp(read_transform(adata_src, key), source.shape[1])
    tissue = TissueGrid.over(source, aligned)

    kinds = list(_TITLES) if kind is None else [kind]
    axes = make_panels(ax, len(kinds), tissue.n_dims)
    for panel, shown in zip(axes, [kinds] if len(axes) == 1 else [[name] for name in kinds], strict=True):
        frame(panel, extent(on_axes(panel, aligned)), _TITLES[shown[0]] if len(shown) == 1 else "Deformation")
        if "growth" in shown:
            notes = _draw_growth(panel, warp, source, aligned, size)
        else:
            notes = draw_cells(panel, [Cells(aligned, MISSING_COLOR, alpha=0.3 if panel.name == "3d" else 1)], size)
        if "grid" in shown:
            draw_lines(panel, tissue.warped_lines(warp), colors=INK, linewidths=0.6, alpha=0.8)
        if "arrows" in shown:
            notes += _draw_arrows(panel, warp, tissue)
        footnote(panel, notes)
    return returned(axes)


class TissueGrid:
    """A square grid over the source's `points`, cut to where they are: elsewhere the map rests on no data."""

    def __init__(self, points: np.ndarray, n_dims: int) -> None:
        self.points = points
        self.n_dims = n_dims
        self.n_axes = min(n_dims, points.shape[1])
        self.tree = KDTree(points[:, : self.n_axes])
        self.step = float(np.ptp(self.tree.data, axis=0).max()) / _CELLS_ACROSS[n_dims] or 1.0
        self.reach = max(0.3 * self.step, 0.9 * spacing(self.tree.data))

    @classmethod
    def over(cls, source: np.ndarray, aligned: np.ndarray) -> TissueGrid:
        """Over the cells that were placed, without debris."""
        box = extent(source)
        kept = np.isfinite(aligned).all(axis=1) & ((source >= box[0]) & (source <= box[1])).all(axis=1)
        return cls(source[sample(np.flatnonzero(kept), _MAX_ANCHORS)], plot_dimensions(source))

    def warped_lines(self, warp: Warp) -> list[np.ndarray]:
        """The lines after `warp`, broken where it takes two pieces of tissue apart."""
        if not (lines := self.grid_lines()):
            return []
        cuts = [np.flatnonzero(np.diff(_piece_of(warp, line))) + 1 for line in lines]
        lines = [part for line, own in zip(lines, cuts, strict=True) for part in np.split(line, own) if len(part) > 1]
        return np.split(warp(np.concatenate(lines)), np.cumsum([len(line) for line in lines[:-1]], dtype=int))

    def _lattice(self, finer_axis: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Nodes, with any further coordinates at their median, and whether each is on the tissue."""
        ticks = []
        for axis, (low, high) in enumerate(zip(self.tree.mins, self.tree.maxes, strict=True)):
            half = int(np.ceil((high - low) / 2 / self.step))
            count = 2 * half * (_POINTS_PER_CELL if axis == finer_axis else 1) + 1
            ticks.append((low + high) / 2 + self.step * np.linspace(-half, half, count))
        nodes = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
        rest = np.median(self.points[:, self.n_axes :], axis=0)
        covered = Footprint(self.tree, self.reach).covers(nodes)
        return np.concatenate([nodes, np.broadcast_to(rest, (*covered.shape, len(rest)))], axis=-1), covered

    def nodes(self) -> np.ndarray:
        """The crossings that lie on the tissue."""
        nodes, covered = self._lattice()
        return nodes[covered]

    def grid_lines(self) -> list[np.ndarray]:
        """The stretches of each line that lie on the tissue, unbroken across holes of less than two squares."""
        lines = []
        for axis in range(self.n_axes):
            nodes, covered = (np.moveaxis(array, axis, self.n_axes - 1) for array in self._lattice(axis))
            for index in np.ndindex(covered.shape[:-1]):
                inside = np.flatnonzero(covered[index])
                stretches = np.split(inside, np.flatnonzero(np.diff(inside) > 2 * _POINTS_PER_CELL) + 1)
                lines += [nodes[index][each[0] : each[-1] + 1] for each in stretches if len(each) > 1]
        return lines


def _piece_of(warp: Warp, points: np.ndarray) -> np.ndarray:
    return warp.transform.piece_of(np.pad(points, ((0, 0), (0, warp.transform.n_dims - points.shape[1]))))


def _draw_arrows(ax: Any, warp: Warp, tissue: TissueGrid) -> list[str]:
    axes = slice(tissue.n_axes)
    nodes = tissue.nodes()
    tails = np.empty_like(nodes[:, axes])
    scales = []
    of_points = _piece_of(warp, tissue.points)
    of_nodes = _piece_of(warp, nodes)
    for piece in np.unique(of_points):  # each has a pose of its own
        before = tissue.points[of_points == piece, axes]
        after = warp(tissue.points[of_points == piece])[:, axes]
        centred = before - before.mean(axis=0)
        rotation, stretch = orthogonal_procrustes(centred, after - after.mean(axis=0))
        scales.append(stretch / (np.sum(centred**2) or 1))
        own = nodes[of_nodes == piece, axes] - before.mean(axis=0)
        tails[of_nodes == piece] = own @ rotation * scales[-1] + after.mean(axis=0)
    nodes, tails = (each[np.isin(of_nodes, of_points)] for each in (nodes, tails))
    arrows = warp(nodes)[:, axes] - tails
    longest = np.linalg.norm(arrows, axis=1).max(initial=0)
    room = tissue.step * scales[0]
    if longest < 1e-4 * room:
        return ["no bending"]
    gain = max(factor for factor in (1, 2, 5, 10, 20, 50, 100) if factor == 1 or factor * longest <= 1.8 * room)
    columns = (*on_axes(ax, tails).T, *on_axes(ax, gain * arrows).T)
    if ax.name == "3d":
        ax.quiver(*columns, color=INK, linewidths=0.8, zorder=3)
    else:
        ax.quiver(*columns, color=INK, angles="xy", scale_units="xy", scale=1, width=0.004, zorder=3)
    return [f"longest arrow: {longest:.3g} units" + (f", drawn {gain} times as long" if gain > 1 else "")]


def growth_scale(ratios: np.ndarray, title: str = "area ratio") -> tuple[NumberScale, list[str]]:
    """Blue for shrunk and red for grown, and a note if the middle is not 1."""
    from matplotlib.colors import LogNorm

    ratios = np.maximum(ratios[np.isfinite(ratios)], np.finfo(float).tiny)
    # Other units or another age scale every cell alike; the colours show the departure from that.
    typical = float(np.median(ratios))
    centre = 1.0 if 0.8 < typical < 1.25 else typical
    departure = np.abs(np.log(ratios) - np.log(centre))
    spread = float(np.exp(np.clip(np.quantile(departure, 0.99), np.log(1.1), np.log(10))))
    extend = "both" if departure.max() > np.log(spread) else "neither"
    ticks = list(centre * spread ** np.linspace(-1, 1, 5))
    notes = [f"grey is the median, {typical:.3g}"] * (centre != 1)
    return NumberScale(title, LogNorm(ticks[0], ticks[-1]), "coolwarm", extend, ticks), notes


def _draw_growth(ax: Any, warp: Warp, source: np.ndarray, aligned: np.ndarray, size: float | None) -> list[str]:
    rows = sample(np.flatnonzero(np.isfinite(aligned).all(axis=1)), MAX_CELLS[3 if ax.name == "3d" else 2])
    signs = np.sign([np.linalg.det(piece.matrix) for piece in warp.transform.pieces])  # a mirror image is no fold
    determinants = warp.determinant(source[rows]) * signs[_piece_of(warp, source[rows])]
    ratios = np.maximum(np.abs(determinants), np.finfo(float).tiny)
    scale, of_scale = growth_scale(ratios, "volume ratio" if plot_dimensions(source) == 3 else "area ratio")
    notes = draw_cells(ax, [Cells(aligned[rows], values=ratios, scale=scale, width=1.1)], size)
    scale.explain(ax)
    if len(rows) < len(aligned):
        notes.append(f"{len(rows):,} of {len(aligned):,} cells")
    notes += of_scale
    if len(folded := rows[determinants <= 0]):
        ax.scatter(*on_axes(ax, aligned[folded]).T, marker="x", s=8, color=INK, linewidths=0.5, rasterized=True)
        notes.append(f"×: {len(folded):,} cells in a fold")
    return notes
