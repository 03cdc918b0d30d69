"""How coarse one slice is beside another."""

import numpy as np

from det.core.geometry.neighbours import Neighbours
from det.core.geometry.spacing import is_on_lattice, neighbour_distances, neighbour_spacing


def pitch(points: Neighbours) -> float:
    """The distance between a lattice's neighbours. The third nearest gives about the same for scattered cells."""
    return neighbour_spacing(points, 3, _sample(points)) or np.inf


def points_per_place(places: Neighbours, points: Neighbours) -> float:
    """How many of the `points` lie on the area of one of the `places`; 1 unless those are over twice as far apart."""
    coarse = pitch(places)
    fine = pitch(points)
    return (coarse / fine) ** 2 if coarse > 2 * fine else 1


def points_per_spot(spots: Neighbours, points: Neighbours) -> float:
    """The same, but 1 if the `spots` are scattered: those are single cells, however sparse."""
    return points_per_place(spots, points) if is_on_lattice(neighbour_distances(spots, 1, _sample(spots))[:, -1]) else 1


def _sample(points: Neighbours) -> np.ndarray:
    return points.points[points.order[:: 1 + len(points) // 3000]]
