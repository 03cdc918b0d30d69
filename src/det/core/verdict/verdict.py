"""The one answer to whether a result may be used."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from . import catalogue
from .doubt import Doubt, by_position
from .older_doubts import doubts_of_warnings

LEAST_CONFIDENCE = 0.8


@dataclass(frozen=True)
class Verdict:
    """How far to trust an alignment, and why.

    Attributes
    ----------
    confidence
        The probability that the pose is right, given what the options say. NaN where it was not measured.
    doubts
        A :class:`det.Doubt` for each warning that the alignment gave. A confidence under 0.8 always has one.
    assumptions
        What det had to guess, such as the hemisphere, in the same form. They raise no warning.
    """

    confidence: float = math.nan
    doubts: tuple[Doubt, ...] = ()
    assumptions: tuple[Doubt, ...] = ()

    def __post_init__(self) -> None:
        if self.confidence < LEAST_CONFIDENCE and not self.doubts:
            object.__setattr__(self, "doubts", (catalogue.LOW_CONFIDENCE(confidence=self.confidence),))

    @property
    def ok(self) -> bool:
        """Whether there is no doubt."""
        return not self.doubts

    @property
    def codes(self) -> tuple[str, ...]:
        """The code of each doubt."""
        return tuple(each.code for each in self.doubts)

    def to_dict(self) -> dict[str, Any]:
        """The entries of the diagnostics that hold it: `confidence`, `doubts`, `assumptions` and `warnings`."""
        return {
            "confidence": float(self.confidence),
            "doubts": {str(place): each.to_dict() for place, each in enumerate(self.doubts)},
            "assumptions": {str(place): each.to_dict() for place, each in enumerate(self.assumptions)},
            "warnings": "\n".join(map(str, self.doubts)),
        }

    @classmethod
    def from_dict(cls, diagnostics: Mapping[str, Any]) -> "Verdict":
        """The verdict in a result's diagnostics, of this release or an earlier one."""
        doubts, assumptions = (
            tuple(map(Doubt.from_dict, by_position(diagnostics.get(name, {})))) for name in ("doubts", "assumptions")
        )
        if "doubts" not in diagnostics:
            doubts = doubts_of_warnings(str(diagnostics.get("warnings", "")))
        return cls(float(diagnostics.get("confidence", math.nan)), doubts, assumptions)


def extended(verdict: Verdict, doubts: Iterable[Doubt] = (), assumptions: Iterable[Doubt] = ()) -> Verdict:
    """With more doubts and assumptions, each once."""
    return replace(
        verdict,
        doubts=tuple(dict.fromkeys((*verdict.doubts, *doubts))),
        assumptions=tuple(dict.fromkeys((*verdict.assumptions, *assumptions))),
    )
