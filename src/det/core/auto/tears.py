"""Find a piece of tissue that a tear has moved away, and that the smooth map has left misplaced.

Two signs must come together. One slice has a gap where the other has tissue; and some of the source's patches,
moved as one, look more like the target there than where they lie. The first alone is a hole, and the second
alone is a pattern that repeats.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from det.core.fields import gaussian_kernel
from det.core.footprint import Footprint
from det.core.points import Points, in_user_units, radius_of, spacing_of
from det.core.pose import closest_rotation, fit_pose, plane_rotation, scale_of
from det.core.stage import Stage
from det.core.transform import Transform

from .pose_search import OTHER_SIZE, PoseSearch
from .slices import Slices

# The signs are shares of the smaller slice. A weak one must be made up for by the other.
_LEAST_SIGN, _LEAST_PRODUCT = 0.03, 0.0035
# In radii of the smaller slice. Less is a matter of bending; more takes one cut end of layered tissue to the other.
_LEAST_MOVE, _MOST_MOVE = 0.25, 1.2
_TURNS = np.radians(np.arange(-40, 41, 8))
_N_TRIED = 4
_LEAST_SHARED = 30  # patches, to learn from how much true matches differ
_ON_PATCH = 0.8  # a place is on a patch within this many spacings of its centre
_UNLIKE = 0.3  # the share of true matches that may look unrelated
_MOST_LIKENESS = 1.3  # times the usual: a few patches of a rare kind must not make a piece


@dataclass(frozen=True, eq=False)
class LoosePiece:
    """A part of the source that fits better elsewhere.

    Attributes
    ----------
    transform
        Takes it there. Its support is the part's patches.
    share
        Of the source.
    side
        The slice that has the gap: `"source"` or `"target"`.
    """

    transform: Transform
    share: float
    side: str


def loose_piece(slices: Slices, search: PoseSearch, transform: Transform) -> LoosePiece | None:
    """The piece that `transform` leaves misplaced, if the slices are flat and both signs show one."""
    source, target = search.patches
    if source.coordinates.shape[1] != 2:
        return None
    in_source = source.coordinates * slices.source_frame.scale + slices.source_frame.centre
    placed = slices.target_frame(transform(in_source))
    in_source_gaps, in_target_gaps = _gaps(placed, target.coordinates)
    gap = abs(in_source_gaps - in_target_gaps)  # a tear opens one slice; ragged tissue has holes in both
    if gap < _LEAST_SIGN:
        return None
    # The map has begun to follow the tear, so the piece is taken as it came, without the bends.
    posed = source.coordinates @ _unbent(slices, transform).T
    matches = _Matches.of(Points(posed, source.features), placed, target)
    if matches is None:
        return None
    found = ((*matches.piece(places), places) for places in matches.other_places())
    gain, rows, places = max(found, key=lambda each: each[0], default=(0.0, slice(0), posed))
    if gain < _LEAST_SIGN or gain * gap < _LEAST_PRODUCT:
        return None
    pose = Stage(*fit_pose(source.coordinates, places, kind="affine"))
    better = Transform((in_user_units(pose, slices.source_frame, slices.target_frame),), in_source[rows])
    side = "source" if in_source_gaps > in_target_gaps else "target"
    return LoosePiece(better, len(better.support) / len(source), side)


def _gaps(source: np.ndarray, target: np.ndarray) -> list[float]:
    """The area of each slice's gaps in which the other has tissue, as a share of the smaller slice."""
    sides = Footprint.of(source), Footprint.of(target)
    smaller, shares = min(len(side.sites) * side.reach**2 for side in sides), []
    for own, other in (sides, sides[::-1]):
        uncovered = other.sites[own.may_enclose(other.sites) & ~own.covers(other.sites)]
        weight = other.reach**2 / smaller
        # Most pairs leave too little uncovered to be worth a triangulation.
        shares.append(weight * float(own.encloses(uncovered).sum()) if weight * len(uncovered) >= _LEAST_SIGN else 0.0)
    return shares


def _unbent(slices: Slices, transform: Transform) -> np.ndarray:
    """The map's turn and handedness, with the slices' own ratio of sizes unless they clearly differ in units."""
    linear = slices.normalised(transform.matrix)[0]
    scale = scale_of(linear)
    if 1 / OTHER_SIZE < scale / slices.unit_ratio < OTHER_SIZE:
        scale = slices.unit_ratio
    return scale * closest_rotation(linear, mirrored=np.linalg.det(linear) < 0)


@dataclass(frozen=True, eq=False)
class _Matches:
    """What each patch of the source would gain by lying on each of the target, in units of a usual match.

    Attributes
    ----------
    source, placed
        The source's patches before any bend, and where the map has put them.
    held
        The worth of each one's present match, which it gives up by moving.
    """

    source: np.ndarray
    placed: np.ndarray
    target: KDTree
    gains: np.ndarray
    held: np.ndarray
    spacings: tuple[float, float]

    @classmethod
    def of(cls, source: Points, placed: np.ndarray, target: Points) -> "_Matches | None":
        """`None` if too few patches match now to tell what a match looks like."""
        tree = KDTree(target.coordinates)
        spacings = spacing_of(KDTree(source.coordinates), 2), spacing_of(tree, 2)
        rows, columns = _on_patches(placed, tree, spacings[1])
        if len(rows) < _LEAST_SHARED:
            return None
        likeness = _likeness(source.features, target.features, rows, columns)
        usual = np.quantile(likeness[rows, columns], 0.6)
        if usual <= 0:
            return None
        likeness = np.minimum(likeness / usual, _MOST_LIKENESS)
        held, taken = np.zeros(len(source)), np.zeros(len(target))
        held[rows] = np.maximum(likeness[rows, columns], 0)
        columns, rows = _on_patches(target.coordinates, KDTree(placed), spacings[0])
        taken[columns] = likeness[rows, columns]
        return cls(source.coordinates, placed, tree, likeness - np.maximum(held[:, None], taken), held, spacings)

    @cached_property
    def radius(self) -> float:
        """Of the smaller slice."""
        return min(radius_of(self.source), radius_of(self.target.data))

    def other_places(self) -> Iterator[np.ndarray]:
        """The source under the few rigid moves that most of the gainful matches vote for."""
        is_near = cdist(self.placed, self.target.data) < 1.2 * _MOST_MOVE * self.radius
        rows, columns = np.nonzero((self.gains > 0.3) & is_near)
        if not len(rows):
            return
        weights, goals, spacing = self.gains[rows, columns], self.target.data[columns], max(self.spacings)
        centre, centred = self.placed[rows].mean(0), self.source - self.source[rows].mean(0)
        step = max(spacing / 2, self.radius / 50)  # thin tissue has small patches, and would make the grid huge
        turned = np.array([centred @ plane_rotation(turn).T for turn in _TURNS])
        half = int(2.5 * self.radius / step) + 2
        votes = np.zeros((len(turned), 2 * half, 2 * half))
        for tally, points in zip(votes, turned, strict=True):
            # Votes beyond the grid pile up on its rim, which no piece may move as far as.
            across, down = np.clip((goals - centre - points[rows]) / step + half, 0, 2 * half - 1).astype(np.intp).T
            tally[:] = np.bincount(across * 2 * half + down, weights, tally.size).reshape(tally.shape)
        votes = gaussian_filter(votes[:, 1:-1, 1:-1], 1, axes=(1, 2))
        peaks = np.argwhere((votes == maximum_filter(votes, 3)) & (votes > 0))
        for turn, *shift in peaks[np.argsort(-votes[tuple(peaks.T)], kind="stable")[:_N_TRIED]]:
            places = turned[turn] + centre + step * (np.array(shift) + 1.5 - half)
            for _ in range(3):
                pulls = weights * np.exp(-((places[rows] - goals) ** 2).sum(1) / (2 * spacing**2))
                places = Stage(*fit_pose(places[rows], goals, pulls + 1e-300, kind="rigid"))(places)
            yield places

    def piece(self, places: np.ndarray) -> tuple[float, np.ndarray]:
        """What the patches that gain, with their neighbours, by moving to `places` gain in all; and their rows."""
        rows, columns = _on_patches(places, self.target, self.spacings[1])
        gains, moves = -self.held, np.linalg.norm(places - self.placed, axis=1) / self.radius
        gains[rows] = self.gains[rows, columns]
        gains = np.where(moves > _LEAST_MOVE, gains, np.minimum(gains, 0))
        around = gaussian_kernel(self.source[rows], self.source, 1.5 * self.spacings[0])
        rows = rows[around @ gains > 0.1 * around.sum(1)]
        if not len(rows) or np.median(moves[rows]) > _MOST_MOVE:
            return 0.0, rows
        smaller = min(len(self.source), self.target.n * (self.spacings[1] / self.spacings[0]) ** 2)
        return float(gains[rows].sum() / smaller), rows


def _on_patches(places: np.ndarray, patches: KDTree, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the places that are on a patch, and of those patches."""
    distances, nearest = patches.query(places)
    rows = np.flatnonzero(distances < _ON_PATCH * spacing)
    return rows, nearest[rows]


def _likeness(source: np.ndarray, target: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For all pairs of patches, the log odds that they are one place, learnt from the pairs that are matched now."""
    differences, identity = source[rows] - target[columns], np.eye(source.shape[1])
    is_true = np.ones(len(rows), bool)
    for _ in range(3):
        shift, noise = differences[is_true].mean(0), np.atleast_2d(np.cov(differences[is_true].T))
        noise += (0.1 * noise.diagonal().mean() + 1e-3 * target.var(0).mean() + 1e-30) * identity
        whitening = np.linalg.inv(np.linalg.cholesky(noise)).T
        misfits = (((differences - shift) @ whitening) ** 2).sum(1)
        is_true = misfits <= np.quantile(misfits, 1 - _UNLIKE)
    distances = cdist((source - shift) @ whitening, target @ whitening, "sqeuclidean")
    density = np.square(np.square(1 / (1 + distances / (2 * max(np.median(misfits), 1)))))  # with Student's tails
    return np.log(_UNLIKE + (1 - _UNLIKE) * density / np.sqrt(density.mean(0) * density.mean(1)[:, None]))
