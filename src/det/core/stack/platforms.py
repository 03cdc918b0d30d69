"""What the layout of the sections' points says about their units.

An array's pitch is fixed by its slide, so a change in it is a change of units, as between scans of other resolutions.
Between an array and cells, or another pitch, the spacing says nothing, and the units seldom agree.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

import numpy as np

from .pairs import Edge, Layout, Outline

# All are logarithms of ratios.
_SAME_PITCH = np.log(1.04)  # a real array's varies less
# Once the sizes match, platforms' pitches differ by a factor of 2 or so. Real growth and a weak pair blur that.
_LIKELY_OTHER_PITCH, _SURELY_OTHER_PITCH = np.log(1.4), np.log(1.7)
_SAME_SIZE, _SAME_SPACING = np.log(1.08), np.log(1.08)

_FOLLOWS = 0.25  # of a change of pitch, by which the size must change too: a weak pair finds only a part
_LEAST_IN_A_TAPER = 5


def layouts_of(edge: Edge, outlines: Sequence[Outline]) -> set[Layout]:
    """Those of a pair's two sections."""
    return {outlines[k].layout for k in edge}


def pitch_steps(changes: Mapping[Edge, np.ndarray], outlines: Sequence[Outline]) -> np.ndarray:
    """For each section, the logarithm of the factor that gives it the first array's pitch, if the sizes follow it.

    `changes` has each pair's logarithms of its ratios of size and of spacing.
    """
    steps, arrays = np.zeros(len(outlines)), [k for k, own in enumerate(outlines) if own.layout == "array"]
    pitches = np.log([outlines[k].spacing for k in arrays])
    of_arrays = [change for edge, change in changes.items() if layouts_of(edge, outlines) == {"array"}]
    uneven = [change for change in of_arrays if abs(change[1]) > _SAME_PITCH]
    growth, pitch = np.reshape(uneven, (-1, 2)).T
    sizes_follow = growth @ pitch > _FOLLOWS * pitch @ pitch
    if sizes_follow and (np.abs(growth - pitch) < _SURELY_OTHER_PITCH).all() and not _tapers(pitches):
        levels = np.array([np.median(pitches[np.abs(pitches - own) < _SAME_PITCH]) for own in pitches])
        steps[arrays] = levels[0] - levels
    return steps


def _tapers(pitches: np.ndarray) -> bool:
    """Whether they rise and fall once, in several steps. No scanner does that, so they were resized on purpose."""
    rises = np.diff(pitches)
    signs = np.sign(rises[np.abs(rises) > _SAME_PITCH])
    n_levels = 1 + (np.diff(np.sort(pitches)) > _SAME_PITCH / 4).sum()
    return bool(len(pitches) >= _LEAST_IN_A_TAPER and n_levels > 2 and (np.diff(signs) <= 0).all())


def between_platforms(changes: Mapping[Edge, np.ndarray], outlines: Sequence[Outline]) -> list[Edge]:
    """The pairs of an array and cells, or of arrays with different pitches."""

    def differ(edge: Edge, growth: float, spacing: float) -> bool:
        layouts = layouts_of(edge, outlines)
        has_other_pitch = abs(spacing) > _SAME_SPACING and abs(growth - spacing) > _LIKELY_OTHER_PITCH
        return layouts == {"array", "cells"} or (layouts == {"array"} and has_other_pitch)

    return [edge for edge, change in changes.items() if differ(edge, *change)]


def across_platforms(outlines: Sequence[Outline], linked: Collection[Edge]) -> list[Edge]:
    """Unlinked sections of one layout and spacing with only other layouts between them, which share their units."""
    edges = []
    for layout in ("array", "cells"):
        for earlier, later in pairwise(k for k, own in enumerate(outlines) if own.layout == layout):
            is_level = abs(np.log(outlines[later].spacing / outlines[earlier].spacing)) < _SAME_SPACING
            if is_level and later - earlier > 1 and (later, earlier) not in linked:
                edges.append((later, earlier))
    return edges


def converted_already(growths: Mapping[Edge, float], groups: np.ndarray) -> list[Edge]:
    """Of these pairs, those between two groups of sections that have about the same size where they meet."""
    meetings: dict[tuple[int, ...], dict[Edge, float]] = defaultdict(dict)
    for edge, growth in growths.items():
        source, target = groups[list(edge)]
        meetings[tuple(sorted((source, target)))][edge] = growth if source < target else -growth
    return [edge for own in meetings.values() if abs(np.median([*own.values()])) < _SAME_SIZE for edge in own]
