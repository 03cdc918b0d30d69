"""The poses of all sections at once, by robust least squares over every pair's matches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from det.core.geometry.points import radius_of, rms_distance
from det.core.geometry.pose import homogeneous, moved, plane_rotation, scale_of, similarity

_N_ROUNDS = 6
_N_IN_PATCH = 9
_LEAST_MISFIT = 0.005  # of the radius: pairs that fit this well are not told apart


@dataclass(frozen=True, eq=False)
class Link:
    """Points of two sections that are the same places, and how much that counts."""

    source: int
    target: int
    sites: np.ndarray
    matches: np.ndarray
    weight: float

    def under(self, poses: np.ndarray) -> "Link":
        """With each side moved by its section's pose."""
        return replace(
            self, sites=moved(poses[self.source], self.sites), matches=moved(poses[self.target], self.matches)
        )

    @cached_property
    def growth(self) -> float:
        """The logarithm of the target's size over the source's."""
        return float(np.log(scale_of(similarity(self.sites, self.matches)[:2, :2])))

    @property
    def swelling(self) -> float:
        """The `growth` of small patches, on average. Unlike that of the whole, it shows a wall that thickens."""
        patches = KDTree(self.sites).query(self.sites, min(_N_IN_PATCH, len(self.sites)))[1]
        spreads = np.array(
            [side[patches] - side[patches].mean(1, keepdims=True) for side in (self.sites, self.matches)]
        )
        moments = spreads.mT @ spreads
        moments += 1e-6 * np.trace(moments, axis1=2, axis2=3)[..., None, None] * np.eye(2)  # sites may lie on a line
        before, after = np.linalg.slogdet(moments).logabsdet
        return float((after - before).mean() / 4)

    @property
    def misfit(self) -> float:
        """The root mean square distance between the sides, as a share of their radius."""
        return rms_distance(self.sites, self.matches) / radius_of(self.matches)


def robust_weights(links: Sequence[Link], misfits: Sequence[float]) -> np.ndarray:
    """The links' weights, lowered for those that fit far worse than is usual."""
    usual = max(float(np.median(misfits)), _LEAST_MISFIT)
    return np.array([link.weight for link in links]) / (1 + (np.array(misfits) / (2 * usual)) ** 2)


def joint_poses(links: Sequence[Link], poses: np.ndarray, units: np.ndarray, fixed: int) -> np.ndarray:
    """Improve on `poses`, which must be roughly right. That of section `fixed` stays.

    Sections with the same number in `units` share one scale.
    """
    n_sections = len(poses)
    poses = poses.copy()
    columns = np.column_stack([np.arange(3 * n_sections).reshape(-1, 3), 3 * n_sections + units])
    free = np.setdiff1d(columns, columns[fixed])
    for _ in range(_N_ROUNDS):
        placed = [link.under(poses) for link in links]
        unit = np.median([radius_of(link.matches) for link in placed])
        centre = np.median([link.matches.mean(0) for link in placed], axis=0)
        blocks = []
        places = []
        rhs = np.zeros(columns.max() + 1)
        for link, weight in zip(placed, robust_weights(placed, [link.misfit for link in placed]), strict=True):
            # Both sides move as their midpoints do, so shrinking the stack gains nothing.
            motions = _motions(((link.sites + link.matches) / 2 - centre) / unit)
            design = np.hstack([motions, -motions])
            weight = weight / len(link.sites)
            places.append(np.r_[columns[link.source], columns[link.target]])
            blocks.append(weight * design.T @ design)
            np.add.at(rhs, places[-1], weight * design.T @ (link.matches - link.sites).ravel() / unit)
        entries = np.repeat(places, 8, axis=1).ravel(), np.tile(places, 8).ravel()
        system = sp.csc_array((np.ravel(blocks), entries), shape=(len(rhs), len(rhs)))[free][:, free]
        step = np.zeros(len(rhs))
        step[free] = spsolve(system + 1e-12 * sp.eye_array(len(free)), rhs[free])
        for pose, (*shift, rotation, growth) in zip(poses, step[columns], strict=True):
            linear = np.exp(growth) * plane_rotation(rotation)
            pose[:] = homogeneous(linear, centre - linear @ centre + unit * np.array(shift)) @ pose
    return poses


def _motions(points: np.ndarray) -> np.ndarray:
    """How each coordinate changes with two shifts, a rotation and a growth."""
    (x, y) = points.T
    one = np.ones(len(points))
    return np.stack([np.c_[one, 0 * one, -y, x], np.c_[0 * one, one, x, y]], axis=1).reshape(-1, 4)
