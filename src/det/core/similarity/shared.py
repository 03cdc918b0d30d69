"""The similarity of slices that measure the same features."""

from dataclasses import dataclass

import numpy as np

from det.core.geometry.planes import Planes
from det.core.geometry.points import Frame, Points
from det.core.geometry.tissue import Tissue
from det.core.runtime.parallel import parallel_map

from .base import Move
from .correlation_score import CorrelationScore
from .factors import spatial_factors
from .local_fit import Metric


@dataclass(frozen=True)
class SharedFeatures:
    """Places are alike where their features are close."""

    batch_effect: bool = True
    name = "shared"
    uses_features = True
    shares_basis = True
    learns_relation = False
    matches_patches = True

    def comparable(self, source: Points, target: Points) -> tuple[np.ndarray, np.ndarray] | None:
        """The features as they are."""
        return (source.features, target.features) if self.uses_features else None

    def reduced(self, source: Tissue, target: Tissue) -> tuple[Tissue, Tissue]:
        """The spatial factors of both slices together."""
        own_y, own_x = parallel_map(Frame.from_rows, (source.features, target.features))
        # Slices on one basis keep the difference of their means: it says where a small piece belongs.
        # Features on quite different scales cannot be on one.
        comparable = not self.batch_effect or 1 / 3 < own_y.scale / own_x.scale < 3
        sides = (source, own_x if comparable else own_y), (target, own_x)
        y, x = parallel_map(lambda side: side[0].with_features(side[1].in_float32(side[0].features)), sides)
        return spatial_factors(y, x) if y.varies and x.varies else NoFeatures().reduced(y, x)

    def pose_score(self, source: Tissue, target: Tissue, rng: np.random.Generator) -> CorrelationScore:
        """The correlation of the features over the overlap."""
        return CorrelationScore.from_tissues(source, target, rng)

    def on_one_basis(self, source: Tissue, target: Tissue, move: Move, bandwidth: float) -> tuple[Tissue, Tissue]:
        """They are on one already."""
        return source, target

    def metric(self, source: Planes, target: Planes, mass: np.ndarray, nodes: np.ndarray, bandwidth: float) -> Metric:
        """Weighs the features by their noise, and by how much of their slopes both slices have."""
        return Metric.from_planes(source, target, mass, batch_effect=self.batch_effect)


class NoFeatures(SharedFeatures):
    """Any two places with tissue are alike."""

    name = "none"
    uses_features = False
    shares_basis = False

    def reduced(self, source: Tissue, target: Tissue) -> tuple[Tissue, Tissue]:
        """The positions alone."""
        return source.with_features(source.features[:, :0]), target.with_features(target.features[:, :0])
