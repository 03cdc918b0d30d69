"""The one climber: from poses to the best ones nearby, under any score."""

from collections.abc import Callable, Iterable

import numpy as np

Score = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of stacks of matrices and offsets

_LAST_SIZE = 0.03  # of a move, in radii: the refinement does the rest
_SHRINKING = 1.14  # from round to round
_N_MOVES = 10  # in a round


def climb(
    score: Score, linear: np.ndarray, offset: np.ndarray, rounds: Iterable[np.ndarray], scale_range: float = np.inf
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each round, every pose takes the best of the moves, if that raises its score. Returns the poses and scores.

    Both slices are centred and of unit size. A round is moves × D × (D + 1): matrices and shifts, about the smaller
    slice's centre and in its radii. `scale_range` bounds the scale and its inverse.
    """
    poses = np.dstack([linear, offset])
    scores = score(linear, offset)
    places = np.arange(len(poses))
    for moves in rounds:
        trials, scales = _moved(poses, moves)
        flat = trials.reshape(-1, *poses.shape[1:])
        tried = score(flat[..., :-1], flat[..., -1]).reshape(scales.shape)
        tried[(scales > scale_range) | (scales < 1 / scale_range)] = -np.inf
        best = tried.argmax(0), places
        is_better = tried[best] > scores
        poses = np.where(is_better[:, None, None], trials[best], poses)
        scores = np.maximum(scores, tried[best])
    return poses[..., :-1], poses[..., -1], scores


def random_rounds(n_dims: int, size: float, rng: np.random.Generator, *, scaled: bool) -> np.ndarray:
    """Ever smaller random rotations and shifts from this `size` on, and changes of scale if that is free."""
    n_rounds = round(np.log(size / _LAST_SIZE) / np.log(_SHRINKING))
    shape = n_rounds, _N_MOVES // 2, n_dims
    sizes = np.geomspace(size, _LAST_SIZE, n_rounds)[:, None, None, None]

    def steps(*shape: int) -> np.ndarray:
        drawn = sizes * rng.normal(size=shape)
        return np.concatenate([drawn, -drawn], axis=1)  # on a slope, one of two opposite steps leads up

    skew = steps(*shape, n_dims) / 4
    skew -= skew.mT
    rotations = np.linalg.solve(np.eye(n_dims) - skew, np.eye(n_dims) + skew)  # Cayley's
    growths = np.exp(scaled * steps(*shape[:2], 1, 1) / 2)
    return np.concatenate([rotations * growths, steps(*shape, 1)], axis=-1)


def _moved(poses: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moves × poses: each pose after each move, and its scale."""
    trials = moves[:, None, :, :-1] @ poses
    scales = np.sqrt(np.vecdot(trials[..., 0], trials[..., 0]))[..., None]
    shifts = moves[:, None, :, -1]
    trials[..., -1] = np.where(scales < 1 - 1e-9, poses[..., -1] + scales * shifts, trials[..., -1] + shifts)
    return trials, scales[..., 0]
