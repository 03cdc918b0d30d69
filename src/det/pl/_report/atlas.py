"""The report of one section in an atlas, or of a series of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from det._adata.image_slice import is_image_slice
from det.core.atlas.picture import borders
from det.pl._atlas import atlas
from det.pl._slices import DrawnSlice, SlicePatterns, read_series

from .packing import pack_figure, pack_lines
from .page import Illustration, Page, PageStep, Request
from .series import judgement_of
from .slides import add_colors, add_maps, given_points, note_sampling, still_slide, transform_of
from .wording import Call, Judgement, explained

_MOST_CELLS = 100_000
_PIXELS_IN_ALL = 4e6
_MOST_REGIONS = 200
_MOST_SHARP_FIGURES = 8
_OF_THE_PLANE = ("orientation", "hemisphere", "depth", "tilts", "evidence", "margin", "scale", "mirrored")


def atlas_page(adatas: Any, request: Request) -> Page:
    """Of what `tl.align_atlas` wrote. Each section is shown as it lies on its slide, under the regions' borders."""
    from det.tl._align_atlas import align_atlas

    key = request.key
    slices = [replace(each, points=given_points(each)[:, :2]) for each in read_series(adatas, key, _MOST_CELLS)[0]]
    records = [each.record or {} for each in slices]
    is_series = len(slices) > 1
    n_cells = sum(each.n_cells for each in slices)
    judgements = [judgement_of(each, "Section") for each in slices]
    page = Page(
        "Placement in an atlas",
        f"{len(slices):,} section{'s' * is_series}, with {n_cells:,} cells or spots.",
        Judgement.from_members(judgements, [each.name for each in slices], "section")
        if is_series
        else Judgement.from_diagnostics(records[0]["diagnostics"]),
        Call.from_record(align_atlas, ["sections" if is_series else "section", "atlas"], records[0], key),
        "If the plane is right, the borders of the atlas's regions follow the section's own anatomy, and known markers "
        "lie within their regions.",
        heading="The atlas on the section",
        mode="overlay",
        unit="section" if is_series else None,
    )
    pixels_across = int(np.sqrt(_PIXELS_IN_ALL / len(slices)))
    for place, (each, record) in enumerate(zip(slices, records, strict=True)):
        across = pixels_across if is_image_slice(each.adata) else None
        page.slides.append(still_slide(each.name, each, record["params"]["source_spatial_key"], across))
        cut = record["cut"]
        lines = np.asarray(cut["origin"]) + cut["pitch"] * borders(np.asarray(cut["regions"]))
        page.slides[-1].aligned["borders"] = pack_lines(lines)
        name = f"section {each.name}" if is_series else "the section"
        page.steps.append(PageStep(place, [], {"source": name, "target": "the atlas"}, judgements[place]))
        page.figures.append(_figure(each, key, place, len(slices)))
    note_sampling(page, slices)

    region = f"{key}_region"
    has_regions = all(region in each.adata.obs for each in slices)
    add_colors(page, slices, SlicePatterns.from_each(slices), request, [region] * has_regions)
    growth = [transform_of(each, key).area_ratio(each.points) for each in slices]
    add_maps(page, slices, key, growth=growth)
    planes = [{name: record["diagnostics"].get(name) for name in _OF_THE_PLANE} for record in records]
    if is_series:
        table = pd.DataFrame(planes).dropna(axis="columns", how="all")
        page.tables["The planes"] = table.assign(section=[each.name for each in slices])[["section", *table.columns]]
    else:
        page.tables["The plane"] = explained(planes[0])
    if has_regions:
        page.tables["The largest regions"] = _regions(slices, region)
    return page


def _figure(each: DrawnSlice, key: str, step: int, n_steps: int) -> Illustration:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.4), layout="compressed")  # not pyplot's, which may look for a display
    atlas(each.adata, key=key, library=each.name, ax=figure.subplots(1, 2))
    note = "The section in the colours of its regions, and the whole organ, seen along the cut."
    source = pack_figure(figure, 130 if n_steps <= _MOST_SHARP_FIGURES else 70)
    return Illustration("Its place in the volume", note, source, step)


def _regions(slices: list[DrawnSlice], region: str) -> pd.DataFrame:
    """Each drawn cell stands for as many as its section's sample leaves out."""
    cells = pd.concat(
        pd.DataFrame(
            {
                "Region": each.adata.obs[region].astype(object).fillna("outside the atlas").to_numpy(),
                "weight": each.n_cells / each.adata.n_obs,
                "confidence": np.asarray(each.adata.obs.get(f"{region}_confidence", np.nan)),
            }
        )
        for each in slices
    )
    table = cells.groupby("Region").agg(share=("weight", "sum"), confidence=("confidence", "mean"))
    table["share"] *= 100 / table["share"].sum()
    table.columns = ["Cells, in %", "Mean confidence"]
    return table.nlargest(_MOST_REGIONS, "Cells, in %").reset_index()
