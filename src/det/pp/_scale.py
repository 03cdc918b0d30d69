"""Tell what a matrix holds, and bring slices of any kind onto one log scale."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp

from det._adata.expression import Expression
from det._adata.matrix import select_columns

logger = logging.getLogger("det")

# log2 of a count per million stays below this.
_LARGEST_LOG = 20.0
# With fewer genes, a cell's total is mostly signal, and dividing by it would remove that.
LEAST_GENES_FOR_TOTALS = 10
# Slices whose totals or largest values differ by more than this factor were processed differently.
_COMPARABLE = 3.0
_DESCRIPTIONS = {
    "counts": "raw counts",
    "normalized": "normalised values or intensities, not logged",
    "log": "log-normalised values",
    "scaled": "scaled values (z-scores)",
    "signed": "scaled or corrected values, some negative",
}


@dataclass(frozen=True)
class Scale:
    """What a matrix holds.

    Attributes
    ----------
    log_base
        The base, if `kind` is "log".
    from_counts
        Whether the counts still show: on the linear scale, a cell's values are whole multiples of its smallest.
    """

    kind: Literal["counts", "normalized", "log", "scaled", "signed"]
    log_base: float = np.e
    from_counts: bool = False

    @classmethod
    def from_expression(cls, expression: Expression) -> "Scale":
        """Judge by the values, since notes in `uns` outlive the matrix that they were made for."""
        rows = expression.pilot
        values = rows.data
        if (values < 0).any():
            return cls("scaled" if _has_unit_variance(rows) else "signed")
        if (values == np.rint(values)).all():
            return cls("counts", from_counts=True)
        may_be_log = values.max() < _LARGEST_LOG
        guesses = [cls("normalized", from_counts=True)]
        guesses += [cls("log", base, from_counts=True) for base in (np.e, 2.0, 10.0) if may_be_log]
        misfits = [_distance_from_multiples(guess.linear(rows[::4])) for guess in guesses]
        if min(misfits) < 0.01:
            return guesses[int(np.argmin(misfits))]
        totals = rows.sum(axis=1)
        if not may_be_log or totals[totals > 0].std() < 1e-3 * totals.max():
            return cls("normalized")
        return cls("log", expression.log_base or np.e)

    @property
    def is_signed(self) -> bool:
        """Whether there is no way back to a linear scale."""
        return self.kind in ("scaled", "signed")

    def report(self, expression: Expression) -> None:
        """Log what was detected."""
        logger.info("%s holds %s.", expression.matrix.name, _DESCRIPTIONS[self.kind])

    def linear(self, chunk: sp.csr_array) -> sp.csr_array:
        """The values with any logarithm undone."""
        values = np.maximum(chunk.data, 0)  # rows outside the pilot may hold anything
        if self.kind == "log":
            values = np.expm1(np.minimum(values, _LARGEST_LOG) * np.float32(np.log(self.log_base)))
        return sp.csr_array((values, chunk.indices, chunk.indptr), shape=chunk.shape)

    def totals(self, chunk: sp.csr_array, counted: np.ndarray, *, as_counts: bool = False) -> np.ndarray:
        """The sums over the `counted` columns of the cells that have any; `as_counts`, before normalisation."""
        linear = self.linear(chunk)
        totals = linear @ counted.astype(np.float32)
        filled = totals > 0
        if as_counts and self.kind != "counts":
            return totals[filled] / _row_minima(linear)[filled]
        return totals[filled]


@dataclass(frozen=True, eq=False)
class Normalization:
    """How slices are brought onto one scale.

    Attributes
    ----------
    target_sum
        Each cell's total before `log1p`; `None` leaves the totals as they are.
    applies_to
        Which slices without negative values are normalised and logged. With "all", a logged one is first taken
        back to the linear scale.
    mean, deviation
        Of each gene in the slices that are not scaled, if there are any: they turn z-scores back.
    """

    target_sum: float | None
    applies_to: Literal["all", "unlogged"] | None = "unlogged"
    mean: np.ndarray | None = None
    deviation: np.ndarray | None = None

    @classmethod
    def fit(cls, samples: Sequence[tuple[sp.csr_array, Scale, np.ndarray]]) -> "Normalization":
        """From each slice's sampled rows, its scale and which of its columns are shared genes."""
        unsigned = [sample for sample in samples if not sample[1].is_signed]
        if not unsigned or min(counted.sum() for _, _, counted in samples) < LEAST_GENES_FOR_TOTALS:
            return cls(None)
        # The median depth in counts, so that counts per million give what the counts themselves would.
        known = [sample for sample in unsigned if sample[1].from_counts] or unsigned
        depths = [scale.totals(rows, counted, as_counts=scale.from_counts) for rows, scale, counted in known]
        scales = [scale for _, scale, _ in unsigned]
        if any(scale.kind != "log" for scale in scales):
            return cls(typical_total(depths), None if _straddle_the_guess(unsigned) else "all")
        # A logarithm is undone only where its base is certain.
        medians = [typical_total([scale.totals(rows, counted)]) for rows, scale, counted in unsigned]
        differ = len({scale.log_base for scale in scales}) > 1 or max(medians) > _COMPARABLE * min(medians)
        return cls(typical_total(depths), "all" if differ and all(s.from_counts for s in scales) else "unlogged")

    def apply(
        self, chunk: sp.csr_array, scale: Scale, counted: np.ndarray, destination: np.ndarray, n_genes: int
    ) -> sp.csr_array | np.ndarray:
        """A chunk on the common scale, with totals over its `counted` columns and each column at its `destination`."""
        if scale.is_signed or self.applies_to is None or (scale.kind == "log" and self.applies_to == "unlogged"):
            selected = select_columns(chunk, destination, n_genes)
            if scale.kind == "scaled" and self.deviation is not None:
                return selected.toarray() * self.deviation + self.mean
            return selected
        linear = scale.linear(chunk)
        selected = select_columns(linear, destination, n_genes)
        if self.target_sum is not None:
            totals = linear @ counted.astype(np.float32)
            factors = np.divide(self.target_sum, totals, out=np.zeros_like(totals), where=totals > 1e-20)
            selected.data *= np.repeat(factors, np.diff(selected.indptr))
        np.log1p(selected.data, out=selected.data)
        return selected


def typical_total(totals: Sequence[np.ndarray]) -> float:
    """The median over the cells of all slices."""
    pooled = np.concatenate(totals)
    return float(np.median(pooled)) if len(pooled) else 1.0


def _straddle_the_guess(samples: Sequence[tuple[sp.csr_array, Scale, np.ndarray]]) -> bool:
    """Whether these are intensities of one kind, of which some only just pass for logged."""
    if any(scale.from_counts for _, scale, _ in samples) or len({scale.kind for _, scale, _ in samples}) == 1:
        return False
    largest = [rows.data.max(initial=0) for rows, _, _ in samples]
    return max(largest) < _COMPARABLE * min(largest)


def _row_minima(rows: sp.csr_array) -> np.ndarray:
    filled = np.diff(rows.indptr) > 0
    minima = np.ones(rows.shape[0], dtype=np.float32)
    minima[filled] = np.minimum.reduceat(rows.data, rows.indptr[:-1][filled])
    return np.maximum(minima, 1e-12)


def _distance_from_multiples(rows: sp.csr_array) -> float:
    """How far values typically are from whole multiples of their row's smallest: 0.25 by chance."""
    ratios = rows.data / np.repeat(_row_minima(rows), np.diff(rows.indptr))
    ratios = ratios[(ratios > 1.1) & (ratios < 12.5)]
    return float(np.median(np.abs(ratios - np.rint(ratios)))) if len(ratios) >= 20 else np.inf


def _has_unit_variance(rows: sp.csr_array) -> bool:
    squares = np.bincount(rows.indices, np.square(rows.data, dtype=np.float64)) / rows.shape[0]
    means = np.bincount(rows.indices, rows.data) / rows.shape[0]
    low, high = np.quantile(np.sqrt(squares[squares > 0]), [0.5, 0.9])
    return bool(low > 0.5 and high < 1.6 and np.median(np.abs(means)) < 0.25)
