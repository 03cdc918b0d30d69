"""The section's bend within its plane: the refinement of any pair of slices, onto the cut."""

import numpy as np
from scipy.spatial import KDTree

from det.core.deform.posed_pair import PosedPair
from det.core.deform.refinement import refine
from det.core.geometry.points import Frame
from det.core.geometry.tissue import Tissue
from det.core.landmarks import Landmarks
from det.core.search.reduced_pair import ReducedPair
from det.core.similarity.factors import own_factors
from det.core.transform import Transform
from det.core.transform.stage import Stage

from .plane import Plane
from .search import PlaneSearch

_LEAST_SITES = 30  # of a cut
_OUTER = 0.85  # the quantile of an overhang that is its edge: beyond it are meninges and stray cells


def flat_map(search: PlaneSearch, plane: Plane) -> Transform:
    """From the section's own coordinates to the volume, with no bend."""
    frame = search.frame
    linear = plane.linear / search.frame.scale
    support = search.section.sample[::10] * frame.scale + frame.centre
    return Transform((Stage(linear, plane.centre - linear @ frame.centre),), support)


def bent_map(search: PlaneSearch, plane: Plane, rng: np.random.Generator) -> Transform:
    """The same with the bend, if the cut has enough tissue to show one."""
    cut = search.organ.cut(plane, search.section.coordinates)
    if len(cut) < _LEAST_SITES:
        return flat_map(search, plane)
    frame = Frame.from_rows(cut.coordinates)
    target = Tissue.from_points(cut, frame, rng.random(2))
    if not target.varies:
        return flat_map(search, plane)
    target = target if search.is_shared else own_factors(target)
    slices = ReducedPair(search.section, target, search.frame, frame, search.similarity)
    pair = slices.posed(np.eye(2) / frame.scale, frame(np.zeros(2)))
    # Only an atlas of regions is known to hold the whole organ.
    overhang = None if search.organ.anatomy is None else _overhang(pair)
    refined = refine(pair, Stage(np.eye(2), np.zeros(2)), landmarks=overhang)
    if refined is not None and overhang is not None:
        # The first pass learned how the features relate while the layers under the overhang were still displaced.
        refined = refine(pair, refined.stage, landmarks=overhang)
    if refined is None:
        return flat_map(search, plane)
    lift = Transform((Stage(plane.linear, plane.centre),), np.empty((0, 2)))
    return slices.through(pair, [refined.stage], refined.support).then(lift)


def _overhang(pair: PosedPair) -> Landmarks | None:
    """Where the section reaches beyond the organ, its edge belongs on the organ's surface.

    The patterns do not say so: how the features relate is learned, and one layer of a cortex passes for the next.
    """
    sites = pair.source.coordinates
    distance, nearest = KDTree(pair.target.coordinates).query(sites)
    outside = np.flatnonzero(distance > pair.target.resolution)
    stretches = pair.target.patches(2 * pair.side).of_site[nearest[outside]]
    least = 0.25 * len(sites) / len(pair.source.patches(pair.side).centres)
    edge = [
        own[np.argsort(distance[own])[int(_OUTER * len(own))]]
        for stretch in np.unique(stretches)
        if len(own := outside[stretches == stretch]) > least
    ]
    return Landmarks(sites[edge], pair.target.coordinates[nearest[edge]]) if edge else None
