"""Stand-ins for missing values, where a cell's whole profile is needed: for its total, and for its scores."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from det._adata.expression import Expression
from det._adata.matrix import Matrix, Result, without_missing

from ._scale import Scale


@dataclass(frozen=True, eq=False)
class FilledMatrix:
    """A matrix read with the gene's mean in the place of NaN. As zeros, missing values would pass for a pattern.

    Attributes
    ----------
    means
        Of each column's known values; zero for a column that has none, which then counts as not measured.
    follows_depth
        Whether the values are on a linear scale, where a cell with twice the total has twice the mean.
    """

    matrix: Matrix
    means: np.ndarray
    follows_depth: bool

    @classmethod
    def from_expression(cls, expression: Expression, scale: Scale) -> "FilledMatrix":
        """With the means of the slice's pilot rows."""
        means = expression.pilot.sum(axis=0) / np.maximum(expression.n_known_in_pilot, 1)
        return cls(expression.matrix.with_missing(), means, scale.kind in ("counts", "normalized"))

    def map(self, function: Callable[[slice, sp.csr_array], Result]) -> list[Result]:
        """As :meth:`Matrix.map`."""
        return self.matrix.map(lambda rows, chunk: function(rows, self.fill(chunk)))

    def take(self, rows: np.ndarray) -> sp.csr_array:
        """As :meth:`Matrix.take`."""
        return self.fill(self.matrix.take(rows))

    def totals(self) -> np.ndarray:
        """Each cell's sum."""
        return np.concatenate(self.map(lambda _, chunk: chunk.sum(axis=1)))

    def fill(self, chunk: sp.csr_array) -> sp.csr_array:
        """A chunk of `matrix` without NaN. A cell of which nothing is known is empty."""
        is_missing = np.isnan(chunk.data)
        if not is_missing.any():
            return chunk
        n_rows, n_columns = chunk.shape
        rows = np.repeat(np.arange(n_rows), np.diff(chunk.indptr))[is_missing]
        means = self.means[chunk.indices[is_missing]]
        if self.follows_depth:
            expected = self.means.sum() - np.bincount(rows, means, n_rows)
            is_told = expected > 1e-6 * self.means.sum()
            depths = without_missing(chunk).sum(axis=1) / np.where(is_told, expected, np.inf)
        else:
            depths = np.bincount(rows, minlength=n_rows) < n_columns
        filled = chunk.copy()
        filled.data[is_missing] = means * depths[rows]
        filled.eliminate_zeros()
        return filled
