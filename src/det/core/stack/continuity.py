"""How well one section continues another, for where their registration is in doubt.

A registration must allow for pieces that overlap only in part, so on changing anatomy it can follow one look-alike
patch. Here all the tissue of both sections counts. Where an organ tapers, the smaller of two whole sections also lies
inside the larger, which leaves little but the rotation to find.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from det.core.freedom import Freedom
from det.core.geometry.footprint import Footprint
from det.core.geometry.points import Points, radius_of
from det.core.geometry.pose import homogeneous, moved, plane_rotation, reflection, scale_of
from det.core.geometry.voxels import even_groups, group_sums
from det.core.search.climb import climb
from det.core.transform.fields import gaussian_kernel

from .graph import JoinCandidates
from .pairs import Edge
from .rim import ANGLES, rim_of
from .summary import Summary

_N_SITES = 250
_COMPASS = np.vstack([np.eye(3), -np.eye(3)])  # a rotation and two shifts, each way
# Lengths are in radii.
_BANDWIDTH = 0.1
_ON_TISSUE = 0.15
_NESTING_GAP_COST = 2.0  # in the search for a nested pose, which must not leave the larger section
# What counts beside the patterns' correlation, and in its units: from a logistic fit to the joins of cut volumes.
_GAP_COST, _PIECES_GAP_COST = 0.9, 0.4  # for each radius between the tissues
_MIRROR_COST = 0.4  # in a long stack of which no section lies face down
_LEAD = 0.05  # by which a pose must beat the winner of the vote
_FEW_VOTES = 0.05  # with fewer votes, the winner is little better than a guess
# Pieces that overlap in part also gain by being laid on each other, so all of these must speak for whole sections.
_TAPER = 0.9  # the smaller section's radius, at most, as a share of the larger's
_LEAST_SURE_JOINS, _MOST_SURE_JOINS = 3, 8  # the sure joins nearby
_USUAL_NESTING = 0.95  # of those joins, at least
_OTHER_UNITS = 2.0  # a ratio of the distances between cells


@dataclass(frozen=True, eq=False)
class Continuity:
    """Judges a doubtful join's poses, and a nested one. `read` gives a pair's cells, the source first."""

    summaries: Sequence[Summary]
    read: Callable[[Edge], tuple[Points, Points]]
    freedom: Freedom

    def __call__(self, candidates: JoinCandidates, sure: Mapping[Edge, np.ndarray]) -> np.ndarray | None:
        """A better pose than the first candidate, if there is one. `sure` has the poses of the joins beyond doubt."""
        are_whole = self._sections_nest(candidates.edge, sure)
        has_few_votes = candidates.votes < _FEW_VOTES
        if not (are_whole or has_few_votes):
            return None
        source, target = map(_Sketch.from_section, self.read(candidates.edge))
        any_mirrored = any(np.linalg.det(pose) < 0 for pose in sure.values())
        nested = []
        tapers = min(source.radius, target.radius) <= _TAPER * max(source.radius, target.radius)
        if are_whole and (tapers or has_few_votes) and self._share_units(candidates):
            # A cut piece of a symmetric organ nests best face down, so only a stack with such sections gets another.
            mirrorings = [mirrored for mirrored in self.freedom.mirrorings if any_mirrored or not mirrored]
            nested = [_nested_pose(source, target, mirrored=mirrored) for mirrored in mirrorings]
        poses = np.array([*candidates.poses, *nested])
        found = _ContinuityScore.from_poses(source, target, poses)
        rarity = 0.0 if any_mirrored else len(sure) / (len(sure) + 2)
        scores = found.correlation - (_GAP_COST if are_whole else _PIECES_GAP_COST) * found.gap
        scores -= _MIRROR_COST * rarity * (np.linalg.det(poses) < 0)
        scores[0] += _LEAD
        best = scores.argmax()
        return poses[best] if best else None

    def _share_units(self, candidates: JoinCandidates) -> bool:
        """Whether sizes can be compared. A tip's cells may be sparse too, but then its pairs do not resize it."""
        source, target = (self.summaries[k] for k in candidates.edge)
        spacing, growth = np.log([target.spacing / source.spacing, scale_of(candidates.poses[0, :2, :2])])
        is_converted = abs(spacing) > np.log(_OTHER_UNITS) and growth / spacing > 0.5
        return self.freedom.scalings != (True,) and not is_converted

    def _sections_nest(self, edge: Edge, sure: Mapping[Edge, np.ndarray]) -> bool:
        """Whether the sure joins near this one show a stack of whole sections."""
        near = sorted(sure, key=lambda other: abs(sum(other) - sum(edge)))[:_MOST_SURE_JOINS]
        nestings = [_nesting(self.summaries[one[0]], self.summaries[one[1]], sure[one]) for one in near]
        return len(near) >= _LEAST_SURE_JOINS and bool(np.mean(nestings) > _USUAL_NESTING)


def _nesting(source: Summary, target: Summary, pose: np.ndarray) -> float:
    """The share of one section that lies on the other, whichever is greater."""
    sides = moved(pose, source.sites), target.sites
    reach = _ON_TISSUE * max(map(radius_of, sides))
    return max(float(Footprint.from_reach(a, reach).covers(b).mean()) for a, b in (sides, sides[::-1]))


@dataclass(frozen=True, eq=False)
class _Sketch:
    """A section's broad pattern at a few hundred sites, and the centre and radius of its rim."""

    sites: KDTree
    features: np.ndarray
    centre: np.ndarray
    radius: float

    @classmethod
    def from_section(cls, section: Points) -> "_Sketch":
        groups = even_groups(section.coordinates, min(_N_SITES, 0.8 * len(section)))
        sizes = np.bincount(groups)
        sites = group_sums(groups, section.coordinates) / sizes[:, None]
        centre, radius = rim_of(sites)
        radius = max(radius, 1e-3 * np.ptp(section.coordinates, axis=0).max())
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
class _ContinuityScore:
    """For each of some poses, with every site of either section paired with the nearest of the other."""

    correlation: np.ndarray  # of the pairs' features
    gap: np.ndarray  # between the pairs' sites, in radii of the larger section

    @classmethod
    def from_poses(cls, source: _Sketch, target: _Sketch, poses: np.ndarray) -> "_ContinuityScore":
        scales = scale_of(poses[:, :2, :2])[:, None]
        radii = np.maximum(scales * source.radius, target.radius)
        there, on_target = target.sites.query(moved(poses, source.sites.data))
        back, on_source = source.sites.query(moved(np.linalg.inv(poses), target.sites.data))
        gaps = there / radii, back * scales / radii

        likeness = source.features @ target.features.T
        n_y, n_x = likeness.shape
        product = (likeness[range(n_y), on_target].sum(1) + likeness[on_source, range(n_x)].sum(1)) / (n_y + n_x)
        (mean_y, variance_y) = source.moments(on_source)
        (mean_x, variance_x) = target.moments(on_target)
        return cls(
            (product - np.vecdot(mean_y, mean_x)) / np.sqrt(variance_y * variance_x + 1e-30),
            np.sqrt(sum((side**2).mean(1) for side in gaps)),
        )


def _nested_pose(source: _Sketch, target: _Sketch, *, mirrored: bool) -> np.ndarray:
    """The best pose near those that lay centre on centre."""
    linear = reflection(2) if mirrored else np.eye(2)

    def in_own_units(linear: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """From poses between the rims' centres, in the target's radii."""
        offset = target.centre + target.radius * offset - linear @ source.centre
        return np.array([homogeneous(*pose) for pose in zip(linear, offset, strict=True)])

    def score(linear: np.ndarray, offset: np.ndarray) -> np.ndarray:
        found = _ContinuityScore.from_poses(source, target, in_own_units(linear, offset))
        return found.correlation - _NESTING_GAP_COST * found.gap

    steps = [np.outer(ANGLES, [1, 0, 0]), *(size * _COMPASS for size in np.geomspace(0.08, 0.01, 10)[:-1])]
    rounds = (np.array([np.column_stack([plane_rotation(angle), shift]) for angle, *shift in own]) for own in steps)
    return in_own_units(*climb(score, linear[None], np.zeros((1, 2)), rounds)[:2])[0]
