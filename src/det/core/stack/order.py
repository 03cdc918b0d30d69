"""Find where a stack's sections are out of order.

Sections in a wrong order still align, so nothing else shows it: they get a wrong z, and their real change of shape is
undone as if it were distortion. No order is proposed, since the two sides of a symmetric organ look alike.
"""

from collections.abc import Mapping

import numpy as np

from .dissimilarity import UNRELATED, Pattern, unlikeness
from .pairs import Edge

LEAST_SECTIONS = 5  # fewer fall into some gradient by chance
# Differences are in unlikeness, which is 1 − a correlation.
_WORTH_A_MOVE = 0.03
_JUMP, _CLEAR_JUMPS = 0.08, 0.25  # of one join, and of the three largest together
_SMOOTH = 0.85  # a join's unlikeness, at most, as a share of that of both pairs across it
_RISE = 0.01
_USUALLY = 0.6


def false_joins(patterns: Mapping[int, Pattern]) -> list[Edge]:
    """The joins that a far smoother order would cut. The patterns are in one frame, by their places in the stack."""
    if len(patterns) < LEAST_SECTIONS:
        return []
    distances, is_clear = unlikeness([patterns[k] for k in sorted(patterns)])
    places = np.array(sorted(patterns))[is_clear]
    distances = distances[np.ix_(is_clear, is_clear)]
    if len(places) < LEAST_SECTIONS:
        return []
    order = shortest_order(distances)
    # Across a missing section, a wall that narrows can leave two sections without any overlap to compare.
    is_unknown = (np.diff(places) > 1) & (np.diag(distances, 1) == UNRELATED)
    jumps = _jumps(distances, order) * ~is_unknown
    if np.sort(jumps)[-3:].sum() < _CLEAR_JUMPS or not _is_a_gradient(distances[np.ix_(order, order)]):
        return []
    return [(int(places[k + 1]), int(places[k])) for k in np.flatnonzero(jumps >= _JUMP)]


def shortest_order(distances: np.ndarray) -> np.ndarray:
    """Shorten the path through all sections from their given order, by reversing a run or moving one at a time."""
    n_sections = len(distances)
    padded = np.pad(distances, (0, 1))  # one more stop, at no distance from any, makes a ring of the path
    ring = np.arange(n_sections + 1)
    for _ in range(2 * n_sections):
        before = np.roll(ring, 1)
        after = np.roll(ring, -1)
        steps = padded[ring, after]
        to_start = padded[np.ix_(ring, ring)]
        to_end = padded[np.ix_(ring, after)]
        # The gains of cutting the row's and the column's steps and reversing what is between them; and of moving the
        # row's section into the column's step.
        reversal = np.triu(steps[:, None] + steps - to_start - padded[np.ix_(after, after)], 2)
        move = (np.roll(steps, 1) + steps - padded[before, after])[:, None] + steps - to_start - to_end
        move[(ring[:, None] == ring) | (ring[:, None] == after)] = 0
        gains = np.array([reversal, move])
        is_move, row, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains.max() < _WORTH_A_MOVE:
            break
        if is_move:
            ring = np.insert(np.delete(ring, row), column + (column < row), ring[row])
        else:
            ring = np.r_[ring[: row + 1], ring[column:row:-1], ring[column + 1 :]]
    return np.roll(ring, -ring.argmax())[1:]


def _jumps(distances: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each given join that `order` cuts, how much closer both its sections are to their neighbours there."""
    places = np.argsort(order)
    steps = np.pad(distances[order[:-1], order[1:]], 1, mode="edge")
    usual = ((steps[:-1] + steps[1:]) / 2)[places]
    joins = np.diag(distances, 1)
    across = np.pad(np.diag(distances, 2), 1, mode="edge")
    # The halves of a symmetric organ are smoother still when shuffled into each other, but they have no rough join.
    is_rough = joins > _SMOOTH * np.minimum(across[:-1], across[1:])
    return np.maximum(joins - np.maximum(usual[:-1], usual[1:]), 0) * is_rough * (np.abs(np.diff(places)) > 1)


def _is_a_gradient(distances: np.ndarray) -> bool:
    """Whether sections grow more unlike with distance. Batches are also smoother when sorted, but alike within."""

    def rises(stride: int) -> bool:
        near = np.diag(distances, stride)
        far = np.diag(distances, 2 * stride)
        return bool((far > np.maximum(near[:-stride], near[stride:]) + _RISE).mean() >= _USUALLY)

    # In a finely cut organ the rise shows only over several sections.
    return any(map(rises, range(1, len(distances) // LEAST_SECTIONS + 1)))
