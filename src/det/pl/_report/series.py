"""The report of a stack or a cohort, which is stepped through."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd

from det._adata.image_slice import is_image_slice
from det.core.geometry.overlap import coverage
from det.pl._slices import DrawnSlice, SlicePatterns, read_series
from det.pl._stack import draw_scores, draw_sections, stack_panels

from .packing import pack_figure
from .page import Illustration, Page, PageStep, Request
from .pair import pose_pictures
from .slides import add_colors, add_maps, moved_slide, note_sampling
from .wording import Call, Judgement

_MOST_CELLS = 140_000
_PIXELS_IN_ALL = 8e6
_MOST_WITH_POSES = 20  # each adds some 100 kB to the page
_MOST_POOLED = 8


def series_page(adatas: Any, request: Request) -> Page:
    """Of what `tl.align_stack` or `tl.align_samples` wrote."""
    key = request.key
    slices, record = read_series(adatas, key, _MOST_CELLS)
    page = _stack_page(slices, key) if "z" in record["sections"] else _cohort_page(slices, key)
    pixels_across = int(min(np.sqrt(_PIXELS_IN_ALL / len(slices)), 2000))
    for each in slices:
        page.slides.append(
            moved_slide(each.name, each, key, each.points, pixels_across if is_image_slice(each.adata) else None)
        )
        # Each was given on a slide of its own, so where it lay says nothing.
        slide = page.slides[-1]
        (factor, _) = page.slides[-1].placement
        given, aligned = (np.mean(place["cloud"]["box"], axis=0) for place in (slide.given or {}, slide.aligned))
        slide.placement = factor, aligned - factor * given
    note_sampling(page, slices)

    anatomy = SlicePatterns.from_slices(slices)
    add_colors(page, slices, anatomy, request)
    agreements: list[Any] = [None] * len(slices)
    overlaps: list[Any] = [None] * len(slices)
    for step in page.steps:
        if step.targets:
            others = np.concatenate([slices[place].tissue[:, :2] for place in step.targets])
            overlaps[step.source] = coverage(slices[step.source].tissue[:, :2], others)
            agreements[step.source] = None if anatomy is None else anatomy.agreement(step.source, step.targets)
    for step in [step for step in page.steps if _asks_for_poses(step.judgement)][:_MOST_WITH_POSES]:
        step.poses = pose_pictures(slices[step.source], key)
    add_maps(page, slices, key, agreement=agreements, overlap=overlaps)

    if page.unit == "section":
        page.figures.append(_volume(slices, record, key, anatomy))
    page.tables = {f"{page.unit}s".capitalize(): _table(record["sections"]), "Pairs": _table(record["pairs"])}
    return page


def _asks_for_poses(judgement: Judgement) -> bool:
    return any(remedy.options.get("plot") == "poses" for doubt in judgement.doubts for remedy in doubt.remedies)


def _stack_page(slices: list[DrawnSlice], key: str) -> Page:
    from det.tl._align_stack import align_stack

    assert slices[0].record is not None
    call = Call.from_record(align_stack, ["sections"], slices[0].record, key)
    steps = []
    for place, each in enumerate(slices):
        targets = neighbour(slices, place)
        names = {"source": f"section {each.name}", "target": f"section {slices[(targets or [place])[0]].name}"}
        steps.append(PageStep(place, targets, names, judgement_of(each, "Section")))
    return Page(
        "Alignment of a stack",
        f"{len(slices):,} serial sections, with {sum(each.n_cells for each in slices):,} cells or spots in all.",
        Judgement.from_members([step.judgement for step in steps], [each.name for each in slices], "section"),
        call,
        "Each section is shown with its neighbour, which should look much the same. Step through them with the "
        "buttons above, or the arrow keys.",
        heading="Section by section",
        unit="section",
        rerun=call.with_landmarks() if len(slices) > 1 else None,
        steps=steps,
    )


def _cohort_page(slices: list[DrawnSlice], key: str) -> Page:
    from det.tl._align_samples import align_samples

    assert slices[0].record is not None
    call = Call.from_record(align_samples, ["samples"], slices[0].record, key)
    judgements = [judgement_of(each, "Sample") for each in slices]
    by_trust = sorted(
        range(len(slices)), key=lambda place: ["good", "unchecked", "doubtful", "bad"].index(judgements[place].tone)
    )
    steps = []
    for place, each in enumerate(slices):
        others = [other for other in by_trust if other != place]
        others = ([other for other in others if not slices[other].is_guess] or others)[:_MOST_POOLED]
        target = "the other samples" if len(others) == len(slices) - 1 else f"{len(others)} of the other samples"
        partner = f"sample {slices[(others or [place])[0]].name}"
        names = {"source": f"sample {each.name}", "target": target, "partner": partner}
        steps.append(PageStep(place, others, names, judgements[place]))
    return Page(
        "Alignment of a cohort",
        f"{len(slices):,} samples in one frame, with {sum(each.n_cells for each in slices):,} cells or spots in all.",
        Judgement.from_members(judgements, [each.name for each in slices], "sample"),
        call,
        "Each sample is shown with the others on top of each other, where the same structures should be in the same "
        "places. Step through them with the buttons above, or the arrow keys.",
        heading="Sample by sample",
        unit="sample",
        rerun=call.with_landmarks() if len(slices) > 1 else None,
        steps=steps,
    )


def judgement_of(each: DrawnSlice, unit: str) -> Judgement:
    """Of one member of a series."""
    assert each.record is not None
    return Judgement.from_diagnostics(each.record["diagnostics"], f"{unit} {each.name}")


def neighbour(slices: list[DrawnSlice], place: int) -> list[int]:
    """The nearest section before this one, or else after it, that was not placed by a guess."""
    others = [*range(place - 1, -1, -1), *range(place + 1, len(slices))]
    return ([other for other in others if not slices[other].is_guess] or others)[:1]


def _volume(slices: list[DrawnSlice], record: Any, key: str, anatomy: SlicePatterns | None) -> Illustration:
    from matplotlib.figure import Figure

    volume, scores = stack_panels(Figure)  # not pyplot's, which may look for a display
    draw_sections(volume, slices, key, anatomy=anatomy)
    draw_scores(scores, record["pairs"], record["sections"])
    note = "Structures should run smoothly from section to section, and every pair should score well above chance."
    return Illustration("The volume", note, pack_figure(cast(Figure, volume.get_figure(root=True))))


def _table(table: pd.DataFrame) -> pd.DataFrame:
    return table.dropna(axis="columns", how="all").astype(object)
