"""Step (c) of Algorithm 1: the rigid, similarity or affine map that best takes points to their matches."""

import math
from typing import Any

import numpy as np


def fit_pose(
    points: np.ndarray,
    matches: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    kind: str,
    variance: float = 0.0,
    mirrored: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and offset that minimise the weighted squared distances.

    `variance` is σ̄², the points' own uncertainty. `mirrored` makes a rigid or similarity map a reflection.
    """
    weights = np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum()
    centre = weights @ points
    matched_centre = weights @ matches
    centred = points - centre
    weighted = centred * weights[:, None]
    identity = np.eye(points.shape[1])
    cross = (matches - matched_centre).T @ weighted
    own = centred.T @ weighted + variance * identity
    if kind == "affine":  # along an axis on which the points are flat, nothing changes
        linear = identity + (cross - own) @ np.linalg.pinv(own, rcond=1e-12, hermitian=True)
    else:
        linear = closest_rotation(cross, mirrored)
        if kind == "similarity" and np.vdot(linear, cross) > 0 and own.trace() > 0:
            linear = linear * np.vdot(linear, cross) / own.trace()
    return linear, matched_centre - linear @ centre


def closest_rotation(matrix: np.ndarray, mirrored: bool = False) -> np.ndarray:
    """The rotation (or reflection) closest to a matrix."""
    hand = -1 if mirrored else 1
    if len(matrix) == 2:  # in a tenth of the decomposition's time
        a, b, c, d = matrix.ravel().tolist()
        angle = math.atan2(c - hand * b, a + hand * d)
        return np.array([[math.cos(angle), -hand * math.sin(angle)], [math.sin(angle), hand * math.cos(angle)]])
    left, _, right = np.linalg.svd(matrix)
    left[:, -1] *= np.sign(np.linalg.det(left @ right)) * hand
    return left @ right


def scale_of(linear: np.ndarray) -> Any:
    """By how much a matrix, or each of a stack, stretches lengths, in the geometric mean."""
    return np.abs(np.linalg.det(linear)) ** (1 / linear.shape[-1])


def homogeneous(linear: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The (D + 1) × (D + 1) matrix of a map."""
    matrix = np.eye(len(offset) + 1)
    matrix[:-1, :-1] = linear
    matrix[:-1, -1] = offset
    return matrix


def similarity(points: np.ndarray, matches: np.ndarray) -> np.ndarray:
    """The homogeneous similarity, mirrored or not, that best takes `points` to `matches`."""
    mirrored = bool(np.linalg.det((matches - matches.mean(0)).T @ (points - points.mean(0))) < 0)
    return homogeneous(*fit_pose(points, matches, kind="similarity", mirrored=mirrored))


def moved(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Rows of points under a homogeneous matrix, or under each of a stack."""
    return points @ matrix[..., :-1, :-1].mT + matrix[..., None, :-1, -1]


def plane_rotation(angle: float) -> np.ndarray:
    """The counter-clockwise turn by an angle in radians."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def reflection(n_dims: int) -> np.ndarray:
    """The mirror that negates the first coordinate."""
    return np.diag([-1.0] + [1.0] * (n_dims - 1))


def describe(linear: np.ndarray) -> dict[str, Any]:
    """The rotation in degrees, the scale and the handedness of a matrix. A mirror negates x before the rotation.

    In the plane the angle is counter-clockwise, from −180 to 180; in more dimensions it is the angle about the axis.
    """
    mirrored = bool(np.linalg.det(linear) < 0)
    rotation = closest_rotation(linear @ reflection(len(linear)) if mirrored else linear)
    if len(linear) == 2:
        angle = np.arctan2(rotation[1, 0], rotation[0, 0])
    else:
        angle = np.abs(np.angle(np.linalg.eigvals(rotation))).max()
    return {"rotation": float(np.degrees(angle)), "scale": float(scale_of(linear)), "mirrored": mirrored}
