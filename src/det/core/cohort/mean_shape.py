"""The map from the frame in which samples were registered to the frame of their mean shape, or of one of them."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from det.core.algorithm.coherence import gaussian_coherence
from det.core.geometry.points import Frame, Points, radius_of
from det.core.geometry.pose import closest_rotation, homogeneous, moved, scale_of, similarity
from det.core.transform import Transform
from det.core.transform.stage import Stage, in_user_units
from det.core.transform.unfold import unfolded

# Lengths are in units of the cohort's pooled standard deviation.
_WIDTH, _MOST_MODES, _RIDGE = 0.7, 200, 1e-4
_N_SITES, _LEAST_SITES, _LEAST_OF_PIECE = 6000, 200, 10  # in all, of a sample, and for a pose
_N_ITERATIONS = 12
_OTHER_UNIT = 1.5  # individuals differ less in size


def to_mean_shape(
    samples: Mapping[int, Points], transforms: Mapping[int, Transform], weights: Mapping[int, float], model: str
) -> Transform:
    """Generalised Procrustes analysis of the samples in `weights`, with the registrations as correspondences.

    The mean shape is a smooth function of the present frame, so it has no seam where a sample ends. It takes the
    samples' mean pose. With one sample, it is that sample's own frame. Each piece of a torn sample has a pose of its
    own, so that the tear is no part of the mean.
    """
    count = max(_N_SITES // len(weights), _LEAST_SITES)
    own: list[np.ndarray] = []
    placed, masses, largest = [], [], []
    for k, weight in weights.items():
        sites = _some(samples[k].coordinates, count)
        at, pieces = transforms[k](sites), transforms[k].piece_of(sites)
        largest.append(len(own))
        for piece in np.flatnonzero(np.bincount(pieces) >= min(_LEAST_OF_PIECE, np.bincount(pieces).max())):
            own.append(sites[pieces == piece])
            placed.append(at[pieces == piece])
            masses.append(np.full(len(own[-1]), weight * radius_of(at) ** 2 / len(at)))
    mass = np.concatenate(masses)
    frame = Frame.of(*placed)
    points, splits = frame(np.vstack(placed)), np.cumsum([len(sites) for sites in own])[:-1]
    regression, stage = _Regression(points, mass / mass.sum(), model), Stage(np.eye(2), np.zeros(2))

    def poses(shape: np.ndarray) -> list[np.ndarray]:
        return [similarity(sites, part) for sites, part in zip(own, np.split(shape, splits), strict=True)]

    shape = points
    if model in ("nonrigid", "affine"):
        for _ in range(_N_ITERATIONS):
            goals = np.vstack([moved(pose, sites) for pose, sites in zip(poses(shape), own, strict=True)])
            goals = moved(similarity(goals, points), goals)  # or the shape would shrink to a point
            shape = regression.fitted(goals)
        stage = regression.stage(goals)
    to_shape = Transform((in_user_units(stage, frame, Frame(np.zeros(2), 1.0)),), np.empty((0, 2)))
    return to_shape.then(Transform.from_matrix(_mean_inverse(np.array(poses(shape))[largest])))


def _some(points: np.ndarray, count: int) -> np.ndarray:
    return points[np.random.default_rng(0).permutation(len(points))[:count]]


class _Regression:
    """Weighted least squares for an affine map of fixed points, plus a smooth field if the model has one."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, model: str) -> None:
        self.design = np.column_stack([np.ones(len(points)), points])
        self.coherence = gaussian_coherence(points, _WIDTH, _MOST_MODES, 1e-5) if model == "nonrigid" else None
        if self.coherence is not None:
            self.design = np.hstack([self.design, self.coherence.factor])
        self.weighted = self.design.T * weights
        ridge = np.where(np.arange(len(self.weighted)) < 3, 0, _RIDGE)
        self.system = cho_factor(self.weighted @ self.design + np.diag(ridge))

    def fitted(self, goals: np.ndarray) -> np.ndarray:
        return self.design @ cho_solve(self.system, self.weighted @ goals)

    def stage(self, goals: np.ndarray) -> Stage:
        coefficients = cho_solve(self.system, self.weighted @ goals)
        linear, offset = coefficients[1:3].T, coefficients[0]
        if self.coherence is None:
            return Stage(linear, offset)
        return unfolded(Stage(linear, offset, self.coherence.field(coefficients[3:] @ np.linalg.inv(linear).T)))


def _mean_inverse(poses: np.ndarray) -> np.ndarray:
    """The similarity that undoes these on average, with the handedness and the unit that most of them have."""
    inverses = np.linalg.inv(poses)
    scales, hands = scale_of(inverses[:, :2, :2]), np.sign(np.linalg.det(inverses))
    usual_scale = np.sort(scales)[(len(scales) - 1) // 2]
    same_unit = np.abs(np.log(scales / usual_scale)) < np.log(_OTHER_UNIT)
    hand = np.sign(hands[same_unit].sum()) or hands[same_unit][0]
    alike = inverses[same_unit & (hands == hand)]
    rotation = closest_rotation(alike[:, :2, :2].sum(0), mirrored=hand < 0)
    return homogeneous(np.exp(np.log(scales[same_unit]).mean()) * rotation, alike[:, :2, 2].mean(0))
