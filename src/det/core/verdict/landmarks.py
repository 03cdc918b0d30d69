"""Check landmarks: against each other before a fit, and against its result at the end."""

from collections.abc import Sequence

import numpy as np

from det.core.geometry.points import Frame
from det.core.landmarks import TOLERANCE, Landmarks
from det.core.transform import Transform

from . import catalogue
from .doubt import Doubt
from .verdict import Verdict, extended

_BEYOND_BENDING = 1.0  # in the smaller slice's pooled standard deviations
_MEETING = 0.2  # the same: about the 15% of the radius from which a pose counts as wrong


def sifted(landmarks: Landmarks, linear: np.ndarray, offset: np.ndarray) -> tuple[Landmarks, list[Doubt]]:
    """Without the pairs that are far from what the others and the pose say, and a doubt that names those."""
    misses = landmarks.misses(linear, offset)
    fitting = misses < TOLERANCE
    kept = fitting | (misses <= 3 * np.median(misses))
    # Any pose can be made to fit two pairs, so no more than that cannot say which of the others are wrong.
    if fitting.sum() <= landmarks.source.shape[1] < len(misses) and misses.max() > 2 * TOLERANCE:
        return landmarks[kept], [catalogue.LANDMARKS_INCONSISTENT()]
    if fitting.any():  # where half are wrong, the median is no guide
        kept &= misses < _BEYOND_BENDING
    if kept.all():
        return landmarks, []
    numbers = landmarks.numbers[~kept]
    return landmarks[kept], [catalogue.LANDMARKS_LEFT_OUT(numbers=numbers, rows=numbers - 1)]


def do_meet(source: np.ndarray, target: np.ndarray, unit: float) -> np.ndarray:
    """For each pair of points in the result's frame, in which `unit` is the smaller slice's pooled deviation."""
    return np.linalg.norm(source - target, axis=1) < _MEETING * unit


def apart(source: np.ndarray, target: np.ndarray, unit: float, earlier: Sequence[Doubt]) -> list[Doubt]:
    """A doubt of the pairs that do not meet, unless an `earlier` one has named them."""
    numbers = set(1 + np.flatnonzero(~do_meet(source, target, unit)))
    for doubt in (each for each in earlier if each.code.startswith("landmarks")):
        numbers -= set(doubt.details["numbers"]) if doubt.code == "landmarks_left_out" else numbers
    if not numbers:
        return []
    rows = np.array(sorted(numbers)) - 1
    distance = np.linalg.norm(source[rows] - target[rows], axis=1).max()
    return [catalogue.LANDMARKS_APART(numbers=rows + 1, distance=distance)]


def apart_in_frame(landmarks: Landmarks, source: Transform, target: Transform, earlier: Sequence[Doubt]) -> list[Doubt]:
    """The same where both slices have moved, each by its map into a common frame."""
    unit = min(Frame.from_rows(each(each.support)).scale for each in (source, target))
    return apart(source(landmarks.source), target(landmarks.target), unit, earlier)


def checked(verdict: Verdict, source: np.ndarray, target: np.ndarray, unit: float) -> Verdict:
    """With a doubt of the landmarks that do not meet."""
    return extended(verdict, apart(source, target, unit, verdict.doubts))
