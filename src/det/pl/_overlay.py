"""Both slices in one frame, before and after the alignment."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from anndata import AnnData

from det._adata.coordinates import read_coordinates
from det._adata.results import has_record, read_record, read_transform
from det.core.grid import Warp, acts_within, tissue_scale

from ._backdrop import backdrop, draw_backdrop
from ._canvas import alike, extent, footnote, frame, make_panels, on_axes, plot_dimensions, returned
from ._cells import Cells, draw_cells
from ._colors import SOURCE_COLOR, TARGET_COLOR, color_scale, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond these, a picture of both slices as they were given would show two specks.
_MAX_SCALE_RATIO = 4
_MAX_DIAGONALS_APART = 2


class _View(NamedTuple):
    """One panel: where both slices' cells are, the key of the target's image, and how the source was altered."""

    title: str
    target: np.ndarray
    source: np.ndarray
    target_key: str
    notes: list[str]


def overlay(
    adata_src: AnnData,
    adata_tgt: AnnData,
    *,
    color: str | None = None,
    layer: str | None = None,
    key: str = "spatial_aligned",
    image: bool = True,
    size: float | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Draw the source over the target, before and after the alignment.

    Parameters
    ----------
    adata_src, adata_tgt
        The slices, as they were given to :func:`det.tl.align`.
    color
        A column of `obs` or a gene, on one scale for both slices: the target's dots are then wide and pale, and the
        source's small and solid. By default each slice has one colour.
    layer
        The layer that holds the gene's values; by default `X`.
    key
        The `key_added` of the alignment.
    image
        Whether to draw over the target's image, or else the source's, if there is one.
    size
        The area of a dot, in square points. By default it follows the spacing of the cells.
    ax
        Two Axes, for before and after, or one for after alone.

    Returns
    -------
    The two Axes in an array, or the one that was given.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> before, after = det.pl.overlay(src, tgt, color="label")
    """
    params, transform = read_record(adata_src, key)["params"], read_transform(adata_src, key)
    source_key = params["source_spatial_key"]
    target_key = params["target_spatial_key"]
    source = read_coordinates(adata_src, source_key, role="adata_src")
    aligned = read_coordinates(adata_src, key, role="adata_src")
    target = read_coordinates(adata_tgt, target_key, role="adata_tgt")
    # A target that was itself moved, as in a stack, is elsewhere afterwards.
    target_moved = has_record(adata_tgt, key) and adata_tgt is not adata_src
    target_after = read_coordinates(adata_tgt, key, role="adata_tgt") if target_moved else target

    if color is None:
        scale = None
        below = Cells(target, TARGET_COLOR, width=0.8, alpha=0.8)
        above = Cells(aligned, SOURCE_COLOR, width=0.65, alpha=0.9)
    else:
        scale, (target_values, source_values) = color_scale([adata_tgt, adata_src], color, layer)
        below = Cells(target, values=target_values, scale=scale, width=1.15, alpha=0.35)
        above = Cells(aligned, values=source_values, scale=scale, width=0.55)
    axes = make_panels(ax, 2, plot_dimensions(aligned, target), legend_inches=scale.inches if scale else 1)
    planar = transform.n_dims == 2 or (transform.n_dims > 2 and acts_within(transform, 2))
    views = [_View("After", target_after, aligned, key if target_moved else target_key, [])]
    if len(axes) == 2:
        near, notes = _within_sight(on_axes(axes[0], source), on_axes(axes[0], target), tissue_scale(transform))
        views.insert(0, _View("Before", target, near, target_key, notes))

    boxes = [extent(on_axes(axes[0], view.target), on_axes(axes[0], view.source)) for view in views]
    for panel, view, box in zip(axes, views, alike(boxes), strict=True):
        frame(panel, box, view.title)
        picture = None
        if image and panel.name != "3d":
            if (picture := backdrop(adata_tgt, view.target_key)) is not None:
                draw_backdrop(panel, picture)
            elif planar and not view.notes and (picture := backdrop(adata_src, source_key)) is not None:
                draw_backdrop(panel, picture, Warp(transform, 2) if view is views[-1] else None)
        shrink = 1 if picture is None else 0.65  # so that the image shows between the dots
        slices = [
            replace(cells, points=points, width=shrink * cells.width)
            for cells, points in ((below, view.target), (above, view.source))
        ]
        footnote(panel, view.notes + draw_cells(panel, slices, size))

    if scale is None:
        legend(axes[-1], [("source", {"color": SOURCE_COLOR}), ("target", {"color": TARGET_COLOR})])
    else:
        markers = [("source", {"color": "0.2", "markersize": 4}), ("target", {"color": "0.7", "markersize": 9})]
        scale.explain(axes[-1], markers)
    return returned(axes)


def _within_sight(source: np.ndarray, target: np.ndarray, scale: float) -> tuple[np.ndarray, list[str]]:
    """The source as it was given, unless other units or a far origin would leave nothing to see; and a note if so."""
    source_box, target_box = extent(source), extent(target)
    centred = source - source_box.mean(axis=0)
    if not 1 / _MAX_SCALE_RATIO <= scale <= _MAX_SCALE_RATIO:
        factor = np.format_float_positional(scale, precision=3, fractional=False, trim="-")
        return centred * scale + target_box.mean(axis=0), [f"source centred on the target and scaled by {factor}"]
    diagonal = max(np.linalg.norm(box[1] - box[0]) for box in (source_box, target_box))
    if np.linalg.norm(source_box.mean(axis=0) - target_box.mean(axis=0)) > _MAX_DIAGONALS_APART * diagonal:
        return centred + target_box.mean(axis=0), ["source centred on the target"]
    return source, []
