"""Two groups' means, and the fold change between them, at each place."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from anndata import AnnData

from det._adata.coordinates import require_anndata
from det._adata.slots import read_records
from det.core.runtime.checks import check_number

from ._canvas import as_text, draw_lines, footnote, frame, make_panels
from ._colors import INK, MISSING_COLOR, NumberScale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import BarContainer

_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
_UNITS = {"genes": "per cell", "composition": "share of cells", "size": "area, over the template's"}
_PANEL_INCHES = 3.8


def comparison(result: AnnData, genes: str | Sequence[str], *, alpha: float = 0.05, ax: Any = None) -> np.ndarray:
    """Show each group's mean and the fold change at each place, with the significant places outlined.

    Places that too few replicates cover are grey, and those that some lack show their number. Places that are named
    regions are drawn as bars.

    Parameters
    ----------
    result
        Of :func:`det.tl.compare`.
    genes
        One of its `var_names`, which may also be cell types or sizes; or several, each in a row.
    alpha
        A place is outlined if its `layers["q_value"]` is under this.
    ax
        Three Axes for each gene.

    Returns
    -------
    The Axes of the first group, the second and the fold change; for a list of genes, a row of them for each.

    Examples
    --------
    >>> import det
    >>> animals = {f"mouse{k}": det.datasets.synthetic(n_cells=500, rng=k)[0] for k in range(4)}
    >>> for k, animal in enumerate(animals.values()):
    ...     animal.obs["condition"] = "treated" if k < 2 else "control"
    >>> det.tl.align_samples(animals)
    >>> result = det.tl.compare(det.tl.by_place(animals), groupby="condition")
    >>> treated, control, change = det.pl.comparison(result, "gene_0")
    """
    require_anndata(result, "result")
    if not isinstance(record := read_records(result).get("compare"), Mapping):
        raise ValueError("result has no uns['det']['compare']. Pass what det.tl.compare returned.")
    check_number("alpha", alpha, above=0, at_most=1)
    names = [genes] if isinstance(genes, str) else list(genes)
    if not names:
        raise ValueError("genes is empty. If none is significant, pass result.var['p_value'].nsmallest(3).index.")
    for name in names:
        if name not in result.var_names:
            similar = get_close_matches(str(name), result.var_names) or list(result.var_names[:3])
            raise KeyError(f"The result has no {name!r} in var_names. Pass one of those, such as {similar}.")
    axes = _grid(result, record, len(names)) if ax is None else make_panels(ax, 3 * len(names), 2)
    if len(axes) < 3:
        raise ValueError("ax holds one Axes. Pass three for each gene: for both groups and for the fold change.")
    rows = np.array(axes, dtype=object).reshape(-1, 3)
    for row, name in zip(rows, names, strict=True):
        _draw_gene(list(row), result[:, name], record, alpha)
    return rows[0] if isinstance(genes, str) else rows


def _grid(result: AnnData, record: Mapping[str, Any], n_rows: int) -> list[Axes]:
    from matplotlib import pyplot

    if record.get("size") is None:
        height = 1.2 + 0.22 * result.n_obs
        layout = "constrained"
    else:
        sides = np.ptp(result.obsm["spatial"], axis=0) + record["size"]
        height = 0.9 + _PANEL_INCHES * np.clip(sides[1] / sides[0], 0.4, 1.3)
        layout = "compressed"
    size = 3 * _PANEL_INCHES + 2, n_rows * height
    return list(np.ravel(pyplot.subplots(n_rows, 3, figsize=size, layout=layout)[1]))


def _draw_gene(axes: Sequence[Axes], gene: AnnData, record: Mapping[str, Any], alpha: float) -> None:
    from matplotlib.colors import Normalize

    first, second, change, q_values = (
        np.asarray(gene.layers[name], float).ravel()
        for name in ("mean_first", "mean_second", "log2_fold_change", "q_value")
    )
    name = gene.var_names[0]
    q_value = gene.var["q_value"].iloc[0]
    is_significant = q_values < alpha
    of_means = NumberScale.from_columns(_UNITS[record["values"]], [first, second])
    largest = np.abs(change[np.isfinite(change)]).max(initial=0.25 if record["values"] == "size" else 1)
    of_change = NumberScale("log2 fold change", Normalize(-largest, largest), "RdBu_r")
    counts = [np.where(np.isfinite(change), gene.obs[column], 0) for column in ("n_first", "n_second")]
    titles = [f"{name}: {group} (n = {_range(n)})" for group, n in zip(record["groups"], counts, strict=True)]
    titles.append(" / ".join(record["groups"]) + (f", q = {q_value:.2g}" if np.isfinite(q_value) else ""))
    panels = zip(axes, (first, second, change), (of_means, of_means, of_change), titles, strict=True)
    for ax, values, scale, title in panels:
        outlined = is_significant & (scale is of_change)
        if record.get("size") is None:
            _draw_bars(ax, list(gene.obs_names), values, scale, outlined, title, labelled=ax is axes[0])
        else:
            _draw_squares(ax, np.asarray(gene.obsm["spatial"]), float(record["size"]), values, scale, outlined, title)
            if ax is not axes[0]:
                scale.explain(ax)
    for ax, n in zip(axes, counts, strict=False):
        if record.get("size") is None:
            _count_bars(ax, n)
        else:
            _count_squares(ax, np.asarray(gene.obsm["spatial"]), float(record["size"]), n, _unit_of(record))
    if record.get("size") is None:
        axes[1].sharex(axes[0])
        axes[0].set_xlim(0, 1.2 * np.nanmax([*first, *second, 1e-9]))
    if min(record["n_samples"]) < 2:
        note = "a group has one replicate: no test"
    else:
        note = f"outlined: q < {alpha:g}" if is_significant.any() else f"no place has q < {alpha:g}"
    if record.get("size") is None:
        axes[2].set_xlabel(f"{of_change.title} ({note})")
    else:
        footnote(axes[2], [note])


def _range(counts: np.ndarray) -> str:
    least, most = counts[counts > 0].min(initial=counts.max()), counts.max()
    return f"{most}" if least == most else f"{least} to {most}"


def _unit_of(record: Mapping[str, Any]) -> str:
    key = record.get("replicate_key", "sample")
    return "samples" if key == "sample" else f"by {key}"


def _count_bars(ax: Axes, counts: np.ndarray) -> None:
    labels = [f"n = {count}" if count else "" for count in counts]
    ax.bar_label(cast("BarContainer", ax.containers[0]), labels, padding=2, size="x-small", color="0.45")


def _count_squares(ax: Axes, centres: np.ndarray, side: float, counts: np.ndarray, unit: str) -> None:
    """The numbers are shapes on the map, so that they fit their squares at any size."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path
    from matplotlib.patheffects import withStroke
    from matplotlib.textpath import TextPath

    usual = np.bincount(counts[counts > 0], minlength=1).argmax()
    marks = []
    for count in np.setdiff1d(counts, [0, usual]):
        text = TextPath((0, 0), str(count), size=0.7)
        outline = (text.vertices - text.get_extents().get_points().mean(0)) * [side, -side]
        marks += [Path(outline + centre, text.codes) for centre in centres[counts == count]]
    halo = [withStroke(linewidth=1, foreground="white")]
    ax.add_collection(PathCollection(marks, facecolors=INK, linewidths=0, path_effects=halo), autolim=False)
    footnote(ax, [f"n = {usual} {unit}" + ", or as marked" * bool(marks)])


def _draw_squares(
    ax: Axes, centres: np.ndarray, side: float, values: np.ndarray, scale: NumberScale, outlined: np.ndarray, title: str
) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    squares = centres[:, None] + side / 2 * _CORNERS
    frame(ax, np.array([squares.min((0, 1)), squares.max((0, 1))]), title)
    cmap = colormaps[scale.cmap].with_extremes(bad=MISSING_COLOR)
    ax.add_collection(PolyCollection(list(squares), array=values, cmap=cmap, norm=scale.norm, edgecolors="face"))
    # The outline is made of the edges that only one significant square has.
    edges = np.stack([squares[outlined], np.roll(squares[outlined], 1, axis=1)], axis=2).reshape(-1, 2, 2)
    middles = np.rint(edges.sum(1) / side).astype(np.int64)
    _, rows, counts = np.unique(middles, axis=0, return_index=True, return_counts=True)
    draw_lines(ax, list(edges[rows[counts == 1]]), colors=INK, linewidths=1.8, capstyle="projecting")


def _draw_bars(
    ax: Axes, names: list[str], values: np.ndarray, scale: NumberScale, outlined: np.ndarray, title: str, labelled: bool
) -> None:
    from matplotlib import colormaps

    colors = colormaps[scale.cmap](0.1 + 0.8 * scale.norm(np.nan_to_num(values)))
    ax.barh(range(len(names)), np.nan_to_num(values), color=colors, edgecolor=INK, linewidth=1.8 * outlined)
    for place in np.flatnonzero(np.isnan(values)).tolist():
        ax.text(0, place, " too few replicates", va="center", size="x-small", color="0.45")
    ax.axvline(0, color=INK, linewidth=0.6)
    ax.set_yticks(range(len(names)), names if labelled else [""] * len(names), parse_math=False, fontsize="small")
    ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=scale.title)
    ax.spines[["top", "right"]].set_visible(False)
    as_text(ax.set_title(title, fontsize="medium"))
