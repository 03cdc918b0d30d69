"""Find the faces that do not belong: of another section, or from a photograph that lies in another frame.

One such face would pull its section from its neighbours, or shrink them all to fit inside it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from det.core.transform import Transform

from .joins import Joins
from .rotations import MOST_REGRET, Path, Trials
from .shapes import Face, Rim, centre_of

_JOLT, _ROUGH_JOLT = 0.09, 2.0  # in radii, and times the pairs' roughness
_CLOSE = 2.0  # tolerances
_LEAST_CLOSE, _USUALLY_CLOSE = 0.2, 0.4  # shares of a rim
_MOST_STRAIN = np.log(1.25)


def small_faces(rims: Sequence[Rim], faces: Mapping[int, Face]) -> set[int]:
    """Those that are far smaller than their section. A larger one may hold a piece that the section lost."""
    return {k for k, face in faces.items() if np.log(rims[k].reach.mean() / face.reach.mean()) > _MOST_STRAIN}


def rotated_faces(trials: Mapping[int, Trials], path: Path) -> set[int]:
    """Those that their section fits far better in another rotation than its neighbours allow."""
    return {k for k, own in trials.items() if own.costs[path.rotations[k]] > own.costs.min() + MOST_REGRET}


def jolted_faces(faces: Mapping[int, Face], trials: Mapping[int, Trials], path: Path, joins: Joins) -> set[int]:
    """Those that leave the line of the faces beside them, while their section does not.

    Where only the section leaves it, the pairs erred, and where both do, the organ changes.
    """
    kept = np.array(sorted(faces))
    z = np.r_[0, np.cumsum(joins.gaps)]
    runs = np.r_[0, np.cumsum(path.jumps)]
    centres, shifts = np.zeros((2, len(z), 2))
    centres[kept] = [centre_of(faces[k].reach) for k in kept]
    shifts[kept] = [trials[k].pose(path.rotations[k])[:2, 2] for k in kept]
    most = _JOLT + _ROUGH_JOLT * np.median(joins.roughness)
    while len(kept) > 2:
        before = np.diff(z[kept])[:-1]
        after = np.diff(z[kept])[1:]
        # How far each inner face is off the line. An organ can curve the more, the further away the other two are.
        bands = np.array([-after, before + after, -before]) / (before + after) / np.maximum(before * after, 1)
        off_the_line = sp.diags_array(bands, offsets=(0, 1, 2), shape=(len(before), len(kept))).tocsr()
        of_faces = off_the_line @ centres[kept]
        of_both = off_the_line @ shifts[kept]
        is_shared = (np.hypot(*of_both.T) < np.hypot(*of_faces.T)) & (runs[kept[:-2]] == runs[kept[2:]])
        unexplained = np.where(is_shared[:, None], of_both, of_faces)
        # An organ's tip can veer, and beyond a doubtful join its section cannot show that.
        unexplained[0] *= not joins.is_doubtful[kept[0] : kept[1]].any()
        unexplained[-1] *= not joins.is_doubtful[kept[-2] : kept[-1]].any()
        # A jolted face puts those beside it off their lines too. Each is blamed for as much as it alone explains.
        blame = np.hypot(*(off_the_line.T @ unexplained).T) / np.sqrt(off_the_line.power(2).sum(0))
        if blame.max() < most:
            break
        kept = np.delete(kept, blame.argmax())
    return faces.keys() - kept.tolist()


def unfit_faces(rims: Sequence[Rim], faces: Mapping[int, Face], maps: Sequence[Transform]) -> set[int]:
    """Those that their section fits in too few places, or only by a stretch that no cutting explains."""
    misses = {k: (rims[k].moved(maps[k]).reach - face.reach) / face.tolerance for k, face in faces.items()}
    shares = {k: (np.abs(own) < _CLOSE).mean() for k, own in misses.items()}
    if np.median([*shares.values()]) < _USUALLY_CLOSE:
        return set(faces)
    strains = {k: np.log(np.linalg.svdvals(maps[k].matrix[:2, :2])) for k in faces}
    usual = np.median([*strains.values()])
    return {k for k in faces if shares[k] < _LEAST_CLOSE or np.abs(strains[k] - usual).max() > _MOST_STRAIN}
