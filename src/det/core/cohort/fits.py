"""What is kept of the registration of one sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from det.core.geometry.points import Points
from det.core.hints import Hints
from det.core.pair.method import Method
from det.core.pair.poses import linear_poses
from det.core.transform import Transform
from det.core.verdict.evidence import LEAST_EVIDENCE
from det.core.verdict.verdict import Verdict

SCORES = ("evidence", "agreement", "margin", "overlap")


@dataclass(frozen=True, eq=False)
class SampleFit:
    """A sample, registered to another or to a template. `scores` are NaN where they were not measured.

    The first `n_placed` of the transform's pieces have a counterpart. Any others lie beside the target.
    `poses` are the best few, as `linear_poses` gives them.
    """

    transform: Transform
    scores: dict[str, float]
    verdict: Verdict
    n_placed: int
    poses: list[dict[str, Any]]
    signs: dict[str, Any] | None

    @property
    def credible(self) -> bool:
        """Whether it is better than chance. Explicit levels, landmarks and shapes alone measure no evidence."""
        return not self.scores["evidence"] < LEAST_EVIDENCE and self.scores["overlap"] > 0

    def to_dict(self) -> dict[str, Any]:
        """Arrays, numbers and strings in nested dicts."""
        return vars(self) | {"transform": self.transform.to_dict(), "verdict": self.verdict.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "SampleFit":
        """The inverse of `to_dict`, also with lists in place of arrays."""
        parts: dict[str, Any] = {
            "transform": Transform.from_dict(stored["transform"]),
            "verdict": Verdict.from_dict(stored["verdict"]),
        }
        return cls(**stored | parts)


def fit_sample(source: Points, target: Points, method: Method, hints: Hints) -> SampleFit:
    """Register a sample."""
    fit = method.register_in_series(source, target, hints)
    diagnostics = fit.diagnostics
    scores = {name: float(diagnostics.get(name, np.nan)) for name in SCORES}
    n_placed = len(fit.transform.pieces) - sum(not each["matched"] for each in diagnostics.get("pieces", {}).values())
    return SampleFit(fit.transform, scores, fit.verdict, n_placed, linear_poses(diagnostics), diagnostics.get("signs"))
