"""Values of which some may be missing, and their weighted sums."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

Values: TypeAlias = np.ndarray | sp.csr_array

# Of a row's weights. Less than this is rounding, or the floor that keeps a weight from being zero.
_LEAST_KNOWN_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Measured:
    """A table of cells by columns.

    Attributes
    ----------
    filled
        The values, with zero for those that are missing.
    missing
        Has a 1 for each of those, or is `None` if there are none.
    """

    filled: Values
    missing: sp.csr_array | None = None

    @classmethod
    def from_values(cls, values: Values) -> "Measured":
        """Whatever is not finite is missing."""
        is_missing = ~np.isfinite(values if isinstance(values, np.ndarray) else values.data)
        if not is_missing.any():
            return cls(values)
        if isinstance(values, np.ndarray):
            return cls(np.where(is_missing, 0, values), sp.csr_array(is_missing, dtype=np.float32))
        filled = values.copy()
        filled.data[is_missing] = 0
        missing = sp.csr_array((is_missing.astype(np.float32), values.indices, values.indptr), values.shape, copy=True)
        missing.eliminate_zeros()
        return cls(filled, missing)

    def __getitem__(self, index: Any) -> "Measured":
        return Measured(self.filled[index], None if self.missing is None else self.missing[index])

    @property
    def n_columns(self) -> int:
        """The table's width."""
        return self.filled.shape[1]

    @property
    def has_any(self) -> np.ndarray:
        """For each cell, whether it has a value in some column."""
        if self.missing is None:
            return np.ones(self.filled.shape[0], bool)
        return np.diff(self.missing.indptr) < self.n_columns

    def column_means(self) -> np.ndarray:
        """Of the values that are not missing; 0 if all are."""
        n_known = self.filled.shape[0] - (0 if self.missing is None else self.missing.sum(axis=0))
        return self.filled.astype(np.float64).sum(axis=0) / np.maximum(n_known, 1)

    def with_nan(self) -> np.ndarray:
        """As a NumPy array, with NaN for what is missing."""
        return dense(self.filled) if self.missing is None else np.where(dense(self.missing), np.nan, dense(self.filled))

    def weighted_sum(self, weights: sp.csr_array) -> np.ndarray:
        """`weights @ values`. The weight of a missing value goes to the row's others; with no other, the sum is NaN."""
        sums = dense(weights @ self.filled)
        if self.missing is not None:
            weights = weights.astype(np.float64)
            totals = weights.sum(axis=1)
            known = 1 - dense(weights @ self.missing) / np.where(totals > 0, totals, 1)[:, None]
            sums /= np.where(known > _LEAST_KNOWN_SHARE, known, np.nan)
        return sums


def dense(values: Values) -> np.ndarray:
    """As a NumPy array."""
    return values.toarray() if isinstance(values, sp.sparray) else values


def neighbour_weights(weights: np.ndarray, cells: np.ndarray, n_cells: int) -> sp.csr_array:
    """A row for each point, with the `weights` of its `cells` among `n_cells`."""
    starts = np.arange(0, weights.size + 1, cells.shape[1], dtype=np.int32)
    return sp.csr_array((weights.ravel(), cells.astype(np.int32).ravel(), starts), shape=(len(cells), n_cells))
