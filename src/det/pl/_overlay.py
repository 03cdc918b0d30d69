"""Both slices in one frame, before and after the alignment, and whether their anatomy agrees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from anndata import AnnData

from det._adata.annotations import read_annotation
from det._adata.coordinates import read_coordinates
from det._adata.image_slice import is_image_slice
from det._adata.images import Picture
from det._adata.results import read_record, read_transform
from det.core.warp.grid import Warp, acts_within, tissue_scale

from ._anatomy import agreement_scale
from ._backdrop import backdrop, draw_backdrop, draw_pixels, placed
from ._canvas import alike, extent, footnote, frame, make_panels, on_axes, plot_dimensions, returned
from ._cells import MAX_CELLS, Cells, checkerboard, checkered, draw_cells
from ._colors import SOURCE_COLOR, TARGET_COLOR, LabelScale, NumberScale, color_scale, legend
from ._slices import DrawnSlice, SlicePatterns, find_target, read_pair, within_sight

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL_INCHES = 3.9
_ANATOMY_CELLS = MAX_CELLS[2] // 3
_RAMPS = {"source": "Oranges", "target": "Blues"}
_MARKERS = {"source": {"color": "0.2", "markersize": 4}, "target": {"color": "0.7", "markersize": 9}}


@dataclass(frozen=True, eq=False)
class _OverlaySide:
    """A slice in one panel: its cells, and its image with the `warp` that takes that there."""

    cells: Cells
    picture: Picture | None
    is_image: bool
    warp: Warp | None = None


def overlay(
    adata_src: AnnData,
    adata_tgt: Any = None,
    *,
    color: str | tuple[str | None, str | None] | None = None,
    layer: str | tuple[str | None, str | None] | None = None,
    key: str = "spatial_aligned",
    image: bool | Literal["blend", "checkerboard"] = True,
    size: float | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Draw the source over the target, before and after the alignment.

    With no `color` and no `ax`, the figure also shows whether the anatomy agrees: a map of local agreement, and both
    slices in the colours of their leading spatial patterns, side by side and as a checkerboard.

    Parameters
    ----------
    adata_src, adata_tgt
        The slices, as they were given to :func:`det.tl.align`. After :func:`det.tl.align_image` the cells are drawn on
        their image, which need not be passed.
    color
        A column of `obs` or a gene, on one scale for both slices: the target's dots are then wide and pale, and the
        source's small and solid. Or a pair, for the source and the target, of which each is a column, a gene, a plain
        colour or `None`. By default each slice has one colour.
    layer
        The layer that holds the gene's values; by default `X`. It may be a pair if `color` is.
    key
        The `key_added` of the alignment.
    image
        Whether to draw over the target's image, or else the source's, if there is one. Two slices from
        :func:`det.pp.from_image` are shown as a `"blend"`, which is the default, or as a `"checkerboard"`; so are any
        two slices with images, if one of those is named.
    size
        The area of a dot, in square points. By default it follows the spacing of the cells.
    ax
        Two Axes, for before and after, or one for after alone.

    Returns
    -------
    The Axes of before and after in an array, or the one that was given. Any other panels are in their `figure.axes`.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> before, after = det.pl.overlay(src, tgt, color="label")
    """
    if isinstance(image, str) and image not in ("blend", "checkerboard"):
        raise ValueError(f"image={image!r} is no way to show images. Pass True, False, 'blend' or 'checkerboard'.")
    params = read_record(adata_src, key)["params"]
    transform = read_transform(adata_src, key)
    adata_tgt, *target_keys = find_target(adata_src, adata_tgt, key)
    source = read_coordinates(adata_src, params["source_spatial_key"], role="adata_src")
    aligned = read_coordinates(adata_src, key, role="adata_src")
    targets = [read_coordinates(adata_tgt, own, role="adata_tgt") for own in target_keys]
    above, below = _painted({"source": adata_src, "target": adata_tgt}, (aligned, targets[1]), color, layer)

    n_dims = plot_dimensions(aligned, targets[0])
    planar = transform.n_dims == 2 or (transform.n_dims > 2 and acts_within(transform, 2))
    pictures = [backdrop(adata_tgt, own) if image else None for own in target_keys]
    own_picture = backdrop(adata_src, params["source_spatial_key"]) if image and planar else None
    if isinstance(image, str) and (own_picture is None or pictures[1] is None):
        raise ValueError(f"image={image!r} needs an image on both slices, as det.pp.from_image gives. Leave it out.")
    are_images = [
        isinstance(image, str) or (is_image_slice(adata) and picture is not None and cells.scale is None)
        for adata, picture, cells in ((adata_src, own_picture, above), (adata_tgt, pictures[1], below))
    ]

    slices = []
    anatomy = None
    others: list[Axes] = []
    if ax is None and color is None and n_dims == 2 and not all(are_images):
        slices = read_pair(adata_src, adata_tgt, key, target_keys[1], _ANATOMY_CELLS)
        anatomy = SlicePatterns.from_slices(slices)
    if anatomy is None:
        scales = [cells.scale for cells in (above, below) if cells.scale is not None]
        axes = make_panels(ax, 2, n_dims, legend_inches=max((each.inches for each in scales), default=1))
    else:
        axes, others = _six_panels(extent(aligned[:, :2], targets[1][:, :2]))

    moved = _OverlaySide(above, own_picture, are_images[0], None if own_picture is None else Warp(transform, 2))
    views = [("After", moved, _OverlaySide(below, pictures[1], are_images[1]), list[str]())]
    if len(axes) == 2:
        factor, shift, notes = within_sight(
            on_axes(axes[0], source), on_axes(axes[0], targets[0]), tissue_scale(transform)
        )
        near = replace(above, points=on_axes(axes[0], source) * factor + shift if notes else source)
        warp = _placement(factor, shift) if notes else None
        fixed = _OverlaySide(replace(below, points=targets[0]), pictures[0], are_images[1])
        views.insert(0, ("Before", replace(moved, cells=near, warp=warp), fixed, notes))
    boxes = [extent(*(on_axes(axes[0], side.cells.points) for side in view[1:3])) for view in views]
    for panel, (title, first, second, notes), box in zip(axes, views, alike(boxes), strict=True):
        frame(panel, box, title)
        footnote(panel, notes + _draw_sides(panel, first, second, image == "checkerboard", size))
    sides = {"source": (above, are_images[0]), "target": (below, are_images[1])}
    _explain(axes[-1], {name: cells for name, (cells, is_image) in sides.items() if not is_image})
    if anatomy is not None:
        _draw_anatomy(others, slices, anatomy, views[-1][1:3], size)
    return returned(axes)


def _painted(adatas: dict[str, AnnData], points: Sequence[np.ndarray], color: Any, layer: Any) -> list[Cells]:
    """The source's cells and the target's, in their colours."""
    from matplotlib.colors import is_color_like

    plain = [
        Cells(points[0], SOURCE_COLOR, width=0.65, alpha=0.9),
        Cells(points[1], TARGET_COLOR, width=0.8, alpha=0.8),
    ]
    styles: list[dict[str, Any]] = [{"width": 0.55}, {"width": 1.15, "alpha": 0.35}]
    if color is None:
        return plain
    if isinstance(color, str) and not isinstance(layer, tuple | list):
        scale, values = color_scale(list(adatas.values())[::-1], color, layer)
        return [Cells(own, values=values[1 - k], scale=scale, **styles[k]) for k, own in enumerate(points)]
    names, layers = (each if isinstance(each, tuple | list) else (each, each) for each in (color, layer))
    if len(names) != 2 or len(layers) != 2 or not all(name is None or isinstance(name, str) for name in names):
        raise TypeError(
            f"color must be one obs column or gene, or a pair with one for the source and one for the target, and "
            f"layer likewise; not {color!r} and {layer!r}."
        )
    painted = []
    labelled = {}
    for k, (side, adata) in enumerate(adatas.items()):
        name = names[k]
        if name is None or (is_color_like(name) and read_annotation(adata, name, layer=layers[k]) is None):
            painted.append(replace(plain[k], color=name or plain[k].color))
            continue
        scale, (values,) = color_scale([adata], name, layers[k])
        if isinstance(scale, NumberScale):
            # Two quantities on one colour map could not be told apart.
            scale = replace(scale, title=f"{name} ({side})", cmap=_RAMPS[side])
            painted.append(replace(Cells(points[k], values=values, scale=scale, **styles[k]), alpha=0.9))
        else:
            labelled[k] = adata, name
            painted.append(Cells(points[k], values=values, scale=scale, **styles[k]))
    if len(labelled) == 2:  # a label that both have is one colour
        scale = LabelScale.from_columns(" and ".join(dict.fromkeys(names)), [labelled[1], labelled[0]])
        painted = [replace(cells, scale=scale) for cells in painted]
    return painted


def _explain(ax: Axes, sides: dict[str, Cells]) -> None:
    """The legend and the colour bars of the sides that are drawn as cells."""
    scales = list({id(cells.scale): cells.scale for cells in sides.values() if cells.scale is not None}.values())
    entries = [
        (name, {"color": cells.color} if cells.scale is None else _MARKERS[name])
        for name, cells in sides.items()
        if cells.scale is None or (len(sides) == 2 and len(scales) == 1)
    ]
    bars = [scale for scale in scales if isinstance(scale, NumberScale)]
    if len(scales) == 1:
        scales[0].explain(ax, entries)
    elif len(bars) == 2:
        for bar, bottom in zip(bars, (0.55, 0.0), strict=True):
            bar.explain(ax, span=(bottom, 0.42))
    elif bars:
        labels = next(scale for scale in scales if isinstance(scale, LabelScale))
        labels.explain(ax)
        bars[0].explain(ax, span=(0.0, 0.3))
        ax.get_legend().set_bbox_to_anchor((1.25, 1.0))  # type: ignore[union-attr]
    elif entries:
        legend(ax, entries)


def _placement(factor: float, shift: np.ndarray) -> Warp:
    from det.core.transform import Transform

    return Warp(Transform.from_matrix([[factor, 0, shift[0]], [0, factor, shift[1]], [0, 0, 1]]), 2)


def _draw_sides(ax: Axes, source: _OverlaySide, target: _OverlaySide, squares: bool, size: float | None) -> list[str]:
    """Cells on cells, cells on an image, or an image on an image."""
    if ax.name == "3d":
        return draw_cells(ax, [target.cells, source.cells], size)
    if source.is_image and target.is_image:
        assert source.picture is not None and target.picture is not None
        draw_backdrop(ax, target.picture, alpha=1)
        pixels, corners = placed(source.picture, source.warp)
        if squares:
            centres = [
                np.linspace(first, last, 2 * count + 1)[1::2]
                for (first, last), count in zip(corners.T, pixels.shape[1::-1], strict=True)
            ]
            pixels[~checkerboard(ax, np.stack(np.meshgrid(*centres), axis=-1))] = np.nan
        draw_pixels(ax, pixels, corners, alpha=1 if squares else 0.5)
        return []
    under = source if source.is_image or target.picture is None else target
    layers = [side.cells for side in (target, source) if not side.is_image]
    if under.picture is not None:
        draw_backdrop(ax, under.picture, under.warp, alpha=1 if under.is_image else 0.7)
        # Smaller dots let the image show between them.
        layers = [replace(cells, width=0.65 * cells.width if len(layers) == 2 else 0.5) for cells in layers]
    return draw_cells(ax, layers, size)


def _six_panels(box: np.ndarray) -> tuple[list[Axes], list[Axes]]:
    from matplotlib import pyplot

    width, height = np.ptp(box, axis=0)
    size = (3 * _PANEL_INCHES + 1.8, 2 * _PANEL_INCHES * np.clip(height / (width or 1), 0.8, 1.2) + 0.8)
    axes = list(pyplot.subplots(2, 3, figsize=size, layout="constrained")[1].ravel())
    return axes[:2], axes[2:]


def _draw_anatomy(
    axes: Sequence[Axes],
    slices: Sequence[DrawnSlice],
    anatomy: SlicePatterns,
    sides: Sequence[_OverlaySide],
    size: float | None,
) -> None:
    """The local agreement; the source, the target, and both in alternate squares."""
    target, source = (
        Cells(each.tissue[:, :2], own, width=1.1) for each, own in zip(slices, anatomy.colors, strict=True)
    )
    target, source = (cells.subset(slide.placed) for cells, slide in zip((target, source), anatomy.slides, strict=True))
    titles = (
        "Local agreement",
        "Anatomy of the source",
        "Anatomy of the target",
        "Both, in alternate squares",
    )
    for panel, title in zip(axes, titles, strict=True):
        frame(panel, extent(source.points, target.points), title)
        panel.set(xticks=[], yticks=[])
    agreement = anatomy.agreement(1, [0])[anatomy.slides[1].placed]
    scale = agreement_scale()
    draw_cells(axes[0], [Cells(source.points, values=agreement, scale=scale, width=1.1)], size)
    scale.explain(axes[0])
    footnote(
        axes[0], ["the slices do not overlap" if np.isnan(agreement).all() else f"mean {np.nanmean(agreement):.2f}"]
    )

    squares = dict(zip((2, 1), checkered(axes[3], target, source), strict=True))
    for place, side, cells in zip((1, 2), sides, (source, target), strict=True):
        if side.is_image and side.picture is not None:
            for panel in (axes[place], axes[3]):
                draw_backdrop(panel, side.picture, side.warp, alpha=1)
            del squares[place]
        else:
            draw_cells(axes[place], [cells], size)
    draw_cells(axes[3], list(squares.values()), size)
    footnote(axes[1], ["colours show the leading spatial patterns"])
    footnote(axes[3], ["structures should run on from square to square"])
