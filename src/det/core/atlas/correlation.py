"""How well a plane of the volume explains a section that has the same features."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from det.core.geometry.tissue import Tissue
from det.core.geometry.voxels import group_sums

from .grid import N_FEATURES, FeatureGrid
from .plane import Plane

_THIN = 0.3  # of the usual amount of tissue: less counts as partly outside


@dataclass(frozen=True, eq=False)
class CutCorrelation:
    """The information in the correlation of the features, times the share of the section that lies on tissue."""

    places: np.ndarray
    features: np.ndarray
    pitch: float

    @classmethod
    def from_section(cls, section: Tissue, pitch: float) -> "CutCorrelation":
        """On patches of this side."""
        patches = section.patches(pitch)
        means = (
            group_sums(patches.of_site, section.features[:, :N_FEATURES], section.weights) / patches.weights[:, None]
        )
        return cls(patches.centres, (means - means.mean(0)).astype(np.float32), pitch)

    @property
    def n_places(self) -> float:
        """The number of independent places in the section."""
        return len(self.places)

    def scorer(self, grid: FeatureGrid) -> Callable[[Plane], float]:
        """The score of planes in this grid."""
        return partial(self._score, grid)

    def _score(self, grid: FeatureGrid, plane: Plane) -> float:
        sums = grid.at(plane(self.places))
        cut = sums[:, 1 : 1 + self.features.shape[1]] / (sums[:, :1] + np.float32(_THIN / 3))
        cut -= cut.mean(0)
        spread = np.sqrt(float(np.vdot(cut, cut)) * float(np.vdot(self.features, self.features)))
        correlation = max(float(np.vdot(cut, self.features)) / (spread + 1e-12), 0)
        return float(-np.log1p(-0.98 * correlation**2) / 2 * np.minimum(sums[:, 0] / _THIN, 1).mean())
