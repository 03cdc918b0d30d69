"""What the default recipe asks of a similarity."""

from collections.abc import Callable
from typing import Protocol, Self

import numpy as np

from det.core.geometry.planes import Planes
from det.core.geometry.points import Points
from det.core.geometry.tissue import Tissue

from .local_fit import Agreement

Move = Callable[[np.ndarray], np.ndarray]


class Starts(Protocol):
    """Poses from which to climb."""

    @property
    def error(self) -> float:
        """How far a good one usually is from its peak, in radii."""

    def poses(self, *, reflected: bool) -> tuple[np.ndarray, np.ndarray]:
        """The matrices and the offsets of one handedness."""


class PoseScore(Protocol):
    """How well poses lay the source on the target. Each slice is normalised, and lies along its own axes."""

    @property
    def source(self) -> np.ndarray:
        """The centres of the source's patches, in random order."""

    @property
    def target(self) -> np.ndarray:
        """The centres of the target's patches."""

    @property
    def source_features(self) -> np.ndarray:
        """A row for each of the source's patches."""

    @property
    def target_features(self) -> np.ndarray:
        """A row for each of the target's patches."""

    @property
    def is_exhaustive(self) -> bool:
        """Whether its starts cover all poses, so that the wrong ones among them show what chance gives."""

    def __call__(self, linear: np.ndarray, offset: np.ndarray, n_patches: int | None = None) -> np.ndarray:
        """The score of each pose. A rough one, from the first `n_patches` of the source, is enough if that is given."""

    def beyond_outline(self, linear: np.ndarray, offset: np.ndarray) -> float:
        """The evidence of the features alone, in standard deviations, if the score also rewards outlines."""

    def starts(self, scale: float | None, rng: np.random.Generator) -> Starts:
        """Poses among which some are near the right one. `None` frees the scale."""

    def scrambled(self, rng: np.random.Generator) -> Self:
        """The same score for slices that are as smooth as these, but have no true pose."""


class LocalMetric(Protocol):
    """How to compare the slices' local means and slopes at one set of nodes."""

    def forces(self, source: Planes, target: Planes, mass: np.ndarray) -> list[np.ndarray]:
        """Each node's products among its residual and both sides' slopes, as `local_fit.forces` gives them."""

    def agreement(self, source: Planes, target: Planes, mass: np.ndarray) -> Agreement:
        """How alike the slices are over their overlap."""


class Similarity(Protocol):
    """Says how alike two places are. The search, the refinement and the diagnosis know features only through it."""

    @property
    def name(self) -> str:
        """The option `features` that asks for it."""

    @property
    def uses_features(self) -> bool:
        """Whether more than the positions must be read."""

    @property
    def shares_basis(self) -> bool:
        """Whether all slices have the same features, which can be compared and averaged without any alignment."""

    @property
    def learns_relation(self) -> bool:
        """Whether each slice has features of its own, which only an alignment relates to another's."""

    @property
    def batch_effect(self) -> bool:
        """Whether features that are on one basis may still differ in level and contrast between the slices."""

    @property
    def matches_patches(self) -> bool:
        """Whether a patch's features alone say where it belongs, as Algorithm 1 assumes."""

    def comparable(self, source: Points, target: Points) -> tuple[np.ndarray, np.ndarray] | None:
        """For slices in one frame, features of every point that are close where they correspond, if there are any."""

    def reduced(self, source: Tissue, target: Tissue) -> tuple[Tissue, Tissue]:
        """Both slices with the few features worth comparing; with no columns if there is only shape to go by."""

    def pose_score(self, source: Tissue, target: Tissue, rng: np.random.Generator) -> PoseScore:
        """The score of poses between two reduced slices."""

    def on_one_basis(self, source: Tissue, target: Tissue, move: Move, bandwidth: float) -> tuple[Tissue, Tissue]:
        """Reduced slices in one frame, with features that are equal where `move` is right, at this bandwidth."""

    def metric(
        self, source: Planes, target: Planes, mass: np.ndarray, nodes: np.ndarray, bandwidth: float
    ) -> LocalMetric:
        """Learnt from the planes at the `nodes`, whose `shared_mass` is `mass`."""
