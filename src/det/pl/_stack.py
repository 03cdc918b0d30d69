"""A stack in 3-D, and the scores of its pairs."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.aligned import report_frames, stack_frame
from det._adata.coordinates import read_coordinates
from det._adata.stack import list_sections
from det._adata.stack_results import read_stack_record
from det.core.auto.evidence import LEAST_EVIDENCE

from ._canvas import as_text, extent, footnote, frame, make_panels, returned
from ._cells import MAX_CELLS, Cells, draw_cells, sample
from ._colors import INK, SAFE_COLORS, NumberScale, color_scale, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ALARM = SAFE_COLORS[5]
_MOST_TICKS = 25
_FLAT = 0.25  # a stack lower than this share of its width is drawn stretched


def stack(
    adatas: Any,
    *,
    color: str | None = None,
    layer: str | None = None,
    key: str = "spatial_aligned",
    library_key: str | None = None,
    size: float | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Show the sections of a stack in 3-D, and how well each pair of them matched.

    Parameters
    ----------
    adatas
        What :func:`det.tl.align_stack` aligned, or the paths of the files that it wrote, which are read one at a time.
    color
        An `obs` column or a gene. By default cells are coloured by their z, and bridged sections stand out.
    layer
        The layer from which to read a gene.
    key
        The `key_added` of the alignment.
    library_key
        Accepted as in :func:`det.tl.align_stack`; one AnnData is drawn whole with or without it.
    size
        The area of a dot, in square points.
    ax
        Two Axes, the first with `projection="3d"`; or one, for the sections if it is 3-D and else for the scores.

    Returns
    -------
    The Axes of the sections and of the scores, or the one that was passed. Nothing is written.

    Examples
    --------
    >>> import det
    >>> sections = [det.datasets.synthetic(n_cells=500, rng=k)[0] for k in range(3)]
    >>> det.tl.align_stack(sections, z_spacing=10)
    >>> volume, scores = det.pl.stack(sections)
    """
    parts, record, n_cells = _read(adatas, library_key, key, color)
    scale, values = (None, []) if color is None else color_scale(parts, color, layer)
    axes = stack_panels() if ax is None else make_panels(ax, 2, 3)
    if len(axes) == 2 or axes[0].name == "3d":
        _draw_sections(axes[0], parts, key, scale, values, size, n_cells)
    if len(axes) == 2 or axes[0].name != "3d":
        _draw_scores(axes[-1], record["pairs"], record["sections"])
    return returned(axes)


def _read(adatas: Any, library_key: str | None, key: str, color: str | None) -> tuple[list[AnnData], Any, int]:
    """The objects, files cut down to the cells that are drawn; the stack's record; and the number of all cells."""
    sections = [] if isinstance(adatas, AnnData) else list_sections(adatas, library_key)
    sources = list({id(section.source): section for section in sections}.values())
    parts: list[AnnData] = []
    record, n_cells = None, 0
    for adata in (section.open() for section in sources) if sources else [adatas]:
        if not isinstance(adata, AnnData) or (record := read_stack_record(adata, key)) is None:
            raise KeyError(f"There is no stack in uns['det'][{key!r}]. Run det.tl.align_stack, or pass its key_added.")
        n_cells += adata.n_obs
        if sources and adata is not sources[len(parts)].source:
            genes = slice(None) if color is not None and color not in adata.obs.columns else slice(0)
            adata = adata[sample(np.arange(adata.n_obs), MAX_CELLS[3] // len(sources)), genes].copy()
        parts.append(adata)
    report_frames({section.role: stack_frame(own, key) for section, own in zip(sources, parts, strict=False)}, key)
    return parts, record, n_cells


def stack_panels(new_figure: Callable[..., Figure] | None = None) -> list[Axes]:
    """The Axes of the sections and of the scores, on a new figure: by default one of pyplot's."""
    if new_figure is None:
        from matplotlib import pyplot

        new_figure = pyplot.figure
    figure = new_figure(figsize=(12.5, 5), layout="constrained")
    return [figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)]


def _draw_sections(
    ax: Any, parts: list[AnnData], key: str, scale: Any, values: list[Any], size: float | None, n_cells: int
) -> None:
    from matplotlib.colors import Normalize

    clouds = [read_coordinates(adata, f"{key}_3d") for adata in parts]
    box = extent(*(cloud[:, :2] for cloud in clouds))
    heights = np.array(
        [min(np.nanmin(cloud[:, 2]) for cloud in clouds), max(np.nanmax(cloud[:, 2]) for cloud in clouds)]
    )
    box, notes = np.column_stack([box, heights]), []
    frame(ax, box, "Sections")
    sides = np.ptp(box, axis=0)
    if ax.name == "3d" and 0 < sides[2] < _FLAT * sides[:2].max():
        ax.set_zlim(heights + np.array([-0.05, 0.05]) * sides[2])
        ax.set_box_aspect([*np.maximum(sides[:2], 0.2 * sides.max()), 0.8 * sides.max()])
        ax.zaxis.get_major_locator().set_params(nbins=4)
        notes.append(f"z is stretched {0.8 * sides.max() / sides[2]:,.0f} times")

    extra, layers = [], []
    if scale is None:
        scale = NumberScale("z", Normalize(*heights))
        for adata, cloud in zip(parts, clouds, strict=True):
            bridged = np.asarray(adata.obs.get(f"{key}_bridged", np.zeros(len(cloud))), dtype=bool)
            layers += [Cells(cloud[~bridged], values=cloud[~bridged, 2], scale=scale)] * int(not bridged.all())
            if bridged.any():
                layers.append(Cells(cloud[bridged], color=_ALARM))
                extra = [("bridged", {"color": _ALARM})]
    else:
        layers = [Cells(cloud, values=own, scale=scale) for cloud, own in zip(clouds, values, strict=True)]
    layers.sort(key=lambda cells: np.nanmin(cells.points[:, 2], initial=np.inf))  # seen from above, the top comes last
    notes += draw_cells(ax, layers, size)
    if (n_read := sum(map(len, clouds))) < n_cells:
        notes.append(f"a random {n_read:,} of {n_cells:,} cells")
    scale.explain(ax, extra)
    footnote(ax, notes)


def _draw_scores(ax: Any, pairs: pd.DataFrame, sections: pd.DataFrame) -> None:
    names = pd.Index(sections["name"].astype(str))
    middles = (names.get_indexer(pairs["source"]) + names.get_indexer(pairs["target"])) / 2
    score = "evidence" if pairs["evidence"].notna().any() else "overlap"  # explicit levels measure no evidence
    scores, used, steps = pairs[score].to_numpy(), pairs["used"].to_numpy(bool), pairs["step"].to_numpy()
    entries: list[tuple[str, dict[str, Any]]] = []
    for name, rows, style in (
        ("neighbours", used & (steps == 1), {"color": SAFE_COLORS[0], "marker": "o"}),
        ("further apart", used & (steps > 1), {"color": SAFE_COLORS[4], "marker": "D"}),
        ("not used", ~used, {"color": _ALARM, "marker": "X"}),
    ):
        if rows.any():
            ax.scatter(middles[rows], scores[rows], s=np.clip(900 / len(names), 12, 45), linewidths=0, **style)
            entries.append((name, style))
    if score == "evidence":
        ax.axhline(LEAST_EVIDENCE, color=INK, linewidth=0.8, linestyle=":")
        entries.append(("chance", {"color": INK, "marker": "", "linestyle": ":"}))
    bridged = np.flatnonzero(sections["bridged"])
    for place in bridged:
        ax.axvspan(place - 0.25, place + 0.25, color=_ALARM, alpha=0.15, linewidth=0)
    entries += [("bridged", {"color": _ALARM, "alpha": 0.3, "marker": "s"})] * bool(len(bridged))
    ticks = np.arange(0, len(names), -(-len(names) // _MOST_TICKS))
    ax.set_xticks(ticks, names[ticks], rotation=90 * (names.str.len().max() > 3), fontsize="small", parse_math=False)
    ax.set(xlim=(-0.5, len(names) - 0.5), xlabel="section")
    ax.set_ylabel("evidence (s.d. above chance)" if score == "evidence" else "overlap")
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    ax.spines[["top", "right"]].set_visible(False)
    as_text(ax.set_title("Pairs", fontsize="medium"))
    legend(ax, entries)
