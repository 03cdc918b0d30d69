"""The map from the frame in which samples were registered to the frame of their mean shape, or of one of them."""

from collections.abc import Mapping

import numpy as np

from det.core.deform.basis import WarpBasis
from det.core.geometry.points import Frame, Points, radius_of
from det.core.geometry.pose import closest_rotation, homogeneous, moved, scale_of, similarity
from det.core.transform import Transform
from det.core.transform.stage import Stage, in_user_units
from det.core.transform.unfold import unfolded

# Lengths are in units of the cohort's pooled standard deviation.
_WIDTH = 0.7
_MOST_MODES = 200
_RIDGE = 1e-4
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
    placed = []
    masses = []
    largest = []
    for k, weight in weights.items():
        sites = _some(samples[k].coordinates, count)
        at = transforms[k](sites)
        pieces = transforms[k].piece_of(sites)
        largest.append(len(own))
        for piece in np.flatnonzero(np.bincount(pieces) >= min(_LEAST_OF_PIECE, np.bincount(pieces).max())):
            own.append(sites[pieces == piece])
            placed.append(at[pieces == piece])
            masses.append(np.full(len(own[-1]), weight * radius_of(at) ** 2 / len(at)))
    mass = np.concatenate(masses)
    frame = Frame.from_rows(*placed)
    points = frame(np.vstack(placed))
    splits = np.cumsum([len(sites) for sites in own])[:-1]
    stage = Stage(np.eye(2), np.zeros(2))

    def poses(shape: np.ndarray) -> list[np.ndarray]:
        return [similarity(sites, part) for sites, part in zip(own, np.split(shape, splits), strict=True)]

    shape = points
    if model in ("nonrigid", "affine"):
        bends = WarpBasis.from_prior(points, _WIDTH, _MOST_MODES, 1e-5)
        basis = (bends if model == "nonrigid" else bends[:0]).with_affine()
        design = basis(points)
        estimator = basis.estimator(points, _RIDGE, mass / mass.sum())
        for _ in range(_N_ITERATIONS):
            goals = np.vstack([moved(pose, sites) for pose, sites in zip(poses(shape), own, strict=True)])
            goals = moved(similarity(goals, points), goals)  # or the shape would shrink to a point
            shape = design @ (estimator @ goals)
        stage = unfolded(basis.stage(estimator @ goals))
    to_shape = Transform((in_user_units(stage, frame, Frame(np.zeros(2), 1.0)),), np.empty((0, 2)))
    return to_shape.then(Transform.from_matrix(_mean_inverse(np.array(poses(shape))[largest])))


def _some(points: np.ndarray, count: int) -> np.ndarray:
    return points[np.random.default_rng(0).permutation(len(points))[:count]]


def _mean_inverse(poses: np.ndarray) -> np.ndarray:
    """The similarity that undoes these on average, with the handedness and the unit that most of them have."""
    inverses = np.linalg.inv(poses)
    scales = scale_of(inverses[:, :2, :2])
    hands = np.sign(np.linalg.det(inverses))
    usual_scale = np.sort(scales)[(len(scales) - 1) // 2]
    same_unit = np.abs(np.log(scales / usual_scale)) < np.log(_OTHER_UNIT)
    hand = np.sign(hands[same_unit].sum()) or hands[same_unit][0]
    alike = inverses[same_unit & (hands == hand)]
    rotation = closest_rotation(alike[:, :2, :2].sum(0), mirrored=hand < 0)
    return homogeneous(np.exp(np.log(scales[same_unit]).mean()) * rotation, alike[:, :2, 2].mean(0))
