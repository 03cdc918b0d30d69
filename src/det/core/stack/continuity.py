"""How well one section continues another, for where their registration is in doubt.

A registration must allow for pieces that overlap only in part, so on changing anatomy it can follow one look-alike
patch. Where an organ tapers, the smaller of two whole sections lies inside the larger, which leaves little but the
turn to find.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from det.core.fields import gaussian_kernel
from det.core.freedom import Freedom
from det.core.points import Points, radius_of
from det.core.pose import homogeneous, plane_rotation, reflection, scale_of
from det.core.voxels import even_groups, group_sums

from .graph import moved
from .pairs import Edge, Outline

_N_SITES = 250
_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
# Lengths are in radii.
_BANDWIDTH, _ON_TISSUE = 0.1, 0.15
_GAP_COST = 2.0  # a gap of a tenth between the tissues costs 0.2 of the patterns' correlation
_LEAD = 0.2  # in score, by which a nested pose must beat that of the pairs
# Pieces that overlap in part also gain by being laid on each other, so all of these must speak for whole sections.
_TAPER = 0.9  # the smaller section's radius, at most, as a share of the larger's
_LEAST_WITNESSES, _MOST_WITNESSES = 3, 8  # the sure joins nearby
_USUAL_NESTING = 0.95  # of those joins, at least
_LEAST_NESTING, _LEAST_CORRELATION, _MOST_CORRELATION_LOST = 0.9, 0.25, 0.15
_MIRROR_COST, _RARE_MIRROR_COST = 0.05, 0.3  # where sections do lie face down, and where none does
_OTHER_UNITS = 2.0  # a ratio of the distances between cells


@dataclass(frozen=True, eq=False)
class SecondOpinion:
    """Sets a nested pose against that of a doubtful join. `read` gives a pair's cells, the source first."""

    outlines: Sequence[Outline]
    read: Callable[[Edge], tuple[Points, Points]]
    freedom: Freedom

    def __call__(self, edge: Edge, present: np.ndarray, sure: Mapping[Edge, np.ndarray]) -> np.ndarray | None:
        """A clearly better pose than `present`, if there is one. `sure` has the poses of the joins beyond doubt."""
        spacings = [self.outlines[k].spacing for k in edge]
        # Which section is the smaller is known only if they share their units.
        if self.freedom.scalings == (True,) or max(spacings) > _OTHER_UNITS * min(spacings):
            return None
        if not self._sections_nest(edge, sure):
            return None
        source, target = map(_Sketch.of, self.read(edge))
        if min(source.radius, target.radius) > _TAPER * max(source.radius, target.radius):
            return None
        # A cut piece of a symmetric organ nests best face down, so only a stack with such sections gets another.
        any_mirrored = any(np.linalg.det(pose) < 0 for pose in sure.values())
        mirrorings = [mirrored for mirrored in self.freedom.mirrorings if any_mirrored or not mirrored]
        poses = np.array([present, *(_nested_pose(source, target, mirrored=mirrored) for mirrored in mirrorings)])
        found = _Continuity.of(source, target, poses)
        rarity = 0.0 if any_mirrored else len(sure) / (len(sure) + 2)
        scores = found.score - np.interp(rarity, (0, 1), (_MIRROR_COST, _RARE_MIRROR_COST)) * (np.linalg.det(poses) < 0)
        best = scores.argmax()
        least_correlation = max(_LEAST_CORRELATION, found.correlation[0] - _MOST_CORRELATION_LOST)
        is_sound = found.nesting[best] > _LEAST_NESTING and found.correlation[best] > least_correlation
        return poses[best] if is_sound and scores[best] > scores[0] + _LEAD else None

    def _sections_nest(self, edge: Edge, sure: Mapping[Edge, np.ndarray]) -> bool:
        """Whether the sure joins near this one show a stack of whole sections."""
        near = sorted(sure, key=lambda other: abs(sum(other) - sum(edge)))[:_MOST_WITNESSES]
        nestings = [_nesting(self.outlines[one[0]], self.outlines[one[1]], sure[one]) for one in near]
        return len(near) >= _LEAST_WITNESSES and bool(np.mean(nestings) > _USUAL_NESTING)


def _nesting(source: Outline, target: Outline, pose: np.ndarray) -> float:
    """The share of one section that lies on the other, whichever is greater."""
    sides = moved(pose, source.sites), target.sites
    reach = _ON_TISSUE * max(map(radius_of, sides))
    return max(float((KDTree(a).query(b)[0] < reach).mean()) for a, b in (sides, sides[::-1]))


@dataclass(frozen=True, eq=False)
class _Sketch:
    """A section's broad pattern at a few hundred sites, and the centre and radius of its rim."""

    sites: KDTree
    features: np.ndarray
    centre: np.ndarray
    radius: float

    @classmethod
    def of(cls, section: Points) -> "_Sketch":
        groups = even_groups(section.coordinates, min(_N_SITES, 0.8 * len(section)))
        sizes = np.bincount(groups)
        sites = group_sums(groups, section.coordinates) / sizes[:, None]
        # Steiner's point and half the mean width, which neither holes nor a few stray sites move.
        headings = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        reach = np.quantile(sites @ headings.T, 0.99, axis=0)
        extent = np.ptp(section.coordinates, axis=0).max()
        centre, radius = 2 * reach @ headings / len(headings), max(float(reach.mean()), 1e-3 * extent)
        weights = gaussian_kernel(sites, sites, _BANDWIDTH * radius)
        features = weights @ group_sums(groups, section.features) / (weights @ sizes)[:, None]
        return cls(KDTree(sites), features - features.mean(0), centre, radius)

    def moments(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of site numbers, the features' mean and total variance over all sites and those again."""
        counts = 1 + np.array([np.bincount(row, minlength=self.sites.n) for row in chosen])
        shares = counts / counts.sum(1, keepdims=True)
        mean = shares @ self.features
        return mean, np.abs(shares @ (self.features**2).sum(1) - np.vecdot(mean, mean))


@dataclass(frozen=True, eq=False)
class _Continuity:
    """For each of some poses, with every site of either section paired with the nearest of the other."""

    correlation: np.ndarray  # of the pairs' features
    gap: np.ndarray  # between the pairs' sites, in radii of the larger section
    nesting: np.ndarray  # the share of one section that lies on the other, whichever is greater

    @classmethod
    def of(cls, source: _Sketch, target: _Sketch, poses: np.ndarray) -> "_Continuity":
        scales = scale_of(poses[:, :2, :2])[:, None]
        radii = np.maximum(scales * source.radius, target.radius)
        there, on_target = target.sites.query(moved(poses, source.sites.data))
        back, on_source = source.sites.query(moved(np.linalg.inv(poses), target.sites.data))
        gaps = there / radii, back * scales / radii

        likeness = source.features @ target.features.T
        n_y, n_x = likeness.shape
        product = (likeness[range(n_y), on_target].sum(1) + likeness[on_source, range(n_x)].sum(1)) / (n_y + n_x)
        (mean_y, variance_y), (mean_x, variance_x) = source.moments(on_source), target.moments(on_target)
        return cls(
            (product - np.vecdot(mean_y, mean_x)) / np.sqrt(variance_y * variance_x + 1e-30),
            np.sqrt(sum((side**2).mean(1) for side in gaps)),
            np.max([(side < _ON_TISSUE).mean(1) for side in gaps], axis=0),
        )

    @property
    def score(self) -> np.ndarray:
        return self.correlation - _GAP_COST * self.gap


def _nested_pose(source: _Sketch, target: _Sketch, *, mirrored: bool) -> np.ndarray:
    """The best pose near those that lay centre on centre."""
    linear = reflection(2) if mirrored else np.eye(2)
    pose = homogeneous(linear, target.centre - linear @ source.centre)
    moves = np.outer(_ANGLES, [1, 0, 0])
    for step in np.geomspace(0.08, 0.01, 10):
        poses = np.array([_turn_and_shift(move[0], move[1:], target) for move in moves]) @ pose
        pose = poses[_Continuity.of(source, target, poses).score.argmax()]
        moves = step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    return pose


def _turn_and_shift(angle: float, shift: np.ndarray, section: _Sketch) -> np.ndarray:
    """About the section's centre, and in its radii."""
    turn = plane_rotation(angle)
    return homogeneous(turn, section.centre - turn @ section.centre + section.radius * shift)
