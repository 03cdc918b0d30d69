"""What the user knows of a pose, as one value that every search obeys."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np

from det.core.geometry.points import Frame
from det.core.runtime.checks import check_choice

from .freedom import Choice, Freedom, Model
from .landmarks import Landmarks

N_POSES = 4  # that a result lists, and that `pose` can choose among


@dataclass(frozen=True, eq=False)
class Hints:
    """The options that steer one registration, checked against each other.

    Attributes
    ----------
    freedom
        The options `model`, `scale` and `mirror`.
    prealigned
        The source lies roughly in its place.
    landmarks
        Places that are the same on both slices.
    pose
        The number of the pose that the user chose.
    pieces
        Whether the source may be taken apart, or a label for each of its points.
    """

    freedom: Freedom = field(default_factory=lambda: Freedom("nonrigid", "auto", "auto"))
    prealigned: bool = False
    landmarks: Landmarks | None = None
    pose: int | None = None
    pieces: Literal["auto", False] | np.ndarray = False

    def __post_init__(self) -> None:
        check_choice("prealigned", self.prealigned, (True, False))
        if not self.has_labelled_pieces:
            check_choice("pieces", self.pieces, ("auto", False))
        if self.prealigned and self.freedom.mirrorings == (True,):
            raise ValueError(
                "prealigned=True keeps the source's pose, and mirror=True changes it. Drop one of the two."
            )
        if self.pose is not None:
            self._check_pose()

    @classmethod
    def from_options(
        cls,
        *,
        model: Model,
        scale: Choice,
        mirror: Choice,
        prealigned: bool,
        landmarks: Any = None,
        pose: int | None = None,
        pieces: Any = "auto",
        n_dims: int = 2,
    ) -> "Hints":
        """From the arguments of those names. `landmarks` is a pair of arrays with `n_dims` columns."""
        parts: Any = pieces if isinstance(pieces, str | bool | np.bool_) else np.asarray(pieces, object)
        return cls(
            Freedom(model, scale, mirror),
            prealigned,
            None if landmarks is None else Landmarks.from_pair(landmarks, n_dims),
            pose,
            parts,
        )

    @property
    def has_labelled_pieces(self) -> bool:
        """Whether the user gave the pieces by hand."""
        return isinstance(self.pieces, np.ndarray)

    @property
    def is_placed(self) -> bool:
        """Whether the user said where the source lies."""
        return self.prealigned or self.landmarks is not None

    @property
    def chosen_pose(self) -> int | None:
        """`pose`, unless the landmarks leave no choice."""
        return None if self.landmarks is not None and self.landmarks.fix_the_pose else self.pose

    def to_options(self) -> dict[str, Any]:
        """The arguments that say the same, but for pieces by hand."""
        freedom = self.freedom
        return {
            "model": freedom.model,
            "scale": freedom.given_scale,
            "mirror": freedom.mirror,
            "prealigned": self.prealigned,
            "landmarks": None if self.landmarks is None else self.landmarks.as_given,
            "pose": self.pose,
            "pieces": None if self.has_labelled_pieces else self.pieces,
        }

    def within(self, source: Frame, target: Frame) -> "Hints":
        """With the landmarks in the normalised frames of two slices."""
        return self if self.landmarks is None else replace(self, landmarks=self.landmarks.within(source, target))

    def refuse_contradictions(self, source: Frame, target: Frame, whose: str = "The landmarks") -> None:
        """Raise if the landmarks, on slices of these extents, say otherwise than `prealigned` or `mirror`."""
        if self.landmarks is None or self.has_labelled_pieces:  # each piece has a pose of its own
            return
        landmarks = self.landmarks.within(source, target)
        if self.prealigned and not landmarks.lie_together:
            gap = np.median(np.linalg.norm(np.subtract(*landmarks.as_given), axis=1))
            raise ValueError(
                f"{whose} contradict prealigned=True: as the slices lie, the two points of a pair are about {gap:.3g} "
                "apart. Drop prealigned=True to let the landmarks decide, or drop the landmarks."
            )
        if (mirrored := landmarks.handedness()) is not None and mirrored not in self.freedom.mirrorings:
            raise ValueError(
                f"{whose} contradict mirror={not mirrored}: they fit only if the source is "
                f"{'mirrored' if mirrored else 'not mirrored'}. Drop mirror={not mirrored} to let the landmarks "
                "decide, or check that each is (x, y) and the same place on both slices."
            )

    def _check_pose(self) -> None:
        pose = self.pose
        if isinstance(pose, bool) or not isinstance(pose, Integral) or not 1 <= int(pose) <= N_POSES:
            raise ValueError(f"pose={pose!r} is no pose. Pass its number from det.pl.poses: 1 (the best) to {N_POSES}.")
        if self.has_labelled_pieces or self.prealigned:
            other = "prealigned=True has no search" if self.prealigned else "each of your pieces has its own"
            raise ValueError(f"pose chooses among the poses of a search for the whole source, but {other}. Drop one.")
