"""What the model explains at each place: the covariates and the group, of the replicates that are there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Design:
    """Linear models, one for each place, with a row for each replicate.

    Attributes
    ----------
    columns
        Places × replicates × terms. The last term is 1 in the first group, and the others span the constant.
    is_present
        Places × replicates.
    factors
        How much each replicate varies, against the others.
    """

    columns: np.ndarray
    is_present: np.ndarray
    factors: np.ndarray

    @classmethod
    def from_columns(cls, columns: np.ndarray, is_present: np.ndarray) -> "Design":
        """With replicates that vary alike."""
        return cls(columns, is_present, np.ones(is_present.shape[1]))

    def at(self, places: np.ndarray) -> "Design":
        """With only these places."""
        return Design(self.columns[places], self.is_present[places], self.factors)

    @cached_property
    def _basis(self) -> np.ndarray:
        """Orthonormal under the factors. A term that earlier ones explain, among the rows of a place, is zero there."""
        basis = self.columns * np.sqrt(self.is_present / self.factors)[..., None]
        for term in range(basis.shape[2]):
            own = basis[..., term : term + 1]
            own -= basis[..., :term] @ (basis[..., :term].mT @ own)
            squared = (own**2).sum(1, keepdims=True)
            own *= (squared > ROUNDING) / np.sqrt(np.maximum(squared, ROUNDING))
        return basis

    @property
    def influences(self) -> np.ndarray:
        """Each row's share of the variance of the groups' difference. All are 0 where covariates explain the groups."""
        return self._basis[..., -1] ** 2

    @property
    def freedoms(self) -> np.ndarray:
        """The share of each row's variance that stays in its residual. They sum to the degrees of freedom."""
        return self.is_present * np.maximum(1 - (self._basis**2).sum(2), 0)

    def residuals(self, levels: np.ndarray) -> np.ndarray:
        """What each place's model leaves of `levels`, which are replicates × features."""
        roots = np.sqrt(self.factors)[:, None]
        return (levels - roots * (self._basis @ (self._basis.mT @ (levels / roots)))) * self.is_present[..., None]

    def whole(self) -> "Design":
        """As one place, at which all replicates are."""
        counts = self.is_present.sum(0)
        columns = (self.columns * self.is_present[..., None]).sum(0) / np.maximum(counts, 1)[:, None]
        return Design(columns[None], counts[None] > 0, self.factors)

    def n_replicates(self) -> np.ndarray:
        """Groups × places: the rows that the difference rests on. One half of a pair is none of them."""
        counts = self.influences > ROUNDING
        in_first = self.columns[..., -1] > 0
        return np.array([(counts & in_first).sum(1), (counts & ~in_first).sum(1)])
