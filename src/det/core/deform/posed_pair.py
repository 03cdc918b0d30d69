"""Two slices in one frame, once a pose has laid the source on the target."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from det.core.geometry.footprint import Footprint
from det.core.geometry.points import Frame
from det.core.geometry.pose import scale_of
from det.core.geometry.tissue import Tissue
from det.core.similarity.base import Move, Similarity
from det.core.transform.stage import Stage

_N_PATCHES = 400


@dataclass(frozen=True)
class PosedPair:
    """The frame is centred on the smaller slice, and its unit is that slice's pooled standard deviation."""

    source: Tissue
    target: Tissue
    pose: Stage  # from the normalised source to this frame
    frame: Frame  # from the normalised target to this frame
    similarity: Similarity

    @classmethod
    def from_pose(
        cls, source: Tissue, target: Tissue, linear: np.ndarray, offset: np.ndarray, similarity: Similarity
    ) -> "PosedPair":
        """From a pose between the normalised slices."""
        scale = float(scale_of(linear))
        frame = Frame(offset, scale) if scale < 1 else Frame(0 * offset, 1.0)
        linear = linear / frame.scale
        offset = frame(offset)
        placed = target.placed(np.eye(len(offset)) / frame.scale, frame(0 * offset))
        return cls(source.placed(linear, offset), placed, Stage(linear, offset), frame, similarity)

    @property
    def resolution(self) -> float:
        """The coarser slice's."""
        return max(self.source.resolution, self.target.resolution)

    @cached_property
    def side(self) -> float:
        """Of patches that cut the smaller slice into a few hundred."""
        return max(min(self.source.side_for(_N_PATCHES), self.target.side_for(_N_PATCHES)), self.resolution)

    def on_one_basis(self, move: Move, bandwidth: float) -> "PosedPair":
        """The pair with features that can be subtracted, as far as the map `move` shows how they relate."""
        source, target = self.similarity.on_one_basis(self.source, self.target, move, bandwidth)
        return self if source is self.source else replace(self, source=source, target=target)

    @cached_property
    def _target_footprint(self) -> Footprint:
        return Footprint.from_reach(self.target.patches(self.side / 2).centres, max(self.side, 2 * self.resolution))

    def on_target(self, points: np.ndarray, margin: float) -> np.ndarray:
        """Whether each point is within `margin` patches of the target's tissue."""
        return self._target_footprint.covers(points, margin)
