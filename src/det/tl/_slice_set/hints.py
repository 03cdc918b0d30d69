"""The hints of a stack or a cohort, from the user's names to the slices' numbers and back."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from det._adata.slices import SliceSet
from det.core.hints import Hints
from det.core.landmarks import Landmarks
from det.core.runtime.checks import check_choice
from det.core.series_hints import Pair, SeriesHints, in_one_direction
from det.io._landmarks import COLUMNS, read_landmarks, read_landmarks_by_pair


def read_hints(slices: SliceSet, *, mirror: Any, pieces: Any, landmarks: Any, pose: Any, **others: Any) -> SeriesHints:
    """From the options of those names. With `mirror=True`, the data decide which slices are mirrored."""
    check_choice("pieces", pieces, ("auto", False))
    if pose is not None and not isinstance(pose, Mapping):
        raise TypeError(f"With several slices, pose must be a dict, such as {{{slices.names[-1]!r}: 2}}, not {pose!r}.")
    return SeriesHints(
        Hints.from_options(mirror="auto" if mirror is True else mirror, pieces=pieces, **others),
        in_one_direction(_by_pair(landmarks, slices)),
        {slices.find(name, "pose"): number for name, number in (pose or {}).items()},
    )


def stored_hints(hints: SeriesHints, names: Sequence[str]) -> dict[str, Any]:
    """The entries of `params`. The landmarks and the poses are each the columns of a table."""
    stored = hints.common.to_options()
    if hints.landmarks:
        pairs = [[names[k] for k in pair] for pair, own in hints.landmarks.items() for _ in range(len(own))]
        points = np.vstack([np.hstack(own.as_given) for own in hints.landmarks.values()])
        columns = *np.array(pairs, object).T, *points.T
        stored["landmarks"] = dict(zip(("source", "target", *COLUMNS), columns, strict=True))
    if hints.poses:
        chosen = np.array([names[k] for k in hints.poses], object)
        stored["pose"] = {"name": chosen, "pose": np.array([*hints.poses.values()])}
    return stored


def _by_pair(landmarks: Any, slices: SliceSet) -> Iterator[tuple[Pair, Landmarks]]:
    if isinstance(landmarks, str | os.PathLike | pd.DataFrame):
        landmarks = read_landmarks_by_pair(landmarks, slices.names)
    entries = {} if landmarks is None else landmarks
    if not isinstance(entries, Mapping) or not all(isinstance(names, tuple) and len(names) == 2 for names in entries):
        raise TypeError("With several slices, landmarks must be a dict: {(name, other_name): (points, other_points)}.")
    for names, sides in entries.items():
        source, target = (slices.find(name, "landmarks") for name in names)
        if source == target:
            raise ValueError(f"landmarks pairs {names[0]!r} with itself. Name two {slices.noun}s.")
        yield (source, target), Landmarks.from_pair([side[:, :2] for side in read_landmarks(sides) or ()], 2)
