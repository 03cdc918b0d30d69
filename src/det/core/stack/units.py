"""Which sections share their units. Among those a change of size can be real; between the others it is converted."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from det.core.freedom import Freedom
from det.core.pose import homogeneous, scale_of

from .graph import components, moved, similarity
from .pairs import Edge, Outline, spacing_follows
from .poses import Link

# Sections may really be this much larger than their neighbours; and if the cells' spacing says so, even more.
_REAL_GROWTH, _EXTREME_GROWTH = np.log(1.4), np.log(3)
_SAME_SPACING = np.log(1.15)
_LEAST_STEP = np.log(1.08)
_FOLLOWS = 0.4  # of a step in the spacing, by which that in size may differ
# A step must be this many times the deviation from their level within which nine spacings in ten lie.
_CLEAR, _CLEAR_AMONG_FEW = 3.5, 12.0
_FEW_SECTIONS = 4


def find_units(
    links: Mapping[Edge, Link],
    outlines: Sequence[Outline],
    freedom: Freedom,
    guessed: Collection[Edge],
    frame: int,
    *,
    is_exact: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """For each section, the number of the group whose units it shares, and its slight step from those of `frame`."""
    if freedom.scalings == (False,):
        return np.zeros(len(outlines), dtype=int), np.zeros(len(outlines))
    changes = {edge: _change(link, outlines) for edge, link in links.items()}
    groups = _unit_groups(changes, len(outlines), freedom, guessed)
    joins = {edge[0]: change for edge, change in changes.items() if edge[0] - edge[1] == 1 and edge not in guessed}
    return groups, _slight_steps(joins, outlines, groups, frame, is_exact=is_exact)


def _unit_groups(
    changes: Mapping[Edge, np.ndarray], n_sections: int, freedom: Freedom, guessed: Collection[Edge]
) -> np.ndarray:
    alike = [edge for edge, change in changes.items() if not _differ(*change, is_measured=edge not in guessed)]
    sizes_match = freedom.scalings == (True,)
    if freedom.is_scale_implied:
        # Such a model converts even a slight change of units, but must not make a cylinder of a tapering organ.
        alike = [edge for edge in alike if edge in guessed or abs(changes[edge][0]) <= _REAL_GROWTH]
        growth, spacing = np.reshape([changes[edge] for edge in alike if edge not in guessed], (-1, 2)).T
        sizes_match = n_sections == 2 or spacing_follows(growth @ growth + 1e-18, growth @ spacing)
    return components(n_sections, (edge for edge in alike if edge in guessed or not sizes_match))


def _slight_steps(
    joins: Mapping[int, np.ndarray], outlines: Sequence[Outline], units: np.ndarray, frame: int, *, is_exact: bool
) -> np.ndarray:
    """For each section, the logarithm of the factor that undoes a slight difference from the units of `frame`.

    By its size alone, a batch that was scanned at another resolution, or an end that shrank, would pass for growth.
    But the cells' spacing takes the same step there, and is level on both sides.
    """
    spacings, factors = np.log([outline.spacing for outline in outlines]), np.zeros(len(outlines))
    converted = {k for k in range(1, len(units)) if units[k] != units[k - 1]}
    steps = {k for k, change in joins.items() if _is_a_step(*change)} - converted
    if len(outlines) == 3 and steps == {1, 2} and abs(spacings[0] - spacings[2]) < _LEAST_STEP:
        # So few sizes cannot tell an odd section from a rounded organ, but the spacing can.
        factors[1] = spacings[::2].mean() - spacings[1]
        return factors - factors[frame]
    # Two steps in a row are a slope, or one odd section, whose neighbours give it a better size than its spacing.
    steps = {k for k in steps if not steps & {k - 1, k + 1}}
    is_rounded = {1, len(outlines) - 1} <= steps  # both ends differ, as an organ's tips do
    if not steps or is_rounded or len(outlines) < _FEW_SECTIONS:
        return factors
    cuts = sorted(steps | converted)
    runs = np.split(spacings, cuts)
    scatter = np.quantile(np.concatenate([np.abs(run - np.median(run)) for run in runs]), 0.9, method="higher")
    least = scatter * (_CLEAR if len(outlines) > _FEW_SECTIONS else _CLEAR_AMONG_FEW)
    for cut, step in zip(cuts, -np.diff([np.median(run) for run in runs]), strict=True):
        if cut in steps and abs(step) > least and _is_a_step(joins[cut][0], step):
            factors[cut:] += step
    # A first section that differs from all the rest has more likely shrunk than been measured in other units.
    return factors - factors[1 if frame == 0 and not is_exact else frame]


def in_shared_units(
    poses: np.ndarray, units: np.ndarray, steps: np.ndarray, outlines: Sequence[Outline], frame: int
) -> np.ndarray:
    """The poses in the frame of one section, each resized about its centre to its group's scale, and by its step."""
    poses = np.linalg.solve(poses[frame], poses)
    poses[frame] = np.eye(3)
    scales = scale_of(poses[:, :2, :2])
    for k, outline in enumerate(outlines):
        factor = (1.0 if units[k] == units[frame] else np.median(scales[units == units[k]])) / scales[k]
        factor *= np.exp(steps[k])
        poses[k] = homogeneous(factor * np.eye(2), (1 - factor) * moved(poses[k], outline.sites).mean(0)) @ poses[k]
    return poses


def _change(link: Link, outlines: Sequence[Outline]) -> np.ndarray:
    """The logarithms of the target's size and of its cells' spacing, each over the source's."""
    growth = scale_of(similarity(link.sites, link.matches)[:2, :2])
    return np.log([growth, outlines[link.target].spacing / outlines[link.source].spacing])


def _is_a_step(growth: float, spacing: float) -> bool:
    return bool(abs(spacing) > _LEAST_STEP and abs(growth - spacing) < _FOLLOWS * abs(spacing))


def _differ(growth: float, spacing: float, *, is_measured: bool) -> bool:
    """Whether a pair's units clearly differ, from the logarithms of its ratios of size and of the cells' spacing."""
    if abs(growth) > _EXTREME_GROWTH:
        return bool(spacing_follows(growth, spacing) or (is_measured and abs(spacing) > _REAL_GROWTH))
    return bool(abs(growth) > _REAL_GROWTH and abs(growth - spacing) < _SAME_SPACING)
