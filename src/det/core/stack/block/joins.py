"""How firmly the pairs hold each section to the next."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from det.core.stack.graph import PoseGraph
from det.core.stack.pairs import Edge

_LEAST_ROUGHNESS = 0.005
_DOUBTFUL_ROUGHNESS = 0.2
_LEAST_GAP = 0.5


@dataclass(frozen=True, eq=False)
class Joins:
    """A value for each section but the last.

    Attributes
    ----------
    gaps
        To the next section, in usual gaps.
    roughness
        How far apart the stack leaves the closest pair across, as a share of its radius.
    is_doubtful
        Whether the pose there may be wholly wrong.
    """

    gaps: np.ndarray
    roughness: np.ndarray
    is_doubtful: np.ndarray

    @classmethod
    def from_pairs(cls, z: np.ndarray, residuals: Mapping[Edge, float], agreement: PoseGraph) -> "Joins":
        """For sections at `z`, in usual gaps."""
        roughness = np.full(len(z) - 1, _DOUBTFUL_ROUGHNESS)
        is_doubtful = np.ones(len(z) - 1, bool)
        for source, target in sorted(agreement.chosen.keys() - agreement.guessed, key=lambda edge: edge[1] - edge[0]):
            roughness[target:source] = residuals[source, target]
            is_doubtful[target:source] = False
        # A pair that no other checks fits exactly, however wrong it is.
        roughness = np.maximum(roughness, max(np.median(roughness), _LEAST_ROUGHNESS))
        for source, target in agreement.undecided + agreement.unconfirmed:
            is_doubtful[target:source] = True
        return cls(np.maximum(np.abs(np.diff(z)), _LEAST_GAP), roughness, is_doubtful)

    @property
    def slack(self) -> np.ndarray:
        """By how much two sections may be moved against each other."""
        return np.maximum(self.roughness, _DOUBTFUL_ROUGHNESS * self.is_doubtful)
