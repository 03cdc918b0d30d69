"""The similarity that the user's options ask for."""

from typing import Literal

from det.core.runtime.checks import check_choice

from .base import Similarity
from .separate import SeparateFeatures
from .shared import NoFeatures, SharedFeatures

Features = Literal["shared", "separate", "none"]


def similarity_for(features: str, feature_normalization: str = "independent") -> Similarity:
    """From the options `features` and `feature_normalization`."""
    check_choice("features", features, ("shared", "separate", "none"))
    if features == "separate":
        return SeparateFeatures()
    return NoFeatures() if features == "none" else SharedFeatures(feature_normalization == "independent")
