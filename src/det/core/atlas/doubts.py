"""How far to trust a section's plane, and the words for each doubt."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from det.core.doubt import Doubt, doubt

LEAST_MARGIN = 0.08
LEAST_EVIDENCE = 1.5


@dataclass(frozen=True)
class Support:
    """What speaks for a plane.

    Attributes
    ----------
    margin
        The share of its score by which it beats the best other plane.
    evidence
        Its score, as a multiple of that of a plane that fits by chance.
    """

    margin: float
    evidence: float

    @property
    def confidence(self) -> float:
        """The probability that the plane is right."""
        beats_chance = expit(np.log(max(self.evidence, 1e-9) / LEAST_EVIDENCE) / 0.08)
        return float(beats_chance * expit(self.margin / LEAST_MARGIN * 1.5))

    @property
    def is_clear(self) -> bool:
        """Whether it raises no doubt."""
        return self.margin >= LEAST_MARGIN and self.evidence >= LEAST_EVIDENCE


@doubt("not_this_organ")
def not_this_organ(*, evidence: float) -> str:
    """No plane stands out."""
    return (
        "The section fits no plane of the atlas clearly better than chance. It may be of another organ, species or "
        "age, or show too little anatomy. Check the atlas; if it is the right one, give the coordinates in its units, "
        "and pass orientation and depth_range."
    )


@doubt("close_plane")
def close_plane(*, best: str, runner_up: str, distance: float, margin: float) -> str:
    """Two planes score alike."""
    return (
        f"Two planes fit the section about equally well: {best}, which was taken, and {runner_up}, which puts its "
        f"cells {distance:.3g} away. Look at det.pl.atlas, and pass orientation or depth_range to decide."
    )


@doubt("out_of_order")
def out_of_order() -> str:
    """A section of a series is not between its neighbours."""
    return (
        "The section's depth is not between those of its neighbours in the series. Check the order of the sections, "
        "and that all are of one organ; or place this one alone."
    )


def named(doubts: list[Doubt], name: str | None) -> list[Doubt]:
    """The doubts of one of several sections, which say which it is."""
    return doubts if name is None else [Doubt(each.code, f"Section {name!r}: {each}", each.details) for each in doubts]
