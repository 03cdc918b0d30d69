"""What the user knows of the poses of several slices, which are known by their numbers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from det.core.geometry.points import Frame

from .hints import Hints
from .landmarks import Landmarks

Pair = tuple[int, int]  # the source and the target


@dataclass(frozen=True, eq=False)
class SeriesHints:
    """The hints of a stack or a cohort.

    Attributes
    ----------
    common
        Those that hold for every registration.
    landmarks
        For each pair that has any, in one direction. They move its source.
    poses
        The number of the pose that the user chose for a slice.
    """

    common: Hints
    landmarks: Mapping[Pair, Landmarks] = field(default_factory=dict)
    poses: Mapping[int, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for pose in self.poses.values():
            replace(self.common, pose=pose)  # which checks it

    def between(self, source: int, target: int) -> Landmarks | None:
        """The landmarks of two slices, whichever of them the user named first."""
        if (target, source) in self.landmarks:
            return self.landmarks[target, source].reversed()
        return self.landmarks.get((source, target))

    def renumbered(self, numbers: Sequence[int]) -> "SeriesHints":
        """With each slice's new number."""
        landmarks = {(numbers[source], numbers[target]): own for (source, target), own in self.landmarks.items()}
        return SeriesHints(self.common, landmarks, {numbers[k]: pose for k, pose in self.poses.items()})

    def refuse_contradictions(self, names: Sequence[str], sites: Sequence[np.ndarray]) -> None:
        """Raise if a pair's landmarks say otherwise than `prealigned` or `mirror`. `sites` cover each slice."""
        for (source, target), landmarks in self.landmarks.items():
            replace(self.common, landmarks=landmarks).refuse_contradictions(
                Frame.from_rows(sites[source]),
                Frame.from_rows(sites[target]),
                f"The landmarks of {names[source]!r} on {names[target]!r}",
            )


def in_one_direction(given: Iterable[tuple[Pair, Landmarks]]) -> dict[Pair, Landmarks]:
    """All the rows of each pair, with the source that most of them name. Those rows come first."""
    merged: dict[Pair, Landmarks] = {}
    for (source, target), landmarks in sorted(given, key=lambda each: -len(each[1])):
        if (target, source) in merged:
            source, target, landmarks = target, source, landmarks.reversed()
        earlier = [merged[source, target]] if (source, target) in merged else []
        merged[source, target] = Landmarks.from_parts([*earlier, landmarks])
    return merged
