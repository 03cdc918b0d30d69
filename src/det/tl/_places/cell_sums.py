"""A sample's expression, summed over groups of cells."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from det._adata.expression import Expression
from det._adata.genes import best_naming
from det._adata.matrix import select_columns, without_missing
from det.core.stats.sums import summing
from det.pp._scale import LEAST_GENES_FOR_TOTALS, Scale


@dataclass(frozen=True)
class CellSums:
    """Groups × genes: the sums, and their variances at the group's depth."""

    values: sp.csr_array
    variances: sp.csr_array
    depths: np.ndarray

    @property
    def totals(self) -> np.ndarray:
        """Over the genes. With few genes, that is not the depth."""
        return without_missing(self.values).sum(axis=1, dtype=np.float64)


def sum_cells(expression: Expression, genes: list[str], groups: np.ndarray, n_cells: np.ndarray) -> CellSums:
    """One more group than `n_cells` has holds the unused cells.

    A missing value counts as the mean of its group's known ones. A sum with none that is known is NaN.
    """
    columns = best_naming(expression.namings, genes).locate(genes)
    scale = Scale.from_expression(expression)
    matrix = expression.matrix.with_missing()

    def moments(rows: slice, chunk: sp.csr_array, means: sp.csr_array | None) -> tuple[Any, ...]:
        values = select_columns(scale.linear(chunk), columns, len(genes)).astype(np.float64)
        by_group = summing(groups[rows], len(n_cells) + 1)
        is_missing = np.isnan(values.data)
        missing = _with_data(values, is_missing)
        values.data[is_missing] = 0
        values.eliminate_zeros()
        if means is not None:
            values += missing * means[groups[rows]]
        depths = values.sum(axis=1) if len(genes) >= LEAST_GENES_FOR_TOTALS else np.ones(values.shape[0])
        sums = by_group @ values
        cross = (by_group @ sp.diags_array(depths)) @ values
        counting = sums if scale.kind == "counts" else (by_group @ sp.diags_array(_one_count(values))) @ values
        squares = by_group @ values.power(2)
        return sums, squares, cross, counting, by_group @ missing, by_group @ np.c_[depths, depths**2]

    def summed(means: sp.csr_array | None) -> list[Any]:
        return [reduce(add, each)[:-1] for each in zip(*matrix.map(partial(moments, means=means)), strict=True)]

    sums, squares, cross, counting, missing, depth = summed(None)
    shares = sp.csr_array(sp.diags_array(1 / n_cells) @ missing)
    is_unknown = shares.data > 1 - 1e-9
    surplus = _with_data(shares, shares.data / np.where(is_unknown, np.inf, 1 - shares.data))  # missing over known
    if missing.nnz:
        means = sp.diags_array(1 / n_cells) @ (sums + sums * surplus)
        sums, squares, cross, counting, _, depth = summed(sp.vstack([means, means[:1]], format="csr"))
    # The sum over the cells of (value − rate × depth)², which is the variance of a ratio estimator.
    rates = sp.diags_array(1 / np.maximum(depth[:, 0], 1e-30)) @ sums
    residual = squares - 2 * rates * cross + sp.diags_array(depth[:, 1]) @ rates.power(2)
    # Where one cell has most of the depth, there are no residuals to speak of, but the noise of counting remains.
    variances = (sp.diags_array(n_cells / np.maximum(n_cells - 1, 1)) @ residual).maximum(counting)
    variances += variances * (2 * surplus + surplus.power(2))  # the known cells stand for all
    sums += _with_data(shares, np.where(is_unknown, np.nan, 0))
    return CellSums(sums.astype(np.float32), variances.astype(np.float32), depth[:, 0])


def _with_data(table: sp.csr_array, data: np.ndarray) -> sp.csr_array:
    """Other values at the entries that `table` stores."""
    if not data.any():
        return sp.csr_array(table.shape)
    other = sp.csr_array((data.astype(np.float64), table.indices.copy(), table.indptr.copy()), shape=table.shape)
    other.eliminate_zeros()
    return other


def _one_count(values: sp.csr_array) -> np.ndarray:
    """What one count has become in each normalised cell: its least value."""
    least = np.zeros(values.shape[0])
    is_filled = np.diff(values.indptr) > 0
    least[is_filled] = np.minimum.reduceat(values.data, values.indptr[:-1][is_filled])
    return least
