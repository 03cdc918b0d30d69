"""A cohort's template, and each sample on it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from det.core.verdict.verdict import Verdict

from ._canvas import extent, footnote, frame, make_panels, returned
from ._cells import MAX_CELLS, Cells, draw_cells, sample
from ._colors import SAFE_COLORS, SOURCE_COLOR, color_scale
from ._slices import DrawnSlice, SlicePatterns, read_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALARM = SAFE_COLORS[5]
_BEHIND = "0.88"
_PANEL_INCHES = 3.6
_FIGURE_INCHES = 18
_CELLS_BEHIND = 6000


def samples(
    adatas: Any,
    *,
    color: str | None = None,
    layer: str | None = None,
    key: str = "spatial_aligned",
    library_key: str | None = None,
    size: float | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Show the template of a cohort, and each sample on it.

    The first panel has all the samples that shape the template. In each further one, a sample lies on the grey
    template. A doubtful sample has its doubts' codes in its title.

    Parameters
    ----------
    adatas
        What :func:`det.tl.align_samples` aligned, or the paths of the files that it wrote, read one at a time.
    color
        An `obs` column or a gene. By default, like colours mean like expression, so the anatomy shows.
    layer
        The layer from which to read a gene.
    key
        The `key_added` of the alignment.
    library_key
        Accepted as in :func:`det.tl.align_samples`; one AnnData is split as it was aligned, with or without it.
    size
        The area of a dot, in square points.
    ax
        One Axes, for the template alone; or one for the template and one for each sample.

    Returns
    -------
    The Axes of the template and of each sample, or the one that was passed. Nothing is written.

    Examples
    --------
    >>> import det
    >>> animals = {f"mouse{k}": det.datasets.synthetic(n_cells=500, rng=k)[0] for k in range(3)}
    >>> det.tl.align_samples(animals)
    >>> template, *each = det.pl.samples(animals, color="layer")
    """
    slices, _ = read_series(adatas, key, MAX_CELLS[2] // 2, library_key)
    scale = None
    if color is not None:
        scale, values = color_scale([each.adata for each in slices], color, layer)
        painted = [Cells(each.tissue[:, :2], values=own, scale=scale) for each, own in zip(slices, values, strict=True)]
    else:
        anatomy = SlicePatterns.from_slices(slices)
        colors = [SOURCE_COLOR] * len(slices) if anatomy is None else anatomy.colors
        painted = [Cells(each.tissue[:, :2], color=own) for each, own in zip(slices, colors, strict=True)]
    matched = [cells for cells, each in zip(painted, slices, strict=True) if not each.is_guess]
    box = extent(*(cells.points for cells in painted))
    axes = _grid(1 + len(slices), box) if ax is None else make_panels(ax, 1 + len(slices), 2)

    frame(axes[0], box, f"Template of {len(matched)} samples" if matched else "No sample matches another")
    behind = []
    if matched:
        draw_cells(axes[0], [replace(cells, width=cells.width / len(matched) ** 0.35) for cells in matched], size)
        points = np.vstack([cells.points for cells in matched])
        behind = [Cells(points[sample(np.arange(len(points)), _CELLS_BEHIND)], color=_BEHIND, width=1.8)]
    for panel, each, cells in zip(axes[1:], slices, painted, strict=False):
        _draw_sample(panel, box, each, [*behind, cells], size)
    if (n_read := sum(len(each.rows) for each in slices)) < (n_cells := sum(each.n_cells for each in slices)):
        footnote(axes[0], [f"a random {n_read:,} of {n_cells:,} cells"])
    if scale is not None:
        scale.explain(max(axes, key=lambda panel: (round(panel.get_position(original=True).x1, 2), -axes.index(panel))))
    return returned(axes)


def _draw_sample(ax: Axes, box: np.ndarray, each: DrawnSlice, layers: list[Cells], size: float | None) -> None:
    codes = Verdict.from_dict(each.record["diagnostics"]).codes if each.record else ()
    frame(ax, box, f"{each.name} ({', '.join(dict.fromkeys(codes))})" if codes else each.name)
    ax.set(xticks=[], yticks=[])
    if codes:
        ax.title.set_color(_ALARM)
    for cells in layers:
        draw_cells(ax, [cells], size if cells is layers[-1] else None)


def _grid(count: int, box: np.ndarray) -> list[Axes]:
    from matplotlib import pyplot

    n_columns = count if count <= 4 else int(np.ceil(np.sqrt(count)))
    n_rows = -(-count // n_columns)
    (width, height) = np.ptp(box, axis=0)
    inches = min(_PANEL_INCHES, _FIGURE_INCHES / n_columns)
    size = n_columns * inches + 1, n_rows * (inches * np.clip(height / (width or 1), 0.4, 1.4) + 0.4)
    figure = pyplot.figure(figsize=size, layout="compressed")
    return [figure.add_subplot(n_rows, n_columns, 1 + place) for place in range(count)]
