"""From a plane to the best one nearby."""

from collections.abc import Callable, Sequence

import numpy as np

from .plane import Plane

EVERYTHING = range(9)
ALL_BUT_TILT = range(7)
IN_PLANE = range(6)
TILT = range(7, 9)


def ascent(
    score: Callable[[np.ndarray], float], start: float, step: float, free: Sequence[int]
) -> tuple[np.ndarray, float]:
    """A move, as `Plane.moved` takes it, that does not lower the score from `start`, and the new score.

    A parabola through three scores along each `free` direction gives that direction's part of the move.
    """
    probes = step * np.eye(9)[list(free)]
    up, down = (np.array([score(probe) for probe in sign * probes]) for sign in (1, -1))
    slope = (up - down) / 2
    curvature = 2 * start - up - down
    newton = slope / np.maximum(curvature, np.abs(slope) / 1.5 + 1e-12) @ probes
    moves = [0 * newton, newton, newton / 2, *probes, *-probes]
    scores = [start, score(newton), score(newton / 2), *up, *down]
    best = int(np.argmax(scores))
    return moves[best], float(scores[best])


def climbed(
    score: Callable[[Plane], float], plane: Plane, step: float, n_rounds: int, free: Sequence[int] = EVERYTHING
) -> tuple[Plane, float]:
    """The plane after some rounds of ascent, and its score. The step shrinks once the moves are shorter than it."""
    best = score(plane)
    for _ in range(n_rounds):
        move, best = ascent(lambda move: score(plane.moved(move)), best, step, free)  # noqa: B023
        plane = plane.moved(move)
        step *= 0.6 if np.linalg.norm(move) < 1.01 * step else 1
    return plane, best
