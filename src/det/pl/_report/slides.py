"""Put slices on a page, with the colours and the maps that its reader can choose."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from det._adata.annotations import read_annotation, transferred_keys
from det._adata.coordinates import read_coordinates
from det._adata.genes import NoSharedExpression
from det._adata.image_slice import is_image_slice
from det._adata.params import stored_pair
from det._adata.results import read_transform
from det.core.transform import Transform
from det.core.warp.grid import Warp, acts_within, tissue_scale
from det.pl._anatomy import agreement_scale
from det.pl._backdrop import backdrop, placed
from det.pl._colors import LabelScale, NumberScale, color_scale
from det.pl._deformation import TissueGrid, growth_scale
from det.pl._slices import DrawnSlice, SlicePatterns, within_sight

from .packing import pack_cells, pack_lines, pack_picture, pack_rgb, pack_scale, pack_values
from .page import Page, Request, Slide

_LABEL_OPTIONS = ("label_key", "guide_key")
_MOST_COLUMNS = 3
_MARKER_CELLS = 5000

_MAPS = {
    "agreement": (
        "Local agreement",
        "Blue: both slides show the same kind of tissue here. Red: they are no more alike than two random places, "
        "because the tissue is misplaced or really differs. Grey: only one has tissue.",
    ),
    "region_confidence": (
        "Confidence in the region",
        "How sure the name of each cell's region is. It falls near borders, and with any doubt of the plane.",
    ),
    "growth": (
        "Deformation",
        "Red tissue was stretched and blue tissue squeezed, by this ratio of areas. A right result bends gently.",
    ),
    "overlap": (
        "Overlap",
        "1 where the other slide has tissue too. Elsewhere, the cells only follow their neighbours.",
    ),
    "uncertainty": (
        "Uncertainty",
        "The distance within which a cell's true place lies with 90% probability, in the target's units.",
    ),
}


def still_slide(name: str, each: DrawnSlice, key: str, pixels_across: int | None) -> Slide:
    """A slice that has not moved, on its image if it has one and `pixels_across` is not `None`."""
    picture = backdrop(each.adata, key, pixels_across) if pixels_across else None
    aligned = pack_cells(each.points) | ({} if picture is None else {"picture": pack_picture(*placed(picture))})
    return Slide(name, aligned, is_image=is_image_slice(each.adata) and picture is not None)


def moved_slide(name: str, each: DrawnSlice, key: str, beside: np.ndarray, pixels_across: int | None) -> Slide:
    """A slice as it was given, within sight of the points `beside`, and as it was aligned.

    Its image is left out if `pixels_across` is `None`.
    """
    given = given_points(each)
    transform = transform_of(each, key)
    slide = Slide(name, pack_cells(each.points), pack_cells(given))
    slide.placement = within_sight(given[:, :2], beside[:, :2], tissue_scale(transform))[:2]
    if transform.n_dims > 2 and not acts_within(transform, 2):
        return slide
    warp = Warp(transform, 2)
    slide.aligned["lines"] = pack_lines(TissueGrid.over(given[:, :2], each.points).warped_lines(warp))
    assert each.record is not None and slide.given is not None
    if pixels_across and (picture := backdrop(each.adata, each.record["params"]["source_spatial_key"], pixels_across)):
        slide.given["picture"], slide.is_image = pack_picture(*placed(picture)), is_image_slice(each.adata)
        if slide.is_image:
            slide.aligned["picture"] = pack_picture(*placed(picture, warp))
    return slide


def given_points(each: DrawnSlice) -> np.ndarray:
    """Where a moved slice's cells lay before."""
    assert each.record is not None
    return read_coordinates(each.adata, each.record["params"]["source_spatial_key"], role=each.name)


def transform_of(each: DrawnSlice, key: str) -> Transform:
    """The map of a moved slice."""
    assert each.record is not None
    return read_transform(each.adata, key, library=each.record.get("name"))


def add_colors(
    page: Page,
    slices: Sequence[DrawnSlice],
    anatomy: SlicePatterns | None,
    request: Request,
    columns: Sequence[str] = (),
) -> None:
    """The choices under "Colour by". `slices` are in the order of the page's slides, and `columns` always offered."""
    of_cells = [place for place, slide in enumerate(page.slides) if not slide.is_image]
    if anatomy is not None and of_cells:
        note = "Colours show the leading spatial patterns, so that one kind of tissue has one colour."
        page.scales["anatomy"] = {"title": "Anatomy", "note": note}
        page.choices.append("anatomy")
        for place in of_cells:
            page.slides[place].values["anatomy"] = pack_rgb(anatomy.colors[place])
    page.scales["side"] = {"title": "Slide", "note": "Each slide has one colour, which shows whether outlines agree."}
    page.choices += ["side"] * (bool(page.steps[0].targets) or not page.choices)

    names = request.colors
    if names is None:
        names = _label_columns([slices[place] for place in of_cells], request.key)
        # Slides with separate features each bring their own.
        if anatomy is not None:
            for place in of_cells[: 2 if anatomy.separate else 1]:
                names += _markers(slices[place], anatomy.colors[place])
    for name in dict.fromkeys([*columns, *names]):
        _add_color(page, slices, name, request.layer)


def _add_color(page: Page, slices: Sequence[DrawnSlice], name: str, layer: str | None) -> None:
    aligned_layers = {each.reading["layer"] for each in slices if name in each.adata.var_names}
    layer = aligned_layers.pop() if layer is None and len(aligned_layers) == 1 else layer
    scale, values = color_scale([each.adata for each in slices], name, layer)
    note = "Click a label to see it alone. " * isinstance(scale, LabelScale) + "Grey cells have no value."
    page.choices.append(f"color-{len(page.choices)}")
    _add_scale(page, page.choices[-1], name, note, scale, values)


def _add_scale(page: Page, name: str, title: str, note: str, scale: Any, values: Sequence[Any]) -> None:
    page.scales[name] = {"title": title, "note": note, **pack_scale(scale)}
    for slide, own in zip(page.slides, values, strict=True):
        if own is not None and not pd.isna(own).all():
            slide.values[name] = pack_values(scale, own)


def _label_columns(slices: Sequence[DrawnSlice], key: str) -> list[str]:
    """The labels that the alignment was told of, and the pieces. A column that nobody named may be private."""
    told = [stored_pair((each.record or {}).get("params", {}).get(name)) for each in slices for name in _LABEL_OPTIONS]
    names = [name for entry in told for name in (entry if isinstance(entry, tuple) else [entry])]
    names += [f"{name}_transferred" for each in slices for name in transferred_keys(each.adata)]
    present = [name for name in dict.fromkeys(names) if any(name in each.adata.obs for each in slices)]
    has_pieces = any(f"{key}_piece" in each.adata.obs for each in slices)
    return [name for name in present if isinstance(name, str)][:_MOST_COLUMNS] + [f"{key}_piece"] * has_pieces


def _markers(each: DrawnSlice, colors: np.ndarray) -> list[str]:
    """For each end of each of the three patterns, the gene that follows it most closely."""
    with suppress(NoSharedExpression):
        rows = np.unique(np.linspace(0, each.adata.n_obs - 1, _MARKER_CELLS).astype(int))
        values = each.expression().matrix.take(rows).astype(np.float64)
        deviations = np.sqrt(np.maximum(values.power(2).mean(axis=0) - values.mean(axis=0) ** 2, 0))
        follows = (values.T @ (colors[rows] - colors[rows].mean(axis=0))) / np.where(deviations, deviations, np.inf)[
            :, None
        ]
        names = each.adata.var_names[np.c_[follows.argmax(axis=0), follows.argmin(axis=0)].ravel()]
        return [name for name in names if (each.adata.var_names == name).sum() == 1]
    return []


def add_maps(page: Page, slices: Sequence[DrawnSlice], key: str, **found: Sequence[np.ndarray | None]) -> None:
    """The maps of where to trust the result: those `found`, with a row for each slide, and those in `obs`."""
    from matplotlib.colors import Normalize

    for name, (title, note) in _MAPS.items():
        column = f"{key}_{'area_ratio' if name == 'growth' else name}"
        values = found.get(name) or [
            read_annotation(each.adata, column) if each.record and column in each.adata.obs else None for each in slices
        ]
        known = np.concatenate([[], *(own[np.isfinite(own)] for own in values if own is not None)])
        if not len(known):
            continue
        if name == "growth":
            # Each slide may be in a unit of its own.
            values = [None if own is None else own / np.nanmedian(own) for own in values]
            scale = growth_scale(np.concatenate([own for own in values if own is not None]))[0]
        elif name == "uncertainty":
            scale = replace(NumberScale.from_columns(title, [known, np.zeros(1)]), cmap="magma_r")
        else:
            scale = agreement_scale() if name == "agreement" else NumberScale(title, Normalize(0, 1), "cividis_r")
        _add_scale(page, name, title, note, scale, values)
        page.maps.append(name)


def note_sampling(page: Page, slices: Sequence[DrawnSlice]) -> None:
    """Say so if not all cells are drawn."""
    n_drawn = sum(each.adata.n_obs for each in slices)
    n_cells = sum(each.n_cells for each in slices)
    if n_drawn < n_cells:
        page.notes.append(f"A random {n_drawn:,} of the {n_cells:,} cells are drawn.")
