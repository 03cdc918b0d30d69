"""What is kept of the registration of one sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from det.core.doubt import Verdict
from det.core.geometry.points import Points
from det.core.register import register
from det.core.transform import Transform
from det.core.verdict.evidence import LEAST_EVIDENCE

SCORES = ("evidence", "agreement", "margin", "overlap")


@dataclass(frozen=True, eq=False)
class SampleFit:
    """A sample, registered to another or to a template. `scores` are NaN where they were not measured.

    The first `n_placed` of the transform's pieces have a counterpart. Any others lie beside the target.
    """

    transform: Transform
    scores: dict[str, float]
    verdict: Verdict
    n_placed: int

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
        transform, verdict = Transform.from_dict(stored["transform"]), Verdict.from_dict(stored["verdict"])
        return cls(transform, stored["scores"], verdict, stored["n_placed"])


def fit_sample(source: Points, target: Points, **options: Any) -> SampleFit:
    """Register a sample, with the options of :func:`det.register`."""
    fit = register(
        source.coordinates, target.coordinates, source.features, target.features, **options, progress=False, quiet=True
    )
    scores = {name: float(fit.diagnostics.get(name, np.nan)) for name in SCORES}
    is_blank = any(side.features.size and not np.ptp(side.features, axis=0).any() for side in (source, target))
    if is_blank and options.get("landmarks") is None:
        scores["evidence"] = 0.0  # its outline fits somewhere, which proves nothing
    n_left_out = sum(not piece["matched"] for piece in fit.diagnostics.get("pieces", {}).values())
    return SampleFit(fit.transform, scores, fit.verdict, len(fit.transform.pieces) - n_left_out)
