"""How the fit went, iteration by iteration."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from det._adata.results import read_record

from ._canvas import make_panels
from ._colors import SAFE_COLORS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    adata_src: AnnData,
    adata_tgt: AnnData | None = None,
    *,
    key: str = "spatial_aligned",
    library: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw σ, the spread of a match, after each iteration of each level.

    A level that has settled ends flat. That says that the fit stopped moving, not that it is right.

    Parameters
    ----------
    adata_src
        The slice that was moved.
    adata_tgt
        Not needed; it is accepted so that all plots can be called alike.
    key
        The `key_added` of the alignment.
    library
        The section, if `adata_src` holds a stack.
    ax
        The Axes to draw on.

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> ax = det.pl.convergence(src)
    """
    from matplotlib.ticker import LogFormatter, MaxNLocator

    diagnostics = read_record(adata_src, key, library=library)["diagnostics"]
    histories = diagnostics.get("sigma_history") or {}
    if not histories:
        raise ValueError(
            f"No iterations are recorded for {key!r}: a stack keeps only its pairs' scores, which det.pl.stack shows. "
            "To see how one pair converges, align it with det.tl.align."
        )
    (panel,) = make_panels(ax, 1, 2, width=1.3, legend_inches=0)
    done = 0
    # A file gives the levels back in the order of their names, where "10" comes before "2".
    for number, (name, color) in enumerate(zip(sorted(histories, key=int), cycle(SAFE_COLORS)), start=1):
        sigmas = np.asarray(histories[name], dtype=float)
        iterations = done + 1 + np.arange(len(sigmas))
        panel.plot(iterations, sigmas, color=color, marker="o", markersize=4, markevery=[-1], label=f"level {number}")
        done += len(sigmas)
    panel.set(yscale="log", xlabel="iteration", ylabel="σ (the target's spread is 1)")
    panel.set_title("Converged" if diagnostics.get("converged") else "Stopped at max_iter", fontsize="medium")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.yaxis.set_major_formatter("{x:g}")
    labelled = LogFormatter(minor_thresholds=(2, 0.6))
    labelled.set_axis(panel.yaxis)
    labelled.set_locs()
    panel.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if labelled(value) else "")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False, fontsize="small")
    return panel
