"""Both slices, reduced for the default, and the way back to the user's units."""

from dataclasses import dataclass

import numpy as np

from det.core.parallel import parallel_map
from det.core.points import Frame, Points, in_user_units
from det.core.stage import Stage
from det.core.transform import Transform

from .factors import spatial_factors
from .pair import Pair
from .tissue import Tissue


@dataclass(frozen=True)
class Slices:
    """Each slice in its own normalised frame, with the spatial factors of the features."""

    source: Tissue
    target: Tissue
    source_frame: Frame
    target_frame: Frame
    batch_effect: bool  # whether the features' level and contrast may differ between the slices

    @classmethod
    def of(cls, source: Points, target: Points, feature_normalization: str, rng: np.random.Generator) -> "Slices":
        """Read the user's arrays once. Nothing after this depends on their size."""
        frames = Frame.of(source.coordinates), Frame.of(target.coordinates)
        phases = rng.random((2, source.coordinates.shape[1]))
        y, x = parallel_map(lambda each: Tissue.of(*each), zip((source, target), frames, phases, strict=True))
        own_y, own_x = parallel_map(Frame.of, (y.features, x.features))
        batch_effect = feature_normalization == "independent"
        # Slices on one basis keep the difference of their means: it says where a small piece belongs.
        # Features on quite different scales cannot be on one.
        comparable = not batch_effect or 1 / 3 < own_y.scale / own_x.scale < 3
        sides = (y, own_x if comparable else own_y), (x, own_x)
        y, x = parallel_map(lambda side: side[0].with_features(side[1].in_float32(side[0].features)), sides)
        if all(
            (tissue.features[1] != tissue.features[0]).any() or np.ptp(tissue.features, axis=0).any()
            for tissue in (y, x)
        ):
            return cls(*spatial_factors(y, x), *frames, batch_effect)
        return cls(y.with_features(y.features[:, :0]), x.with_features(x.features[:, :0]), *frames, batch_effect)

    @property
    def has_features(self) -> bool:
        """Whether there is more than shape to go by."""
        return bool(self.source.features.shape[1])

    @property
    def unit_ratio(self) -> float:
        """The scale, between the normalised slices, at which their units agree."""
        return self.source_frame.scale / self.target_frame.scale

    @property
    def same_place(self) -> tuple[np.ndarray, np.ndarray]:
        """The pose that leaves the source where it is."""
        return self.normalised(np.eye(len(self.source_frame.centre) + 1))

    def normalised(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pose between the normalised slices, from a homogeneous matrix in the user's units."""
        linear = matrix[:-1, :-1]
        return linear * self.unit_ratio, self.target_frame(linear @ self.source_frame.centre + matrix[:-1, -1])

    def in_user_units(self, pose: Stage) -> Transform:
        """From a pose between the normalised slices."""
        support = self.source.sample[::10] * self.source_frame.scale
        stage = in_user_units(pose, self.source_frame, self.target_frame)
        return Transform((stage,), support + self.source_frame.centre)

    def through(self, pair: Pair, stages: list[Stage], support: np.ndarray) -> Transform:
        """The pair's pose and then the stages, which with `support` are in the pair's frame."""
        unit, target = Frame(0 * pair.pose.offset, 1.0), self.target_frame
        back = Frame(target.centre + target.scale * pair.frame.centre, target.scale * pair.frame.scale)
        pose = in_user_units(pair.pose, self.source_frame, unit)
        return Transform((pose, *stages[:-1], in_user_units(stages[-1], unit, back)), pose.inverse(support))
