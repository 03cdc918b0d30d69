"""A section with the borders of the atlas's regions, and its place in the volume."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from det._adata.coordinates import read_coordinates
from det._adata.results import read_record, read_transform, slices_within
from det.core.atlas.picture import borders, cut_picture
from det.core.atlas.regions import Regions
from det.core.transform import Transform
from det.core.verdict.verdict import Verdict
from det.io._brainglobe import read_atlas

from ._backdrop import backdrop, draw_backdrop
from ._canvas import draw_lines, extent, footnote, frame, make_panels, returned
from ._cells import Cells, draw_cells, sample
from ._colors import INK, SOURCE_COLOR, TARGET_COLOR, LabelScale, color_scale, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINE_PIXELS = 900
_MOST_NAMED = 20  # regions in a legend


def atlas(
    adata: AnnData,
    atlas: Any = None,
    *,
    key: str = "spatial_atlas",
    library: str | None = None,
    color: str | None = None,
    layer: str | None = None,
    region_level: int | None = None,
    size: float | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Draw the borders of the atlas's regions over a section, beside its place in the volume.

    If the plane is right, the borders follow the section's own anatomy: colour it by a marker or by clusters to see.

    Parameters
    ----------
    adata
        A section that :func:`det.tl.align_atlas` has placed.
    atlas
        That atlas, for finer borders than those that are stored with the result, or for `region_level`.
    key
        The `key_added` of the alignment.
    library
        The section to draw, if `adata` holds a series.
    color
        A column of `obs` or a gene. By default the section's image, or without one its regions.
    layer
        The layer in which to look for a gene.
    region_level
        Draw the borders at this level of the atlas's hierarchy. By default, those of the result.
    size
        The area of a dot, in square points. By default it follows the spacing of the cells.
    ax
        An Axes for each panel, or one for the section alone.

    Returns
    -------
    The panels' Axes in an array, or the one that was given.

    Examples
    --------
    >>> import det
    >>> import numpy as np
    >>> from anndata import AnnData
    >>> points = np.random.default_rng(0).uniform(0, 10, (6000, 3))
    >>> genes = np.sin(points @ np.random.default_rng(1).normal(0, 0.5, (3, 20)))
    >>> volume = AnnData(genes, obsm={"spatial": points})
    >>> volume.obs["region"] = genes[:, :3].argmax(1).astype(str)
    >>> section = volume[abs(points[:, 2] - 4) < 0.3].copy()
    >>> section.obsm["spatial"] = section.obsm["spatial"][:, :2]
    >>> det.tl.align_atlas(section, volume, label_key="region")
    >>> regions, place = det.pl.atlas(section)
    """
    record = read_record(adata, key, library=library)
    if record["params"].get("kind") != "atlas":
        raise ValueError(f"uns['det'][{key!r}] is no place in an atlas. Pass the key_added of det.tl.align_atlas.")
    spatial_key = record["params"]["source_spatial_key"]
    transform = read_transform(adata, key, library=library)
    rows = slices_within(adata, key).get(str(record["name"]), slice(None))
    points = read_coordinates(adata, spatial_key)[rows, :2]
    box = extent(points)
    cut = _cut(record, atlas, region_level, transform, box)
    image = backdrop(adata, spatial_key) if color is None else None
    shown = f"{key}_region" if color is None and image is None and f"{key}_region" in adata.obs else color
    scale, (values,) = (None, [None]) if shown is None else color_scale([adata], shown, layer)
    is_explained = scale is not None and not (
        color is None and isinstance(scale, LabelScale) and len(scale.palette) > _MOST_NAMED
    )

    axes = make_panels(ax, 2, 2, width=1.25, legend_inches=scale.inches if scale and is_explained else 0.3)
    frame(axes[0], box, _title(record["diagnostics"]))
    notes = []
    if image is not None:
        draw_backdrop(axes[0], image)
    else:
        cells = Cells(points, "0.7") if values is None else Cells(points, values=values[rows], scale=scale)
        notes = draw_cells(axes[0], [cells], size)
    lines = np.asarray(cut["origin"]) + cut["pitch"] * borders(np.asarray(cut["regions"]))
    style: dict[str, Any] = {"capstyle": "round", "rasterized": True}
    # Only colours of regions and bright images are light enough for dark lines alone.
    if image.pixels.mean() < 0.3 if image is not None else scale is not None and not isinstance(scale, LabelScale):
        draw_lines(axes[0], lines, colors="white", linewidths=1.2, **style)
    draw_lines(axes[0], lines, colors=INK, linewidths=0.45, **style)
    if scale is not None and is_explained:
        scale.explain(axes[0])
    verdict = Verdict.from_dict(record["diagnostics"])
    footnote(axes[0], notes + [f"in doubt: {', '.join(verdict.codes)}"] * bool(verdict.doubts))
    if len(axes) > 1:
        _draw_place(axes[1], record, transform, points[sample(np.arange(len(points)), 3000)])
    return returned(axes)


def _cut(record: Mapping[str, Any], atlas: Any, level: int | None, transform: Transform, box: np.ndarray) -> Any:
    atlas = None if atlas is None else read_atlas(atlas)
    if atlas is not None and not isinstance(atlas, AnnData):
        level = record["params"].get("region_level") if level is None else level
        return cut_picture(Regions.from_atlas(atlas, level), transform, box, _FINE_PIXELS)
    if level is not None:
        raise ValueError("region_level needs the atlas, with its hierarchy. Pass it: det.pl.atlas(adata, atlas).")
    return record["cut"]


def _title(diagnostics: Mapping[str, Any]) -> str:
    first, second = (round(float(tilt)) for tilt in diagnostics["tilts"])
    kind = str(diagnostics.get("orientation", "plane")).capitalize()
    depth = np.format_float_positional(diagnostics["depth"], 3, fractional=False, trim="-")
    return f"{kind} at depth {depth}, tilted {first}° and {second}°"


def _draw_place(ax: Axes, record: Mapping[str, Any], transform: Transform, points: np.ndarray) -> None:
    """The organ as in a radiograph, seen along the section."""
    view = record["view"]
    diagnostics = record["diagnostics"]
    thickness = np.asarray(view["thickness"])
    directions = np.asarray(view["directions"])
    low, high = view["origin"] + view["pitch"] * (np.array([(0, 0), thickness.shape[::-1]]) - 0.5)
    ax.imshow(
        np.sqrt(thickness),
        cmap="Greys",
        vmin=0,
        vmax=2.5 * np.sqrt(thickness.max()),
        origin="lower",
        interpolation="bilinear",
        extent=(low[0], high[0], low[1], high[1]),
    )
    frame(ax, np.array([low, high]), "Place in the atlas")
    if not view["downwards"]:
        ax.invert_yaxis()
    maps = {"section": (transform, TARGET_COLOR)}
    if "close_plane" in Verdict.from_dict(diagnostics).codes:
        maps = {"runner-up": (Transform.from_dict(diagnostics["runner_up"]), SOURCE_COLOR)} | maps
        legend(ax, [(name, {"color": color}) for name, (_, color) in maps.items()])
    for move, color in maps.values():
        x, y = (move(points) @ directions).T
        ax.scatter(x, y, s=3, color=color, linewidths=0, rasterized=True)
    for direction, axis in zip(directions.T, (ax.xaxis, ax.yaxis), strict=True):
        if direction.max() == 1:
            axis.set_label_text(f"axis {direction.argmax()}", size="small")
