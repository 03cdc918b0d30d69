"""Labels as they were given and as they were transferred."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from det._adata.annotations import read_annotation, read_labels, transferred_keys
from det._adata.coordinates import read_coordinates

from ._canvas import extent, footnote, frame, make_panels, on_axes, plot_dimensions, returned
from ._cells import Cells, draw_cells
from ._colors import LabelScale, NumberScale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def labels(
    adata_src: AnnData,
    adata_tgt: AnnData | None = None,
    label_key: str | None = None,
    *,
    key: str = "spatial_aligned",
    size: float | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Draw the given labels, the transferred ones and their confidence, side by side in the aligned frame.

    The transfer that is shown is the one to the first slice if it received labels, else the one to the second.
    Swap the two to see the other direction.

    Parameters
    ----------
    adata_src, adata_tgt
        The aligned slices. With only one, its own labels stand in the first panel, if it has any.
    label_key
        The column of `obs` that was transferred. It may be left out if there was only one.
    key
        The `key_added` of the alignment.
    size
        The area of a dot, in square points. By default it follows the spacing of the cells.
    ax
        An Axes for each panel, or one for the transferred labels alone.

    Returns
    -------
    The panels' Axes in an array, or the one that was given.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt, label_key="label")
    >>> given, transferred, confidence = det.pl.labels(src, tgt, "label")
    """
    from matplotlib.colors import Normalize

    slices = [(adata_src, read_coordinates(adata_src, key, role="adata_src"))]
    if adata_tgt is not None:
        slices.append((adata_tgt, read_coordinates(adata_tgt, key, role="adata_tgt")))
    label_key = _choose_labels([adata for adata, _ in slices], label_key)
    if label_key not in transferred_keys(adata_src):
        slices.reverse()
    (query, points) = slices[0]
    (reference, reference_points) = slices[-1]
    if read_labels(reference, label_key) is None:
        reference, reference_points = slices[0]

    column = f"{label_key}_transferred"
    scale = LabelScale.from_columns(label_key, [(reference, label_key), (query, column)], missing="no label")
    confidence = NumberScale("confidence", Normalize(0, 1))
    panels: dict[str, tuple[np.ndarray, Any, LabelScale | NumberScale]] = {
        "Given" if reference is not query else "Own labels": (
            reference_points,
            read_labels(reference, label_key),
            scale,
        ),
        "Transferred": (points, read_labels(query, column), scale),
        "Confidence": (points, read_annotation(query, f"{column}_confidence"), confidence),
    }
    titles = [title for title, (_, values, _) in panels.items() if values is not None]
    axes = make_panels(
        ax, len(titles), plot_dimensions(points, reference_points), legend_inches=scale.inches + confidence.inches
    )
    if len(axes) == 1:
        titles = ["Transferred"]
    for panel, title in zip(axes, titles, strict=True):
        cloud, values, panel_scale = panels[title]
        frame(panel, extent(on_axes(panel, points), on_axes(panel, reference_points)), title)
        footnote(panel, draw_cells(panel, [Cells(cloud, values=values, scale=panel_scale)], size))
        if title in ("Transferred", "Confidence"):
            panel_scale.explain(panel)
    return returned(axes)


def _choose_labels(adatas: list[AnnData], label_key: str | None) -> str:
    received = list(dict.fromkeys(name for adata in adatas for name in transferred_keys(adata)))
    if label_key is None and len(received) > 1:
        raise ValueError(f"The labels {received} were all transferred. Pass the one to draw as label_key.")
    if label_key is None and received:
        return received[0]
    if label_key not in received:
        name = "" if label_key is None else f" {label_key!r}"
        others = f", or pass one of {received}" if received else ""
        raise KeyError(f"No labels{name} were transferred to these slices. Run det.tl.transfer_labels first{others}.")
    return label_key
