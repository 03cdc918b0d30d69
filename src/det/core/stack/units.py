"""Which sections share their units. Among those a change of size can be real; between the others it is converted.

Real growth adds cells, while other units change the cells' spacing too. An array's pitch is fixed by its slide, so a
change in it is a change of units, as between scans. Between an array and cells, the spacing says nothing.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.pose import homogeneous, moved, scale_of

from .graph import components
from .pairs import Edge
from .poses import Link
from .summary import Summary, spacing_follows

# These are logarithms of ratios of length.
_REAL_GROWTH = np.log(1.4)  # by which a section may well be larger than its neighbour
_SAME_SPACING = np.log(1.15)
_LEAST_STEP = np.log(1.08)
_SAME_PITCH = np.log(1.04)  # a real array's varies less
_OTHER_PITCH = np.log(1.7)  # once the sizes match, platforms' pitches differ by a factor of 2 or so
_FOLLOWS_PITCH = 0.25  # of a change of pitch, by which the size must change too: a weak pair finds only a part
_FOLLOWS = 0.4  # of a step in the spacing, by which that in size may differ
# A step must be this many times the deviation from their level within which nine spacings in ten lie.
_CLEAR, _CLEAR_AMONG_FEW = 3.5, 12.0
_FEW_SECTIONS = 4


@dataclass(frozen=True, eq=False)
class Units:
    """How the sections' sizes are to be read.

    Attributes
    ----------
    groups
        For each section, the number of the group with which it shares one fitted scale.
    steps
        For each section, the logarithm of a factor that is known from its spacing, within its group.
    unclear
        The joins where the layout or the pitch changes, and real growth cannot be told from other units.
    """

    groups: np.ndarray
    steps: np.ndarray
    unclear: Sequence[Edge] = ()

    @classmethod
    def of(
        cls,
        links: Mapping[Edge, Link],
        summaries: Sequence[Summary],
        freedom: Freedom,
        guessed: Collection[Edge],
        jumps: Collection[Edge],
        frame: int,
        *,
        is_exact: bool,
    ) -> "Units":
        """In the units of section `frame`. Unless that `is_exact`, it may have shrunk."""
        n_sections = len(summaries)
        if freedom.scalings == (False,):
            return cls(np.zeros(n_sections, dtype=int), np.zeros(n_sections))
        changes = {edge: _change(link, summaries) for edge, link in links.items()}
        measured = [edge for edge in changes if edge not in guessed]
        steps = _pitch_steps({edge: changes[edge] for edge in measured}, summaries)
        changes = {edge: change + steps[edge[1]] - steps[edge[0]] for edge, change in changes.items()}
        summaries = [
            replace(own, spacing=own.spacing * np.exp(step)) for own, step in zip(summaries, steps, strict=True)
        ]

        groups, unclear = _groups(changes, summaries, freedom, guessed, jumps)
        joins = {edge[0]: changes[edge] for edge in measured if edge[0] - edge[1] == 1}
        steps += _slight_steps(joins, summaries, groups)
        # A first section that differs a little from all the rest has more likely shrunk than been in other units.
        is_odd = n_sections > 2 and np.ptp(steps[1:]) < _LEAST_STEP < abs(steps[0] - steps[1]) < _REAL_GROWTH
        has_shrunk = is_odd and frame == 0 and not is_exact and groups[0] == groups[1]
        return cls(groups, steps - steps[1 if has_shrunk else frame], unclear)

    def applied(self, poses: np.ndarray, summaries: Sequence[Summary], frame: int) -> np.ndarray:
        """The poses in the frame of one section, each resized about its centre to its group's scale and its step."""
        poses = np.linalg.solve(poses[frame], poses)
        poses[frame] = np.eye(3)
        scales = scale_of(poses[:, :2, :2]) / np.exp(self.steps)
        for k, summary in enumerate(summaries):
            members = self.groups == self.groups[k]
            factor = (1.0 if members[frame] else np.median(scales[members])) / scales[k]
            centre = moved(poses[k], summary.sites).mean(0)
            poses[k] = homogeneous(factor * np.eye(2), (1 - factor) * centre) @ poses[k]
        return poses


def _groups(
    changes: Mapping[Edge, np.ndarray],
    summaries: Sequence[Summary],
    freedom: Freedom,
    guessed: Collection[Edge],
    jumps: Collection[Edge],
) -> tuple[np.ndarray, list[Edge]]:
    """`Units.groups` and `Units.unclear`."""
    n_sections = len(summaries)
    alike = [edge for edge, change in changes.items() if not _differ(*change)]
    sizes_match = freedom.scalings == (True,)
    if freedom.is_scale_implied:
        # Such a model converts even a slight change of units, but must not make a cylinder of a tapering organ.
        alike = [edge for edge in alike if edge in guessed or abs(changes[edge][0]) <= _REAL_GROWTH]
        growth, spacing = np.reshape([changes[edge] for edge in alike if edge not in guessed], (-1, 2)).T
        sizes_match = n_sections == 2 or spacing_follows(growth @ growth + 1e-18, growth @ spacing)
    if sizes_match:
        return components(n_sections, (edge for edge in alike if edge in guessed)), []

    mixed = [edge for edge, change in changes.items() if edge not in guessed and _is_mixed(edge, change, summaries)]
    respaced = [edge for edge in jumps if _is_respaced(*changes[edge])]
    groups = components(n_sections, {*alike}.difference(mixed, respaced).union(_across_platforms(summaries, changes)))

    def is_unclear(edge: Edge, growth: float, spacing: float) -> bool:
        if groups[edge[0]] != groups[edge[1]]:
            return edge in mixed and abs(growth) < _REAL_GROWTH
        return _LEAST_STEP < abs(spacing) < _REAL_GROWTH and _are_arrays(edge, summaries)

    joins = [edge for edge in changes if edge[0] - edge[1] == 1 and n_sections > 2]
    return groups, [edge for edge in joins if is_unclear(edge, *changes[edge])]


def _pitch_steps(changes: Mapping[Edge, np.ndarray], summaries: Sequence[Summary]) -> np.ndarray:
    """For each section, the logarithm of the factor that gives it the first array's pitch, if the sizes follow it."""
    steps, arrays = np.zeros(len(summaries)), [k for k, own in enumerate(summaries) if own.layout == "array"]
    pitches = np.log([summaries[k].spacing for k in arrays])
    uneven = [own for edge, own in changes.items() if _are_arrays(edge, summaries) and abs(own[1]) > _SAME_PITCH]
    growth, pitch = np.reshape(uneven, (-1, 2)).T
    sizes_follow = growth @ pitch > _FOLLOWS_PITCH * pitch @ pitch and (np.abs(growth - pitch) < _OTHER_PITCH).all()
    if sizes_follow and not _tapers(pitches):
        levels = np.array([np.median(pitches[np.abs(pitches - own) < _SAME_PITCH]) for own in pitches])
        steps[arrays] = levels[0] - levels
    return steps


def _tapers(pitches: np.ndarray) -> bool:
    """Whether they rise and fall once, in several steps. No scanner does that, so they were resized on purpose."""
    rises = np.diff(pitches)
    signs = np.sign(rises[np.abs(rises) > _SAME_PITCH])
    n_levels = 1 + (np.diff(np.sort(pitches)) > _SAME_PITCH / 4).sum()
    return bool(len(pitches) > _FEW_SECTIONS and n_levels > 2 and (np.diff(signs) <= 0).all())


def _across_platforms(summaries: Sequence[Summary], linked: Collection[Edge]) -> list[Edge]:
    """Unlinked sections of one layout and spacing with only other layouts between them, which share their units."""
    edges = []
    for layout in ("array", "cells"):
        for earlier, later in pairwise(k for k, own in enumerate(summaries) if own.layout == layout):
            is_level = abs(np.log(summaries[later].spacing / summaries[earlier].spacing)) < _LEAST_STEP
            if is_level and later - earlier > 1 and (later, earlier) not in linked:
                edges.append((later, earlier))
    return edges


def _slight_steps(joins: Mapping[int, np.ndarray], summaries: Sequence[Summary], units: np.ndarray) -> np.ndarray:
    """For each section, the logarithm of the factor that undoes a slight difference from the first one's units.

    By its size alone, a batch that was scanned at another resolution, or an end that shrank, would pass for growth.
    But the cells' spacing takes the same step there, and is level on both sides.
    """
    spacings, factors = np.log([summary.spacing for summary in summaries]), np.zeros(len(summaries))
    converted = {k for k in range(1, len(units)) if units[k] != units[k - 1]}
    steps = {k for k, change in joins.items() if _is_a_step(*change)} - converted
    if len(summaries) == 3 and steps == {1, 2} and abs(spacings[0] - spacings[2]) < _LEAST_STEP:
        # So few sizes cannot tell an odd section from a rounded organ, but the spacing can.
        factors[1] = spacings[::2].mean() - spacings[1]
        return factors
    # Two steps in a row are a slope, or one odd section, whose neighbours give it a better size than its spacing.
    steps = {k for k in steps if not steps & {k - 1, k + 1}}
    is_rounded = {1, len(summaries) - 1} <= steps  # both ends differ, as an organ's tips do
    if not steps or is_rounded or len(summaries) < _FEW_SECTIONS:
        return factors
    cuts = sorted(steps | converted)
    runs = np.split(spacings, cuts)
    scatter = np.quantile(np.concatenate([np.abs(run - np.median(run)) for run in runs]), 0.9, method="higher")
    least = scatter * (_CLEAR if len(summaries) > _FEW_SECTIONS else _CLEAR_AMONG_FEW)
    for cut, step in zip(cuts, -np.diff([np.median(run) for run in runs]), strict=True):
        if cut in steps and abs(step) > least and _is_a_step(joins[cut][0], step):
            factors[cut:] += step
    return factors


def _change(link: Link, summaries: Sequence[Summary]) -> np.ndarray:
    """The logarithms of the target's size and of its cells' spacing, each over the source's."""
    return np.array([link.growth, np.log(summaries[link.target].spacing / summaries[link.source].spacing)])


def _is_a_step(growth: float, spacing: float) -> bool:
    return bool(abs(spacing) > _LEAST_STEP and abs(growth - spacing) < _FOLLOWS * abs(spacing))


def _is_respaced(growth: float, spacing: float) -> bool:
    """Whether a jump in size is one of units, and no slight step. Where sections were lost, the spacing stays."""
    return abs(spacing) > _SAME_SPACING and (abs(growth) > _REAL_GROWTH or not _is_a_step(growth, spacing))


def _differ(growth: float, spacing: float) -> bool:
    """Whether a pair's units clearly differ, from the logarithms of its ratios of size and of the cells' spacing."""
    return abs(growth) > _REAL_GROWTH and spacing_follows(growth, spacing)


def _is_mixed(edge: Edge, change: np.ndarray, summaries: Sequence[Summary]) -> bool:
    """Whether the size changes between two platforms: an array and cells, or arrays of different pitches."""
    growth, spacing = change
    has_other_pitch = (
        _are_arrays(edge, summaries) and abs(spacing) > _LEAST_STEP and abs(growth - spacing) > _REAL_GROWTH
    )
    return abs(growth) > _LEAST_STEP and (has_other_pitch or {summaries[k].layout for k in edge} == {"array", "cells"})


def _are_arrays(edge: Edge, summaries: Sequence[Summary]) -> bool:
    return all(summaries[k].layout == "array" for k in edge)
