"""The few quantities of a finished registration from which its confidence is judged."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Signs:
    """What speaks for a pose, and against it. The defaults are those of a result that shows nothing.

    Attributes
    ----------
    features, start
        The similarity's name; and `"search"`, `"piece"` for a search among other pieces, `"prealigned"` or
        `"landmarks"`.
    evidence, lead
        How far the pose scores above chance, in standard deviations; and by what share above the fifth best other
        pose, since the first few may be the tissue's symmetries. Both come from a search that knows no hints.
    beyond_outline
        The evidence of the features alone, for a score that also rewards outlines that match.
    detail, noise
        The correlation of the slices' fine patterns; and the share of the refinement's score that may be chance.
    coverage, edge
        The share of the smaller slice that the other covers; and how much tissue of one slice alone borders on the
        overlap, as a share of that.
    bend
        The distance from the closest similarity, in radii.
    outline
        How well the shapes agree, where that is all there is.
    chose_mirror
        Whether the source was mirrored without the user's word.
    margin, rigid_margin
        By what share it outscores the best rival that the user has not excluded: after refinement, and before.
    deficit
        By how much a pose that the user has excluded fits better, in detail or in score, times its own confidence.
    n_landmarks
        The number of landmarks that meet in the result.
    nuclei
        The evidence that the cells lie on their own nuclei, if they do.
    support
        In a stack, the confidence of the surest detour through a third section that arrives at the same pose.
    """

    features: str
    start: str = "search"
    evidence: float = 0.0
    lead: float = 0.0
    beyond_outline: float = 0.0
    detail: float = 0.0
    noise: float = 1.0
    coverage: float = 0.0
    edge: float = 0.0
    bend: float = 0.0
    outline: float = 0.0
    chose_mirror: bool = False
    margin: float = 1.0
    rigid_margin: float = 1.0
    deficit: float = 0.0
    n_landmarks: int = 0
    nuclei: float = 0.0
    support: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        """Values that `uns` can hold."""
        return {name: value.item() if isinstance(value, np.generic) else value for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Signs":
        """From those entries that are signs."""
        return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})
