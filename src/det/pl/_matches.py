"""Which cells correspond."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from det._adata.coordinates import read_coordinates
from det._adata.results import read_record, read_transform
from det.core.runtime.checks import check_count
from det.core.warp.grid import tissue_scale
from det.get._matches import matches as match_probabilities

from ._canvas import draw_lines, extent, footnote, frame, make_panels, on_axes, plot_dimensions
from ._cells import Cells, draw_cells, sample
from ._colors import INK, MISSING_COLOR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Blue to yellow from left to right, and light to dark downwards: no one needs red against green to read it.
_CORNER_COLORS = np.array([[[0.45, 0.85, 1.0], [1.0, 0.9, 0.15]], [[0.1, 0.05, 0.6], [0.7, 0.15, 0.0]]])


def matches(
    adata_src: AnnData,
    adata_tgt: AnnData,
    *,
    n_lines: int = 40,
    key: str = "spatial_aligned",
    size: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the source as it was given beside the target, with lines between cells that correspond.

    The target is coloured by position, and each source cell takes the colour of its likeliest match in
    :func:`det.get.matches`. Cells outside the overlap are grey.

    Parameters
    ----------
    adata_src, adata_tgt
        The slices, as they were given to :func:`det.tl.align`.
    n_lines
        For how many source cells, picked at random, the line is drawn.
    key
        The `key_added` of the alignment.
    size
        The area of a dot, in square points. By default it follows the spacing of the cells.
    ax
        The Axes to draw on.

    Returns
    -------
    The Axes, in the target's coordinates. The source is scaled to those units and set to the left.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> ax = det.pl.matches(src, tgt)
    """
    from matplotlib.colors import to_rgb

    check_count("n_lines", n_lines, at_least=0)
    source = read_coordinates(adata_src, read_record(adata_src, key)["params"]["source_spatial_key"], role="adata_src")
    target = read_coordinates(adata_tgt, key, role="adata_tgt")
    matched, partners = _likeliest(match_probabilities(adata_src, adata_tgt, key=key))

    (panel,) = make_panels(ax, 1, plot_dimensions(source, target), width=2, legend_inches=0)
    scale = tissue_scale(read_transform(adata_src, key))
    source = on_axes(panel, source) * scale
    target = on_axes(panel, target)
    source_box = extent(source)
    target_box = extent(target)
    shift = target_box.mean(axis=0) - source_box.mean(axis=0)
    widths = np.ptp(source_box, axis=0) + np.ptp(target_box, axis=0)
    # Seen from a corner, both x and y run to the right; end to end, two long specimens would be tiny.
    axis = np.argmin(widths[:2]) if panel.name == "3d" else 0
    shift[axis] -= (0.9 if panel.name == "3d" else 0.56) * widths[axis]
    source = source + shift

    target_colors = _colors_by_position(target, target_box)
    source_colors = np.full((len(source), 3), to_rgb(MISSING_COLOR))
    source_colors[matched] = target_colors[partners]
    frame(panel, extent(source, target), "Source (left) and target (right)")
    panel.set(**{f"{axis}ticks": [] for axis in "xyz"[: source.shape[1]]})
    notes = draw_cells(panel, [Cells(target, target_colors), Cells(source, source_colors)], size)
    picked = sample(np.arange(len(matched)), n_lines)
    ends = np.stack([source[matched[picked]], target[partners[picked]]], axis=1)
    draw_lines(panel, list(ends), colors=INK, linewidths=0.6, alpha=0.6)
    summary = f"{len(matched):,} of {len(source):,} source cells have a match, and take its colour"
    footnote(panel, [summary, *notes])
    return panel


def _likeliest(probabilities: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a CSR matrix that have any mass, and the column of each one's largest entry."""
    rows = np.flatnonzero(np.diff(probabilities.indptr))
    if not len(rows):
        return rows, rows
    starts = probabilities.indptr[rows]
    largest = np.maximum.reduceat(probabilities.data, starts)
    winners = np.flatnonzero(probabilities.data == np.repeat(largest, np.diff(probabilities.indptr)[rows]))
    columns = probabilities.indices[winners[np.searchsorted(winners, starts)]]
    return rows[largest > 0], columns[largest > 0]


def _colors_by_position(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    sides = np.ptp(box, axis=0)
    across, down = np.sort(np.argsort(sides)[-2:])  # in 3-D, the two longest axes
    shares = np.clip(np.nan_to_num((points - box[0]) / np.where(sides > 0, sides, 1)), 0, 1)
    weights = [np.c_[1 - shares[:, axis], shares[:, axis]] for axis in (down, across)]
    return np.clip(np.einsum("ni,nj,ijc->nc", *weights, _CORNER_COLORS), 0, 1)
