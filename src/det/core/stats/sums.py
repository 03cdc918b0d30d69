"""The sums of replicates at places, and dense blocks of some of their features."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from det.core.runtime.parallel import chunks

from .design import Design
from .glm import GlmFit, fit_glm

TINY = 1e-12
_VALUES_AT_ONCE = 2**16
_LEAST_CELLS = 10.0  # effective ones: a place with fewer cannot be significant, and its residuals are far from normal
_DEGREES_OF_A_CELL = 0.5  # for a variance: cells have longer tails than a normal distribution
_FLOOR = 0.1  # in units of φ, for the sum of a group: a group of zeros then has a finite logarithm


def summing(groups: np.ndarray, n_groups: int) -> sp.csr_array:
    """The matrix that sums the rows of each group."""
    return sp.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape=(n_groups, len(groups)))


@dataclass(frozen=True, eq=False)
class Sums:
    """What was measured.

    Attributes
    ----------
    values, variances
        The sums, and their variances as the cells of the place show them. A column is a feature, and the rows run
        through the replicates of each place in turn. NaN is a missing value.
    depths
        Places × replicates: what the sums are relative to, such as the total counts. 0 where a replicate is absent.
    n_cells
        Of each place, in all replicates together.
    """

    values: sp.csc_array
    variances: sp.csc_array
    depths: np.ndarray
    n_cells: np.ndarray

    def blocks(self) -> list[slice]:
        """Ranges of features that are small enough to be made dense."""
        return chunks(self.values.shape[1], 1 + _VALUES_AT_ONCE // self.depths.size)

    def at(self, places: np.ndarray | slice) -> "Sums":
        """With only these places."""
        rows = np.arange(self.depths.size).reshape(self.depths.shape)[places].ravel()
        return Sums(self.values[rows], self.variances[rows], self.depths[places], self.n_cells[places])

    def most_abundant(self, count: int) -> "Sums":
        """With only so many features."""
        known = self.values.copy()
        known.data = np.nan_to_num(known.data)
        totals = known.sum(axis=0)
        chosen = np.sort(np.argsort(-totals, kind="stable")[:count])
        return replace(self, values=self.values[:, chosen], variances=self.variances[:, chosen])


class FeatureBlock:
    """Some features, as arrays of places × replicates × features, or of places × features."""

    def __init__(self, sums: Sums, features: slice) -> None:
        shape = (*sums.depths.shape, -1)
        values = sums.values[:, features].toarray(order="C").reshape(shape).astype(np.float64, copy=False)
        self.is_known = (sums.depths[..., None] > 0) & ~np.isnan(values)
        self.values = np.where(self.is_known, values, 0)
        self.depths = sums.depths
        self.total = self.values.sum(1)
        self.total_depth = np.maximum((sums.depths[:, None] @ self.is_known)[:, 0], TINY)
        self.typical_sum = np.maximum(self.total, TINY) / np.maximum(self.is_known.sum(1), 1)
        variance = sums.variances[:, features].toarray(order="C").reshape(shape).sum(1, where=self.is_known)
        # φ, which is 0 for local size
        self.dispersion = np.maximum(variance / np.maximum(self.total, TINY), 1e-7 * self.typical_sum)
        self.effective_cells = np.maximum(self.total, TINY) / self.dispersion  # equal cells with as noisy a sum
        # Of φ. Few cells carry a rare gene; and a protein that all have is still known from no more than there are.
        n_free = np.maximum(sums.n_cells - (sums.depths > 0).sum(1), 1)[:, None]
        self.dispersion_degrees = np.minimum(self.effective_cells, _DEGREES_OF_A_CELL * n_free)
        self.is_informative = (self.effective_cells >= _LEAST_CELLS) & (self.total > TINY)
        self.one_count = 2 * self.dispersion / self.total_depth  # as the rate of a group
        self.floor = _FLOOR * self.one_count

    def fit(self, design: Design, dispersion: np.ndarray, relative: np.ndarray, where: Any = True) -> GlmFit:
        """Under the variance `dispersion` μ + `relative` μ², with the floor added to the rates."""
        values = np.where(self.is_known & where, self.values + self.floor[:, None] * self.depths[..., None], np.nan)
        relative = np.broadcast_to(np.maximum(relative, 1e-7), values.shape)
        return fit_glm(values, self.depths, design.columns, dispersion, relative)
