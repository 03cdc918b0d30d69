"""The best few poses of an alignment, side by side."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from det._adata.coordinates import read_coordinates
from det._adata.results import read_record, read_transform
from det.core.geometry.overlap import coverage
from det.core.geometry.pose import describe
from det.core.pair.poses import RankedPose, stored_poses
from det.core.transform import Transform
from det.core.warp.grid import Warp

from ._anatomy import agreement_scale
from ._canvas import alike, extent, footnote, frame, make_panels, plot_dimensions, returned
from ._cells import Cells, checkered, draw_cells
from ._colors import SOURCE_COLOR, TARGET_COLOR, color_scale, legend
from ._slices import SlicePatterns, find_target, read_pair

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS = 20_000
_PANEL_INCHES = 3.7
_BEHIND = "0.9"


def poses(
    adata_src: AnnData,
    adata_tgt: Any = None,
    *,
    color: str | None = None,
    layer: str | None = None,
    key: str = "spatial_aligned",
    size: float | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Show the best poses of an alignment side by side, with their scores.

    To take one, align again with the same options and its number as `pose=`. With no `color` and no `ax`, the upper row
    has both slices' anatomy in alternate squares, and the lower row where they agree.

    Parameters
    ----------
    adata_src, adata_tgt
        The slices, as they were given to :func:`det.tl.align`. Or a section of a stack and the one before it, or a
        sample of a cohort and any other. An image may be left out.
    color
        A column of `obs` or a gene, on one scale for both slices. The target's dots are wide and pale.
    layer
        The layer that holds the gene's values; by default `X`.
    key
        The `key_added` of the alignment.
    size
        The area of a dot, in square points. By default it follows the spacing of the cells.
    ax
        One Axes for each pose.

    Returns
    -------
    The Axes of the poses, the best first, in an array; or the only one. Any other panels are in their `figure.axes`.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> best, *others = det.pl.poses(src, tgt)
    """
    record = read_record(adata_src, key)
    ranked, taken = _ranked(record["diagnostics"], read_transform(adata_src, key))
    adata_tgt, _, target_key = find_target(adata_src, adata_tgt, key)
    target, source = read_pair(adata_src, adata_tgt, key, target_key, _MOST_CELLS)
    given = read_coordinates(source.adata, record["params"]["source_spatial_key"], role="adata_src")
    given = np.where(np.isnan(source.tissue), np.nan, given)
    places = [Warp(pose.transform, given.shape[1])(given) for pose in ranked]
    n_dims = plot_dimensions(places[0], target.tissue)

    below = Cells(target.tissue, TARGET_COLOR)
    above = Cells(given, SOURCE_COLOR, width=0.65)
    scale = None
    anatomy = SlicePatterns.from_slices([target, source]) if color is None and ax is None and n_dims == 2 else None
    if color is not None:
        scale, values = color_scale([target.adata, source.adata], color, layer)
        below = Cells(target.tissue, values=values[0], scale=scale, width=1.15, alpha=0.35)
        above = Cells(given, values=values[1], scale=scale, width=0.55)
    boxes = alike([extent(own[:, :n_dims], target.tissue[:, :n_dims]) for own in places])
    axes, lower = (make_panels(ax, len(ranked), n_dims), []) if anatomy is None else _two_rows(len(ranked), boxes[0])
    if len(axes) < len(ranked):
        raise ValueError(f"ax is one Axes, but there are {len(ranked)} poses. Pass one for each, or leave ax out.")

    for number, (panel, pose, own, box) in enumerate(zip(axes, ranked, places, boxes, strict=True)):
        title = f"Pose {pose.number}{' (taken)' * (pose.number == taken)}: score {pose.score:.0%}"
        frame(panel, box, title if pose.number else "The result")
        panel.set(xticks=[], yticks=[])
        if anatomy is None:
            draw_cells(panel, [below, replace(above, points=own)], size)
        else:
            slides = [anatomy.slides[0], replace(anatomy.slides[1], points=own[:, :2])]
            _draw_anatomy(panel, lower[number], box, replace(anatomy, slides=slides), size)
        footnote(panel, [_described(pose)])
    if anatomy is not None:
        agreement_scale().explain(lower[-1])
    elif scale is not None:
        scale.explain(axes[-1])
    else:
        legend(axes[-1], [("source", {"color": SOURCE_COLOR}), ("target", {"color": TARGET_COLOR})])
    return returned(axes)


def _ranked(diagnostics: Any, result: Transform) -> tuple[list[RankedPose], int]:
    """The poses by number, with the result in place of the one that was taken; and that one's number."""
    if "pieces" in diagnostics:
        raise ValueError(
            "The source was aligned in pieces, and each has its own pose. Look at them with det.pl.overlay; to see "
            "the poses of the source as a whole, align it again with pieces=False."
        )
    taken = int(diagnostics.get("pose", 1))
    found = {pose.number: pose for pose in stored_poses(diagnostics)}
    found[taken] = RankedPose(result, found[taken].score if taken in found else 1.0, taken)
    return [found[number] for number in sorted(found)], taken


def _described(pose: RankedPose) -> str:
    parts = describe(pose.transform.matrix[:-1, :-1])
    words = (
        f"{'mirrored, ' * bool(parts['mirrored'])}rotated by {round(parts['rotation'])}°, scale {parts['scale']:.3g}"
    )
    return words if pose.is_refined else f"{words}; no warp fitted"


def _two_rows(count: int, box: np.ndarray) -> tuple[list[Axes], list[Axes]]:
    from matplotlib import pyplot

    width, height = np.ptp(box, axis=0)
    inches = count * _PANEL_INCHES + 1, 2 * _PANEL_INCHES * np.clip(height / (width or 1), 0.5, 1.3) + 1.2
    upper, lower = pyplot.subplots(2, count, figsize=inches, layout="constrained", squeeze=False)[1]
    return list(upper), list(lower)


def _draw_anatomy(upper: Axes, lower: Axes, box: np.ndarray, anatomy: SlicePatterns, size: float | None) -> None:
    """Both slices in alternate squares, and the source's local agreement on the grey target."""
    target, source = (
        Cells(slide.points, own, width=1.1).subset(slide.placed)
        for slide, own in zip(anatomy.slides, anatomy.colors, strict=True)
    )
    # Where one slice is alone, it is drawn in every square.
    alone = [
        replace(own.subset(np.flatnonzero(coverage(own.points, other.points) < 0.5)), alpha=0.35, among=own.points)
        for own, other in ((target, source), (source, target))
    ]
    draw_cells(upper, [*alone, *checkered(upper, target, source)], size)
    agreement = anatomy.agreement(1, [0])[anatomy.slides[1].placed]
    frame(lower, box, "No overlap" if np.isnan(agreement).all() else f"Local agreement: {np.nanmean(agreement):.2f}")
    lower.set(xticks=[], yticks=[])
    draw_cells(lower, [replace(target, color=_BEHIND)], size)
    draw_cells(lower, [Cells(source.points, values=agreement, scale=agreement_scale(), width=1.1)], size)
