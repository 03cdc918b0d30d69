"""What the user allows the map to do, and how that bears on a list of levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from det.core.geometry.pose import fit_pose, homogeneous, scale_of
from det.core.runtime.checks import check_choice

from .level import PRESETS, Level
from .transform import Transform

Model = Literal["nonrigid", "rigid", "similarity", "affine"]
Choice = bool | Literal["auto"]


@dataclass(frozen=True)
class Freedom:
    """The options `model`, `scale` and `mirror`, checked against each other."""

    model: Model
    scale: Choice
    mirror: Choice
    is_scale_implied: bool = field(default=False, init=False)  # free because of the model, not at the user's word

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("nonrigid", "rigid", "similarity", "affine"))
        check_choice("scale", self.scale, ("auto", True, False))
        check_choice("mirror", self.mirror, ("auto", True, False))
        if self.model == "rigid" and self.scalings == (True,):
            raise ValueError("model='rigid' keeps every length, so it excludes scale=True. Use model='similarity'.")
        if self.model == "affine" and self.scalings == (False,):
            raise ValueError(
                "model='affine' stretches each axis freely, so it excludes scale=False. Use model='rigid'."
            )
        if self.scale == "auto" and self.model != "nonrigid":
            object.__setattr__(self, "scale", self.model != "rigid")
            object.__setattr__(self, "is_scale_implied", self.scale)

    @property
    def scalings(self) -> tuple[bool, ...]:
        """Whether the scale is free, for each case to try."""
        return (False, True) if self.scale == "auto" else (bool(self.scale),)

    @property
    def mirrorings(self) -> tuple[bool, ...]:
        """Whether the source is mirrored, for each case to try."""
        return (False, True) if self.mirror == "auto" else (bool(self.mirror),)

    @property
    def given_scale(self) -> Choice:
        """`scale` as an option that gives this freedom again."""
        return "auto" if self.is_scale_implied else self.scale

    def lifted(self) -> "Freedom":
        """The poses that a search has if the user rules none out. A free scale holds the fixed one."""
        return Freedom("nonrigid", True if self.scalings == (True,) else "auto", "auto")

    def levels(self, levels: Any) -> tuple[Level, ...]:
        """A preset, cut down to what is allowed; or the user's own levels, which run as given or not at all."""
        if isinstance(levels, str):
            check_choice("levels", levels, ("auto", *PRESETS))
            return tuple(self._limited(level) for level in PRESETS[levels])
        levels = [levels] if isinstance(levels, Level) else levels
        if not isinstance(levels, Sequence) or not all(isinstance(level, Level) for level in levels):
            raise TypeError(
                f"levels={levels!r} is not understood. Pass 'auto', 'merfish', 'mosta' or a list of det.Level."
            )
        if not levels:
            raise ValueError("levels is empty. Pass at least one det.Level, or 'auto'.")
        order = ["rigid", "similarity", "affine", "nonrigid"]
        for level in levels:
            too_free = order.index("nonrigid" if level.nonrigid else level.linear) > order.index(self.model)
            if too_free or (self.scalings == (False,) and level.linear != "rigid"):
                raise ValueError(
                    f"A level with linear={level.linear!r} and nonrigid={level.nonrigid} does more than "
                    f"model={self.model!r} and scale={self.scale!r} allow. Change the level, or drop those options."
                )
        return tuple(levels)

    def restricted(self, transform: Transform) -> Transform:
        """The allowed map that is closest to `transform` over its support."""
        points = transform.support
        matrix = transform.matrix
        fixed_scale = self.scalings == (False,)
        if self.model == "nonrigid":
            if not fixed_scale:
                return transform
            shrink = 1 / scale_of(matrix[:-1, :-1])
            centre = transform(points).mean(0)
            return transform.then(
                Transform.from_matrix(homogeneous(shrink * np.eye(len(centre)), centre * (1 - shrink)))
            )
        if self.model != "affine":
            kind = "rigid" if fixed_scale else "similarity"
            mirrored = bool(np.linalg.det(matrix) < 0)
            matrix = homogeneous(*fit_pose(points, transform(points), kind=kind, mirrored=mirrored))
        return replace(Transform.from_matrix(matrix), support=points)

    def _limited(self, level: Level) -> Level:
        if self.model == "affine" and level.nonrigid:
            level = replace(level, linear="affine")
        elif self.scalings == (False,):
            level = replace(level, linear="rigid")
        return replace(level, nonrigid=level.nonrigid and self.model == "nonrigid")
