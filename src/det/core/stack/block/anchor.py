"""From an aligned stack and its block's faces to the stack in the block's frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.points import Frame
from det.core.geometry.pose import homogeneous
from det.core.runtime.parallel import parallel_map
from det.core.transform import Transform

from .checks import jolted_faces, rotated_faces, small_faces, unfit_faces
from .fit import fit_stages
from .joins import Joins
from .rotations import ROTATIONS, Path, Trials, best_path
from .shapes import Face, Rim, centre_of, corners_of, reach_of

# A face's tolerance allows for tracing, and for the bends that stay in a section whose pairs are rough.
_TRACING = 0.018
_BENDS = 0.5
_MOST_BENDS = 0.04
_SAME_UNITS = np.log(1.25)


@dataclass(frozen=True, eq=False)
class Block:
    """Every section's rim, in its own coordinates, and for some their face: a shapely region in the block's frame."""

    rims: Sequence[Rim]
    regions: Mapping[int, Any]


@dataclass(frozen=True, eq=False)
class Anchoring:
    """What came of the faces.

    Attributes
    ----------
    used, refused
        The sections that were laid on their face, and those whose face does not belong.
    is_clear
        Whether the stack fits them clearly best in one rotation and handedness.
    """

    used: Sequence[int]
    refused: Sequence[int]
    is_clear: bool


def anchored(
    block: Block, transforms: Sequence[Transform], joins: Joins, bridged: np.ndarray, freedom: Freedom
) -> tuple[list[Transform], Anchoring]:
    """Each section's transform, continued into the block's frame."""
    rims = [rim.moved(own) for rim, own in zip(block.rims, transforms, strict=True)]
    of_stack, of_block = _frames(rims, block.regions, is_scaled=freedom.scalings != (False,))
    into = Transform.from_matrix(np.linalg.inv(homogeneous(of_stack.scale * np.eye(2), of_stack.centre)))
    back = Transform.from_matrix(homogeneous(of_block.scale * np.eye(2), of_block.centre))
    looseness = np.hypot(_TRACING, min(_BENDS * np.median(joins.roughness), _MOST_BENDS))
    faces = {k: Face.from_region(region, of_block, looseness) for k, region in block.regions.items()}
    maps, anchoring = _laid([rim.moved(into) for rim in rims], faces, joins, bridged, freedom)
    return [
        freedom.restricted(own.then(into).then(further).then(back))
        for own, further in zip(transforms, maps, strict=True)
    ], anchoring


def _frames(rims: Sequence[Rim], regions: Mapping[int, Any], *, is_scaled: bool) -> tuple[Frame, Frame]:
    """Those of the stack and of the block, in which each is about the origin and has a radius of about 1."""
    own = np.array([rims[k].reach for k in regions])
    reaches = np.array([reach_of(corners_of(region)) for region in regions.values()])
    unit = float(np.median(reaches.mean(1)))
    factor = float(np.median(reaches.mean(1) / own.mean(1)))
    if not is_scaled and abs(np.log(factor)) > _SAME_UNITS:
        raise ValueError(
            f"block_faces are {factor:.3g} times as large as their sections, whose sizes are fixed. Convert the "
            "outlines to the sections' units, or drop scale=False and model='rigid'."
        )
    centres = np.median(centre_of(own), axis=0), np.median(centre_of(reaches), axis=0)
    return Frame(centres[0], unit / factor if is_scaled else unit), Frame(centres[1], unit)


def _laid(
    rims: Sequence[Rim], faces: Mapping[int, Face], joins: Joins, bridged: np.ndarray, freedom: Freedom
) -> tuple[list[Transform], Anchoring]:
    """Each section's map, between the two frames."""
    trials = dict(zip(faces, parallel_map(lambda k: Trials.from_outlines(rims[k], faces[k]), list(faces)), strict=True))
    # A bridged section's place is a guess, which must not pull at the others.
    apart = {} if bridged[list(faces)].all() else {k: face for k, face in faces.items() if bridged[k]}
    maps, path, used = _together(rims, {k: faces[k] for k in faces if k not in apart}, trials, joins, freedom)
    if apart:
        rotations = [
            trials[k].best_near(rotation) if k in apart else rotation for k, rotation in enumerate(path.rotations)
        ]
        unbound = replace(path, rotations=np.array(rotations), jumps=np.ones_like(path.jumps))
        alone = _fitted(rims, apart, trials, unbound, joins, freedom)
        used |= apart.keys() - unfit_faces(rims, apart, alone)
        maps = [alone[k] if k in apart and k in used else own for k, own in enumerate(maps)]
    maps = [Transform.from_matrix(own.matrix) if bridged[k] else own for k, own in enumerate(maps)]
    return maps, Anchoring(sorted(used), sorted(faces.keys() - used), path.is_clear)


def _together(
    rims: Sequence[Rim], faces: Mapping[int, Face], trials: Mapping[int, Trials], joins: Joins, freedom: Freedom
) -> tuple[list[Transform], Path, set[int]]:
    """Fit, and fit again without the faces that do not belong. Also returns the sections whose faces are left."""
    small = small_faces(rims, faces)
    kept = {k: face for k, face in faces.items() if k not in small}
    while 3 * len(kept) >= 2 * len(faces):
        tried = {k: trials[k] for k in kept}
        path = best_path(tried, joins, may_flip=True in freedom.mirrorings)
        if not (refused := rotated_faces(tried, path) or jolted_faces(kept, tried, path, joins)):
            maps = _fitted(rims, kept, trials, path, joins, freedom)
            if not (refused := unfit_faces(rims, kept, maps)):
                return maps, path, set(kept)
        kept = {k: face for k, face in kept.items() if k not in refused}
    raise ValueError(
        "More than a third of block_faces do not fit their sections. Check that each outline has its own section's "
        "name, that all lie in one frame, and that the section fills most of it and has no debris around it. Or leave "
        "block_faces out."
    )


def _fitted(
    rims: Sequence[Rim],
    faces: Mapping[int, Face],
    trials: Mapping[int, Trials],
    path: Path,
    joins: Joins,
    freedom: Freedom,
) -> list[Transform]:
    poses = np.array([homogeneous(ROTATIONS[rotation], np.zeros(2)) for rotation in path.rotations])
    poses[list(faces)] = [trials[k].pose(path.rotations[k]) for k in faces]
    stages = fit_stages(rims, faces, poses, joins, path.jumps, freedom)
    return [Transform((stage,), rim.sites.copy()) for stage, rim in zip(stages, rims, strict=True)]
