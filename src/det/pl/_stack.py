"""A stack in 3-D, its neighbouring sections on each other, and the scores of its pairs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from det._adata.coordinates import read_coordinates
from det._adata.results import read_bridged
from det.core.verdict.evidence import LEAST_EVIDENCE
from det.core.verdict.verdict import Verdict

from ._canvas import as_text, extent, footnote, frame, make_panels, returned
from ._cells import MAX_CELLS, Cells, checkered, draw_cells, sample
from ._colors import INK, SAFE_COLORS, SOURCE_COLOR, TARGET_COLOR, NumberScale, color_scale, legend
from ._slices import DrawnSlice, SlicePatterns, read_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ALARM = SAFE_COLORS[5]
_MOST_TICKS = 25
_FLAT = 0.25  # a stack lower than this share of its width is drawn stretched
_MOST_APART = 10  # sections that can be drawn far enough apart to see each
_MOST_PAIRS = 4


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
    """Show the sections of a stack in 3-D, neighbours on each other, and how well each pair of them matched.

    Parameters
    ----------
    adatas
        What :func:`det.tl.align_stack` aligned, or the paths of the files that it wrote, which are read one at a time.
    color
        An `obs` column, a gene, or `"z"`. By default the colours are the leading spatial patterns, which show the
        anatomy, and bridged sections stand out.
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
        By default a new figure, which also has up to four pairs of neighbours, doubtful ones first.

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
    slices, record = read_series(adatas, key, MAX_CELLS[2] // 2, library_key)
    if record is None or "z" not in record["sections"]:
        raise KeyError(
            f"uns['det'][{key!r}] is not of a stack, so its slices have no z. Run det.tl.align_stack, or draw a "
            "cohort with det.pl.samples."
        )
    by_z = color == "z" and not any("z" in each.adata.obs or "z" in each.adata.var_names for each in slices)
    anatomy = None
    painted = None
    if color is None:
        anatomy = SlicePatterns.from_slices(slices)
    elif not by_z:
        scale, values = color_scale([each.adata for each in slices], color, layer)
        painted = [Cells(each.points, values=own, scale=scale) for each, own in zip(slices, values, strict=True)]

    if ax is None:
        pairs = _pairs_to_show(slices)
        axes, panels = _all_panels(len(pairs))
        for panel, pair in zip(panels, pairs, strict=True):
            _draw_neighbours(panel, slices, pair, painted or _by_anatomy(slices, anatomy), size)
    else:
        axes = make_panels(ax, 2, 3)
    if len(axes) == 2 or axes[0].name == "3d":
        draw_sections(axes[0], slices, key, anatomy=anatomy, painted=painted, size=size)
    if len(axes) == 2 or axes[0].name != "3d":
        draw_scores(axes[-1], record["pairs"], record["sections"])
    return returned(axes)


def stack_panels(new_figure: Callable[..., Figure]) -> list[Axes]:
    """The Axes of the sections and of the scores, on a new figure."""
    figure = new_figure(figsize=(12.5, 6), layout="constrained")
    return [figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)]


def _all_panels(n_pairs: int) -> tuple[list[Axes], list[Axes]]:
    """Those of `stack_panels`, and a row of panels for neighbours below them."""
    from matplotlib import pyplot

    if not n_pairs:
        return stack_panels(pyplot.figure), []
    figure = pyplot.figure(figsize=(12.5, 9.5), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=(5, 3))
    above = rows[0].subgridspec(1, 2)
    below = rows[1].subgridspec(1, n_pairs)
    axes = [figure.add_subplot(above[0], projection="3d"), figure.add_subplot(above[1])]
    return axes, [figure.add_subplot(below[k]) for k in range(n_pairs)]


def _pairs_to_show(slices: Sequence[DrawnSlice]) -> list[tuple[int, int]]:
    """The places of a few neighbours: those with the most doubt, and then some from all over the stack."""
    verdicts = [Verdict.from_dict((each.record or {})["diagnostics"]) for each in slices]
    doubt = [2 * each.is_guess + bool(own.doubts) for each, own in zip(slices, verdicts, strict=True)]
    spread = np.linspace(0, len(slices) - 2, _MOST_PAIRS).round()
    ranked = sorted(range(len(slices) - 1), key=lambda first: (-doubt[first] - doubt[first + 1], first not in spread))
    return [(first, first + 1) for first in sorted(ranked[:_MOST_PAIRS])]


def _by_anatomy(slices: Sequence[DrawnSlice], anatomy: SlicePatterns | None) -> list[Cells] | None:
    if anatomy is None:
        return None
    return [Cells(each.points, own) for each, own in zip(slices, anatomy.colors, strict=True)]


def _draw_neighbours(
    ax: Axes, slices: Sequence[DrawnSlice], pair: tuple[int, int], painted: Sequence[Cells] | None, size: float | None
) -> None:
    first, second = (slices[place] for place in pair)
    clouds = first.points[:, :2], second.points[:, :2]
    frame(ax, extent(*clouds), f"{first.name} and {second.name}")
    ax.set(xticks=[], yticks=[])
    if painted is None:
        layers = [Cells(clouds[0], TARGET_COLOR, width=0.8, alpha=0.8), Cells(clouds[1], SOURCE_COLOR, width=0.65)]
        notes = ["in blue and in orange"]
    else:
        layers = checkered(
            ax, *(replace(painted[k], points=cloud, width=1.3) for k, cloud in zip(pair, clouds, strict=True))
        )
        notes = ["in alternate squares"]
    notes += draw_cells(ax, layers, size)
    footnote(ax, notes + [f"{each.name} is bridged" for each in (first, second) if each.is_guess])


def draw_sections(
    ax: Any,
    slices: Sequence[DrawnSlice],
    key: str,
    *,
    anatomy: SlicePatterns | None = None,
    painted: Sequence[Cells] | None = None,
    size: float | None = None,
) -> None:
    """The volume, as it is `painted`, or else by its `anatomy`, or else by z."""
    from matplotlib.colors import Normalize

    clouds = [read_coordinates(each.adata, f"{key}_3d") for each in slices]
    heights = [min(np.nanmin(cloud[:, 2]) for cloud in clouds), max(np.nanmax(cloud[:, 2]) for cloud in clouds)]
    box = np.column_stack([extent(*(cloud[:, :2] for cloud in clouds)), heights])
    notes = _frame_volume(ax, box, len(slices))

    by_z = NumberScale("z", Normalize(*heights))
    plain = _by_anatomy(slices, anatomy) or [Cells(cloud, values=cloud[:, 2], scale=by_z) for cloud in clouds]
    is_cut = len(slices) > _MOST_APART
    layers = []
    extra = []
    for each, cloud, cells in zip(slices, clouds, painted or plain, strict=True):
        # Of a solid block only the outside shows. The corner that faces the viewer is that of great x and small y.
        hidden = is_cut & (cloud[:, 0] > box[:, 0].mean()) & (cloud[:, 1] < box[:, 1].mean())
        rows = sample(np.flatnonzero(~hidden), max(MAX_CELLS[3] * len(cloud) // sum(map(len, clouds)), 1))
        bridged = read_bridged(each.adata, key)[rows]
        bridged &= painted is None
        layers += [replace(cells, points=cloud, width=1.3).subset(rows[~bridged])] * int(not bridged.all())
        if bridged.any():
            layers.append(Cells(cloud[rows[bridged]], color=_ALARM))
            extra = [("bridged", {"color": _ALARM})]
    layers.sort(key=lambda cells: np.nanmin(cells.points[:, 2], initial=np.inf))  # seen from above, the top comes last
    notes += draw_cells(ax, layers, size, mixed=False)
    n_drawn = sum(len(cells.points) for cells in layers)
    n_cells = sum(each.n_cells for each in slices)
    notes += [f"a random {n_drawn:,} of {n_cells:,} cells"] * (n_drawn < n_cells and not is_cut)
    notes += ["the front corner is cut away"] * is_cut
    if (scale := (painted or plain)[0].scale) is not None:
        scale.explain(ax, extra)
    else:
        notes.append("colours show the leading spatial patterns")
        if extra:
            legend(ax, extra)
    footnote(ax, notes)


def _frame_volume(ax: Any, box: np.ndarray, n_sections: int) -> list[str]:
    frame(ax, box, "Sections")
    sides = np.ptp(box, axis=0)
    if not 0 < sides[2] < _FLAT * sides[:2].max():
        return []
    height = sides.max() * (np.clip(0.33 * (n_sections - 1), 0.8, 2) if n_sections <= _MOST_APART else 0.8)
    ax.set_zlim(box[:, 2] + np.array([-0.05, 0.05]) * sides[2])
    ax.set_box_aspect([*np.maximum(sides[:2], 0.2 * sides.max()), height])
    ax.view_init(elev=20 if n_sections <= _MOST_APART else 30)
    ax.zaxis.get_major_locator().set_params(nbins=4)
    return [f"z is stretched {height / sides[2]:,.0f} times"]


def draw_scores(ax: Any, pairs: pd.DataFrame, sections: pd.DataFrame) -> None:
    """Each pair's score, between its two sections."""
    names = pd.Index(sections["name"].astype(str))
    middles = (names.get_indexer(pairs["source"]) + names.get_indexer(pairs["target"])) / 2
    score = "evidence" if pairs["evidence"].notna().any() else "overlap"  # explicit levels measure no evidence
    scores = pairs[score].to_numpy()
    used = pairs["used"].to_numpy(bool)
    steps = pairs["step"].to_numpy()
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
