"""Sections into a volume, step by step: reduce, search, choose, bend, judge."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from det.core.geometry.points import Frame, Points
from det.core.geometry.pose import describe
from det.core.geometry.tissue import Tissue
from det.core.similarity.base import Similarity
from det.core.similarity.factors import own_factors
from det.core.transform import Transform
from det.core.verdict import catalogue
from det.core.verdict.doubt import Doubt
from det.core.verdict.verdict import LEAST_CONFIDENCE, Verdict

from .bend import bent_map, flat_map
from .climb import ALL_BUT_TILT, EVERYTHING
from .limits import Limits
from .organ import Organ
from .picture import side_view
from .plane import Plane, axes_across
from .search import Fit, PlaneSearch
from .series import Choice, place_in_order
from .support import LEAST_EVIDENCE, LEAST_MARGIN, Support
from .volume import Atlas

logger = logging.getLogger("det")


@dataclass(frozen=True, eq=False)
class Placement:
    """One section in the volume."""

    transform: Transform
    verdict: Verdict
    diagnostics: dict[str, Any]
    view: dict[str, Any]  # as `side_view` gives it
    radius: float  # the organ's


def prepared(
    section: Points, volume: Atlas | Points, similarity: Similarity, limits: Limits, role: str, rng: np.random.Generator
) -> PlaneSearch:
    """Reduce a section, and the volume's cells with it. An atlas of regions always has separate features."""
    frame = Frame.from_rows(section.coordinates)
    tissue = Tissue.from_points(section, frame, rng.random(2))
    _require_pattern(tissue, role)
    if isinstance(volume, Atlas):
        return PlaneSearch(own_factors(tissue), frame, Organ.from_regions(volume), similarity, limits)
    volume_frame = Frame.from_rows(volume.coordinates)
    cells = Tissue.from_points(volume, volume_frame, rng.random(3))
    _require_pattern(cells, "the atlas")
    tissue, cells = similarity.reduced(tissue, cells)
    return PlaneSearch(tissue, frame, Organ.from_cells(cells, volume_frame), similarity, limits)


def place(
    searches: Sequence[PlaneSearch], names: Sequence[str | None], *, bend: bool, rng: np.random.Generator, bar: tqdm
) -> list[Placement]:
    """Place one section, or a series in its order. `bar` takes two steps for each."""
    rngs = rng.spawn(len(searches))
    found = set()

    def find(k: int, normal: np.ndarray | None) -> list[Fit]:
        fits = _find(searches[k], normal, rngs[k])
        if not fits and normal is None:
            raise ValueError(_nowhere(searches[k], names[k]))
        bar.update(k not in found)
        found.add(k)
        return fits

    if len(searches) > 1:
        choices = place_in_order(searches, find)
    else:
        best, *rivals = find(0, None)
        choices = [Choice(best, rivals, rivals)]
    placements = []
    for search, choice, name, own in zip(searches, _in_hemisphere(searches, choices), names, rngs, strict=True):
        placements.append(_finished(search, choice, name, bend, own))
        bar.update()
    return placements


def _require_pattern(tissue: Tissue, role: str) -> None:
    if not tissue.varies:
        raise ValueError(
            f"All cells of {role} have the same features, so nothing shows where the section lies. Check X, layer "
            "and use_rep."
        )


def _find(search: PlaneSearch, normal: np.ndarray | None, rng: np.random.Generator) -> list[Fit]:
    """Most sections are in the atlas's units, so other sizes are searched only if that leaves a doubt."""
    fits: list[Fit] = []
    for scaled in (False, True) if search.may_share_units else (True,):
        starts = search.starts(rng, scaled=scaled, normal=normal)
        fits = search.distinct(fits + search.climbed(starts, EVERYTHING if normal is None else ALL_BUT_TILT))
        if fits and _support(search, Choice(fits[0], fits[1:], fits)).is_clear:
            break
    return fits


def _support(search: PlaneSearch, choice: Choice) -> Support:
    margin = 1 - max((rival.score for rival in choice.rivals), default=0) / choice.fit.score
    return Support(float(margin), choice.fit.score / search.chance(choice.fit.plane, choice.found))


def _nowhere(search: PlaneSearch, name: str | None) -> str:
    limits = {option: value for option, value in vars(search.limits).items() if value is not None}
    given = ", ".join(f"{option}={value!r}" for option, value in limits.items())
    low = search.organ.grid.tissue.min(0)
    high = search.organ.grid.tissue.max(0)
    spans = ", ".join(f"{first:.5g} to {last:.5g}" for first, last in zip(low, high, strict=True))
    return f"No plane of the atlas has room for {'the section' if name is None else f'section {name!r}'}" + (
        f" with {given}. The organ spans {spans} along its axes: widen those options." if limits else "."
    )


def _in_hemisphere(searches: Sequence[PlaneSearch], choices: list[Choice]) -> list[Choice]:
    """In a symmetric atlas, the planes or their mirror images: whichever are mostly in the stated hemisphere."""
    anatomy = searches[0].organ.anatomy
    wanted = searches[0].limits.hemisphere
    twins = [search.twins(choice.fit.plane) for search, choice in zip(searches, choices, strict=True)]
    if anatomy is None or min(map(len, twins)) < 2:
        return choices
    if wanted is None:
        logger.warning(catalogue.HEMISPHERE())
    votes = [anatomy.hemisphere_of(choice.fit.plane) == (wanted or "left") for choice in choices]
    if 2 * sum(votes) + votes[0] > len(votes):
        return choices
    return [replace(choice, fit=replace(choice.fit, plane=own[1])) for choice, own in zip(choices, twins, strict=True)]


def _finished(search: PlaneSearch, choice: Choice, name: str | None, bend: bool, rng: np.random.Generator) -> Placement:
    plane = choice.fit.plane
    organ = search.organ
    support = _support(search, choice)
    diagnostics = _described(search, plane) | {"margin": support.margin, "evidence": support.evidence}
    found: list[Doubt] = []
    if support.evidence < LEAST_EVIDENCE:
        found.append(catalogue.NOT_THIS_ORGAN(evidence=support.evidence))
    if choice.rivals:
        twins = organ.twins(max(choice.rivals, key=lambda fit: fit.score).plane)
        rival = twins[int(plane.distances_to(twins).argmin())]
        diagnostics |= {"runner_up": flat_map(search, rival).to_dict(), "runner_up_depth": rival.depth}
        if support.margin < LEAST_MARGIN and not found:
            best, runner_up = (_in_words(organ, each) for each in (plane, rival))
            distance = float(plane.distances_to([rival])[0])
            found.append(
                catalogue.CLOSE_PLANE(best=best, runner_up=runner_up, distance=distance, margin=support.margin)
            )
    if support.confidence < LEAST_CONFIDENCE and not found:
        found.append(catalogue.WEAK_PLANE(confidence=support.confidence))
    if not choice.is_in_order:
        found.append(catalogue.OUT_OF_DEPTH_ORDER())
    doubts = tuple(each if name is None else catalogue.of_section(each, name) for each in found)
    is_side_guessed = search.limits.hemisphere is None and organ.anatomy is not None and len(search.twins(plane)) > 1
    verdict = Verdict(support.confidence, doubts, (catalogue.HEMISPHERE(),) * is_side_guessed)
    transform = bent_map(search, plane, rng) if bend else flat_map(search, plane)
    return Placement(transform, verdict, diagnostics | verdict.to_dict(), side_view(organ, plane), organ.radius)


def _described(search: PlaneSearch, plane: Plane) -> dict[str, Any]:
    normal = plane.normal * np.sign(plane.normal[plane.axis])
    anatomy = search.organ.anatomy
    described = describe(axes_across(normal).T @ plane.linear / search.frame.scale) | {
        "depth": plane.depth,
        "normal": normal,
        "tilts": np.degrees(np.arctan(-np.delete(normal, plane.axis) / normal[plane.axis])),
    }
    if anatomy is not None:
        described["orientation"] = anatomy.orientation_of(plane)
        described["hemisphere"] = anatomy.hemisphere_of(plane) if anatomy.side_of(plane) else "both"
    return described


def _in_words(organ: Organ, plane: Plane) -> str:
    kind = f"across axis {plane.axis}" if organ.anatomy is None else organ.anatomy.orientation_of(plane)
    return f"{kind} at a depth of {plane.depth:.5g}"
