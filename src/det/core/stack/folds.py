"""Find sections that are folded, from where their cells crowd.

A fold leaves no gap, and all pairs stretch across it alike, so they agree. But it lays tissue on tissue: a narrow band
is crowded where the neighbours are not, and the pairs draw its banks apart. Either alone is harmless: a dense layer
can lie in one section only, and a section can be squeezed.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from det.core.geometry.points import radius_of
from det.core.geometry.pose import moved, plane_rotation, scale_of, similarity
from det.core.transform.fields import gaussian_kernel

from .poses import Link
from .summary import Summary

# Lengths are in radii of the section, and a band is a Gaussian window with these standard deviations.
_HALF_LENGTH = 0.3
_HALF_WIDTHS = (0.04, 0.08)
_HEADINGS = np.linspace(0, np.pi, 12, endpoint=False)
_N_CENTRES = 30
_MARGIN = 0.08  # between a band and its flanks
_SHIFTS = np.linspace(-0.25, 0.25, 11)  # by which a dense layer may lie elsewhere in a neighbour
_OVER_FLANKS, _OVER_NEIGHBOURS = 1.5, 1.3  # ratios of density
_BANK = (0.1, 0.45)
_LEAST_BANK_SITES = 4
_LEAST_OPENING = 0.06
_LEAST_NEIGHBOURS = 2


def folded_sections(summaries: Sequence[Summary], links: Iterable[Link]) -> list[int]:
    """The places of those that are folded. The links are in their sections' own coordinates."""
    neighbours: list[list[_Neighbour]] = [[] for _ in summaries]
    for link in links:
        if "array" in (summaries[link.source].layout, summaries[link.target].layout):
            continue  # its spots show neither a fold nor a dense layer
        neighbours[link.source].append(_Neighbour.from_summary(summaries[link.target], link.sites, link.matches))
        neighbours[link.target].append(_Neighbour.from_summary(summaries[link.source], link.matches, link.sites))
    return [
        k
        for k, others in enumerate(neighbours)
        if len(others) >= _LEAST_NEIGHBOURS and any(band.is_a_fold(others) for band in _crowded_bands(summaries[k]))
    ]


@dataclass(frozen=True, eq=False)
class _Neighbour:
    """Another section, laid on this one without a bend. Their pair moves `starts` to `ends`."""

    sites: np.ndarray
    areas: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def from_summary(cls, summary: Summary, here: np.ndarray, there: np.ndarray) -> "_Neighbour":
        pose = similarity(there, here)
        areas = summary.counts * summary.cell_area * scale_of(pose[:2, :2]) ** 2
        return cls(moved(pose, summary.sites), areas, here, moved(pose, there))


@dataclass(frozen=True, eq=False)
class _Band:
    """A strip of a section, and its density as a multiple of the section's usual one."""

    centre: np.ndarray
    heading: float
    half_width: float
    radius: float
    density: float

    def is_a_fold(self, neighbours: Sequence[_Neighbour]) -> bool:
        openings = [opening for other in neighbours if (opening := self._opening(other)) is not None]
        if len(openings) < _LEAST_NEIGHBOURS or min(openings) < _LEAST_OPENING:
            return False
        return all(self.density > _OVER_NEIGHBOURS * self._greatest_density(other) for other in neighbours)

    def _offsets(self, places: np.ndarray) -> np.ndarray:
        """2 × places: along the band and across it."""
        return ((places - self.centre) @ plane_rotation(self.heading)).T / self.radius

    def _greatest_density(self, other: _Neighbour) -> float:
        along, across = self._offsets(other.sites)
        windows = _window(along, across - _SHIFTS[:, None], self.half_width)
        return float((windows @ other.areas).max()) / (_window_area(self.half_width) * self.radius**2)

    def _opening(self, other: _Neighbour) -> float | None:
        """How far the pair draws the banks apart, or `None` if it does not cover both."""
        along, across = self._offsets(other.starts)
        is_beside = (np.abs(along) < 1.5 * _HALF_LENGTH) & (_BANK[0] < np.abs(across)) & (np.abs(across) < _BANK[1])
        moves = self._offsets(other.ends)[1] - across
        left = moves[is_beside & (across > 0)]
        right = moves[is_beside & (across < 0)]
        return float(left.mean() - right.mean()) if min(len(left), len(right)) >= _LEAST_BANK_SITES else None


def _crowded_bands(section: Summary) -> Iterator[_Band]:
    """Those that are far denser than their flanks and than the usual: at most one through each of the densest sites."""
    radius = radius_of(section.sites)
    sites = ((section.sites - section.sites.mean(0)) / radius).astype("f4")
    counts = section.counts.astype("f4")
    densest = np.argsort(-gaussian_kernel(sites, sites, _HALF_WIDTHS[-1]) @ counts, kind="stable")[:_N_CENTRES]
    shapes = []
    densities = []
    contrasts = []
    for heading in _HEADINGS:
        rotated = (sites @ plane_rotation(heading)).T.astype("f4")
        along, across = rotated[:, None] - rotated[:, densest, None]
        for half_width in _HALF_WIDTHS:
            usual = _window_area(half_width) * radius**2 / section.cell_area
            flank = 2 * half_width + _MARGIN
            cells, *flanks = (_window(along, across - shift, half_width) @ counts for shift in (0, flank, -flank))
            cells -= np.sqrt(2 * cells)  # two standard deviations of such a count
            shapes.append((heading, half_width))
            densities.append(cells / usual)
            contrasts.append(cells / np.maximum(np.max(flanks, axis=0), usual))
    for k, best in enumerate(np.argmax(contrasts, axis=0)):
        if contrasts[best][k] > _OVER_FLANKS:
            heading, half_width = shapes[best]
            yield _Band(section.sites[densest[k]], heading, half_width, radius, densities[best][k])


def _window(along: np.ndarray, across: np.ndarray, half_width: float) -> np.ndarray:
    # Further out, float32 would underflow, which is slow.
    return np.exp(-np.minimum((along / _HALF_LENGTH) ** 2 + (across / half_width) ** 2, 100) / 2)


def _window_area(half_width: float) -> float:
    return 2 * np.pi * _HALF_LENGTH * half_width
