"""The similarity of slices that have no feature in common."""

from dataclasses import dataclass

import numpy as np

from det.core.geometry.planes import Planes
from det.core.geometry.points import Frame, Points
from det.core.geometry.tissue import Tissue
from det.core.runtime.parallel import parallel_map

from .base import Move, PoseScore
from .canonical import Canonical, CanonicalMetric, details
from .correlation_score import CorrelationScore
from .factors import own_factors
from .information_score import InformationScore
from .shared import NoFeatures


@dataclass(frozen=True)
class SeparateFeatures:
    """Places are alike where one side's detail predicts the other's, by a linear relation that the overlap shows."""

    name = "separate"
    uses_features = True
    shares_basis = False
    learns_relation = True
    batch_effect = True
    # A relation that is learnt under a rigid pose is too rough: Algorithm 1 then bends layered tissue out of place.
    matches_patches = False

    def comparable(self, source: Points, target: Points) -> tuple[np.ndarray, np.ndarray]:
        """The canonical features."""
        return comparable_features(source, target)

    def reduced(self, source: Tissue, target: Tissue) -> tuple[Tissue, Tissue]:
        """Each slice with its own spatial factors."""
        if not (source.varies and target.varies):
            return NoFeatures().reduced(source, target)
        source, target = parallel_map(own_factors, (source, target))
        return source, target

    def pose_score(self, source: Tissue, target: Tissue, rng: np.random.Generator) -> PoseScore:
        """The mutual information of the slices' detail over the overlap."""
        return (
            InformationScore.from_tissues(source, target)
            if source.features.size
            else CorrelationScore.from_tissues(source, target, rng)
        )

    def on_one_basis(self, source: Tissue, target: Tissue, move: Move, bandwidth: float) -> tuple[Tissue, Tissue]:
        """The canonical features, each scaled by its correlation."""
        nodes = source.patches(1.5 * bandwidth).centres
        canonical = canonical_at(source, target, nodes, move(nodes), bandwidth)
        weights = canonical.correlations.astype(np.float32) ** 2
        y = source.features @ (canonical.source * weights)
        x = target.features @ (canonical.target * weights)
        return source.with_features(y), target.with_features(x)

    def metric(
        self, source: Planes, target: Planes, mass: np.ndarray, nodes: np.ndarray, bandwidth: float
    ) -> CanonicalMetric:
        """Learns the relation anew from the present overlay."""
        return CanonicalMetric.from_planes(source, target, mass, nodes, bandwidth)


def canonical_at(source: Tissue, target: Tissue, nodes: np.ndarray, places: np.ndarray, bandwidth: float) -> Canonical:
    """The relation between the source's detail at the `nodes` and the target's at their `places`."""
    mass = target.smoother.sums(places, bandwidth)[0]
    weights = np.minimum(mass / (np.quantile(mass, 0.9) / 2 + 1e-9), 1) + 1e-6
    values = [source.smoothed(nodes, bandwidth), target.smoothed(places, bandwidth)]
    y, x = details(nodes, values, weights, bandwidth)
    return Canonical.from_features(y, x, weights)


def comparable_features(source: Points, target: Points) -> tuple[np.ndarray, np.ndarray]:
    """For two slices in one frame, float32 features of every point that are close where the slices correspond.

    Rows whose coordinates are NaN have no part in learning the relation, and get features too.
    """
    placed = [side[np.isfinite(side.coordinates[:, 0])] for side in (source, target)]
    frame = Frame.from_rows(placed[1].coordinates)
    phase = np.zeros(source.coordinates.shape[1])
    y, x = parallel_map(lambda side: Tissue.from_points(side, frame, phase), placed)
    spreads = [side.features.std(0, np.float64) + 1e-30 for side in (y, x)]
    y, x = (side.with_features(side.features / spread) for side, spread in zip((y, x), spreads, strict=True))
    bandwidth = max(y.resolution, x.resolution)
    nodes = y.patches(1.5 * bandwidth).centres
    canonical = canonical_at(y, x, nodes, nodes, bandwidth)
    sides = zip((source, target), spreads, (canonical.source, canonical.target), strict=True)
    first, second = (
        (side.features - side.features.mean(0)) @ (directions * canonical.correlations**2 / spread[:, None])
        for side, spread, directions in sides
    )
    return first.astype(np.float32), second.astype(np.float32)
