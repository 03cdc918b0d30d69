"""How far to trust a section's plane."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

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
