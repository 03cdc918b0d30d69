"""Both slices, reduced for the default, and the way back to the user's units."""

from dataclasses import dataclass

import numpy as np

from det.core.deform.posed_pair import PosedPair
from det.core.geometry.points import Frame, Points
from det.core.geometry.pose import scale_of
from det.core.geometry.tissue import Tissue
from det.core.runtime.parallel import parallel_map
from det.core.similarity.base import Similarity
from det.core.transform import Transform
from det.core.transform.stage import Stage, in_user_units


@dataclass(frozen=True)
class ReducedPair:
    """Each slice in its own normalised frame, with the features that the similarity keeps."""

    source: Tissue
    target: Tissue
    source_frame: Frame
    target_frame: Frame
    similarity: Similarity

    @classmethod
    def from_points(
        cls, source: Points, target: Points, similarity: Similarity, rng: np.random.Generator
    ) -> "ReducedPair":
        """Read the user's arrays once. Nothing after this depends on their size."""
        frames = Frame.from_rows(source.coordinates), Frame.from_rows(target.coordinates)
        phases = rng.random((2, source.coordinates.shape[1]))
        y, x = parallel_map(lambda each: Tissue.from_points(*each), zip((source, target), frames, phases, strict=True))
        return cls(*similarity.reduced(y, x), *frames, similarity)

    @property
    def has_features(self) -> bool:
        """Whether there is more than shape to go by."""
        return bool(self.source.features.shape[1])

    @property
    def n_dims(self) -> int:
        """Of the slices' coordinates."""
        return len(self.source_frame.centre)

    @property
    def unit_ratio(self) -> float:
        """The scale, between the normalised slices, at which their units agree."""
        return self.source_frame.scale / self.target_frame.scale

    @property
    def same_place(self) -> tuple[np.ndarray, np.ndarray]:
        """The pose that leaves the source where it is."""
        return self.normalised(np.eye(len(self.source_frame.centre) + 1))

    def smaller_unit(self, transform: Transform) -> float:
        """The pooled standard deviation of the smaller slice once the source has moved, in the target's units."""
        return min(self.target_frame.scale, self.source_frame.scale * float(scale_of(transform.matrix[:-1, :-1])))

    def normalised(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pose between the normalised slices, from a homogeneous matrix in the user's units."""
        linear = matrix[:-1, :-1]
        return linear * self.unit_ratio, self.target_frame(linear @ self.source_frame.centre + matrix[:-1, -1])

    def in_user_units(self, pose: Stage) -> Transform:
        """From a pose between the normalised slices."""
        support = self.source.sample[::10] * self.source_frame.scale
        stage = in_user_units(pose, self.source_frame, self.target_frame)
        return Transform((stage,), support + self.source_frame.centre)

    def posed(self, linear: np.ndarray, offset: np.ndarray) -> PosedPair:
        """Both slices in one frame, under a pose between the normalised slices."""
        return PosedPair.from_pose(self.source, self.target, linear, offset, self.similarity)

    def through(self, pair: PosedPair, stages: list[Stage], support: np.ndarray) -> Transform:
        """The pair's pose and then the stages, which with `support` are in the pair's frame."""
        unit = Frame(0 * pair.pose.offset, 1.0)
        target = self.target_frame
        back = Frame(target.centre + target.scale * pair.frame.centre, target.scale * pair.frame.scale)
        pose = in_user_units(pair.pose, self.source_frame, unit)
        return Transform((pose, *stages[:-1], in_user_units(stages[-1], unit, back)), pose.inverse(support))
