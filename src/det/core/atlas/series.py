"""Sections that were cut in order from one organ: they are parallel, and their depths run one way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import isotonic_regression

from det.core.runtime.parallel import parallel_map

from .climb import ALL_BUT_TILT, IN_PLANE, TILT, ascent
from .plane import Plane, axes_across
from .search import DISTINCT, Fit, PlaneSearch

_N_PROBES = 5  # sections that are searched for in every direction
_PARALLEL = 0.2  # radians between the planes of such sections, as a standard deviation
# As shares of a section's best score: the costs of going against the order, and of changing hemispheres.
_DISORDER_COST = 0.3
_CROSSING_COST = 0.15

Find = Callable[[int, np.ndarray | None], list[Fit]]


@dataclass(frozen=True)
class Choice:
    """A section's plane, the `rivals` that it could have, and all that were `found`, which show what chance gives."""

    fit: Fit
    rivals: list[Fit]
    found: list[Fit]
    is_in_order: bool = True


def place_in_order(searches: Sequence[PlaneSearch], find: Find) -> list[Choice]:
    """`find(k, normal)` gives the fits of section `k`, best first: across that normal, or at any angle."""
    probes = np.unique(np.linspace(0, len(searches) - 1, _N_PROBES).round().astype(int)).tolist()
    free = {k: find(k, None) for k in probes}
    agreeing = _most_parallel([searches[k] for k in probes], list(free.values()))
    normal = _tilted_together([searches[k] for k in probes], agreeing)[0].normal
    candidates = [
        _parallel_fits(search, find(k, normal) + free.get(k, []), normal) or free.get(k) or find(k, None)
        for k, search in enumerate(searches)
    ]
    chosen, direction = _best_path(searches, candidates, normal)
    depths = [direction * normal @ fit.plane.centre for fit in chosen]
    slack = _slack(searches[0])
    bounds = zip([-np.inf, *depths[:-1]], [*depths[1:], np.inf], strict=True)
    is_between = [partial(_is_between, direction * normal, low - slack, high + slack) for low, high in bounds]
    in_order = [fits_in(fit) for fits_in, fit in zip(is_between, chosen, strict=True)]

    planes = _tilted_together(searches, [fit.plane for fit in chosen])
    if all(in_order):
        planes = _sorted_in_depth(searches, planes, direction * normal)
    choices = []
    for k, (search, plane) in enumerate(zip(searches, planes, strict=True)):
        # The order rules a plane out, unless the section clearly prefers it.
        rivals = [
            fit for fit in candidates[k] if is_between[k](fit) or fit.score > (1 + _CROSSING_COST) * chosen[k].score
        ]
        rivals = [fit for fit in rivals if search.organ.distance(fit.plane, [chosen[k].plane]) > DISTINCT]
        choices.append(Choice(search.fit(plane), rivals, free.get(k) or candidates[k], in_order[k]))
    return choices


def _slack(search: PlaneSearch) -> float:
    """By how much the depths of two sections may contradict their order by error alone."""
    return DISTINCT * search.organ.radius / 2


def _is_between(onwards: np.ndarray, low: float, high: float, fit: Fit) -> bool:
    return bool(low <= onwards @ fit.plane.centre <= high)


def _most_parallel(searches: Sequence[PlaneSearch], found: Sequence[list[Fit]]) -> list[Plane]:
    """A plane for each section, of the direction that has the most support."""
    options = [
        [(twin, fit.score / fits[0].score) for fit in fits for twin in search.twins(fit.plane)]
        for search, fits in zip(searches, found, strict=True)
    ]

    def support(normal: np.ndarray, option: tuple[Plane, float]) -> float:
        return option[1] ** 4 * float(np.exp(((option[0].normal @ normal) ** 2 - 1) / (2 * _PARALLEL**2)))

    normals = [plane.normal for own in options for plane, _ in own]
    normal = max(normals, key=lambda each: sum(max(map(partial(support, each), own)) for own in options))
    return [max(own, key=partial(support, normal))[0].facing(normal) for own in options]


def _tilted_together(searches: Sequence[PlaneSearch], planes: list[Plane]) -> list[Plane]:
    """By turns, climb the one tilt on the sum of all scores, and everything else on each section's own."""
    normal = planes[0].normal
    for step in (0.04, 0.03, 0.015):
        jobs = [(search.scorer(plane), plane) for search, plane in zip(searches, planes, strict=True)]
        axes = axes_across(normal)

        def total(move: np.ndarray, jobs: list = jobs, axes: np.ndarray = axes, normal: np.ndarray = normal) -> float:
            tilted = normal + axes @ move[TILT]
            return float(np.log(parallel_map(lambda job: job[0](job[1].facing(tilted)), jobs)).sum())

        normal = normal + axes @ ascent(total, total(np.zeros(9)), step, TILT)[0][TILT]
        normal /= np.linalg.norm(normal)
        planes = parallel_map(
            lambda job: job[0].polished(job[1], ALL_BUT_TILT).plane,
            [(search, plane.facing(normal)) for search, plane in zip(searches, planes, strict=True)],
        )
    return planes


def _parallel_fits(search: PlaneSearch, fits: list[Fit], normal: np.ndarray) -> list[Fit]:
    """Fits that are near to lying across `normal`, made to do so. Once tilted alike, mirror images differ."""
    near = search.distinct([fit for fit in fits if abs(fit.plane.normal @ normal) > np.cos(2 * _PARALLEL)])
    planes = [twin.facing(normal) for fit in near for twin in search.twins(fit.plane)]
    return sorted(parallel_map(lambda plane: search.polished(plane, ALL_BUT_TILT), planes), key=lambda fit: -fit.score)


def _best_path(
    searches: Sequence[PlaneSearch], candidates: Sequence[list[Fit]], normal: np.ndarray
) -> tuple[list[Fit], int]:
    """One fit for each section, by the Viterbi algorithm, and whether the depth then rises (1) or falls (-1)."""
    anatomy = searches[0].organ.anatomy
    slack = _slack(searches[0])

    def cost(before: Plane, after: Plane, direction: int) -> float:
        backwards = direction * normal @ (before.centre - after.centre) / slack
        crosses = anatomy is not None and anatomy.side_of(before) * anatomy.side_of(after) < 0
        return _DISORDER_COST * float(np.clip(backwards, 0, 1)) ** 2 + _CROSSING_COST * crosses

    results = []
    for direction in (1, -1):
        paths = [(fit.score / candidates[0][0].score, [fit]) for fit in candidates[0]]
        for fits in candidates[1:]:
            extended = [
                [
                    (worth + fit.score / fits[0].score - cost(path[-1].plane, fit.plane, direction), [*path, fit])
                    for worth, path in paths
                ]
                for fit in fits
            ]
            paths = [max(ways, key=lambda way: way[0]) for ways in extended]
        results += [(worth, path, direction) for worth, path in paths]
    return max(results, key=lambda result: result[0])[1:]


def _sorted_in_depth(searches: Sequence[PlaneSearch], planes: list[Plane], onwards: np.ndarray) -> list[Plane]:
    """Sections that are closer together than the error of their depths get the nearest depths that keep their order."""
    normal = planes[0].normal * np.sign(planes[0].normal @ onwards)
    depths = np.array([normal @ plane.centre for plane in planes])
    return [
        search.polished(Plane(plane.linear, plane.centre + shift * normal), IN_PLANE).plane if shift else plane
        for search, plane, shift in zip(searches, planes, isotonic_regression(depths).x - depths, strict=True)
    ]
