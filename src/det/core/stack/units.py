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


def unit_groups(
    links: Mapping[Edge, Link], outlines: Sequence[Outline], freedom: Freedom, guessed: Collection[Edge]
) -> np.ndarray:
    """For each section, the number of the group whose units it shares."""
    if freedom.scalings == (False,):
        return np.zeros(len(outlines), dtype=int)
    changes = {
        (source, target): np.log(
            [
                scale_of(similarity(link.sites, link.matches)[:2, :2]),
                outlines[target].spacing / outlines[source].spacing,
            ]
        )
        for (source, target), link in links.items()
    }
    alike = [edge for edge, change in changes.items() if not _differ(*change, is_measured=edge not in guessed)]
    sizes_match = freedom.scalings == (True,)
    if freedom.is_scale_implied:
        # Such a model converts even a slight change of units, but must not make a cylinder of a tapering organ.
        alike = [edge for edge in alike if edge in guessed or abs(changes[edge][0]) <= _REAL_GROWTH]
        growth, spacing = np.reshape([changes[edge] for edge in alike if edge not in guessed], (-1, 2)).T
        sizes_match = len(outlines) == 2 or spacing_follows(growth @ growth + 1e-18, growth @ spacing)
    return components(len(outlines), (edge for edge in alike if edge in guessed or not sizes_match))


def in_shared_units(poses: np.ndarray, units: np.ndarray, outlines: Sequence[Outline], frame: int) -> np.ndarray:
    """The poses in the frame of one section, each resized about its centre to the scale of its group."""
    poses = np.linalg.solve(poses[frame], poses)
    poses[frame] = np.eye(3)
    scales = scale_of(poses[:, :2, :2])
    for k, outline in enumerate(outlines):
        factor = (1.0 if units[k] == units[frame] else np.median(scales[units == units[k]])) / scales[k]
        poses[k] = homogeneous(factor * np.eye(2), (1 - factor) * moved(poses[k], outline.sites).mean(0)) @ poses[k]
    return poses


def _differ(growth: float, spacing: float, *, is_measured: bool) -> bool:
    """Whether a pair's units clearly differ, from the logarithms of its ratios of size and of the cells' spacing."""
    if abs(growth) > _EXTREME_GROWTH:
        return bool(spacing_follows(growth, spacing) or (is_measured and abs(spacing) > _REAL_GROWTH))
    return bool(abs(growth) > _REAL_GROWTH and abs(growth - spacing) < _SAME_SPACING)
