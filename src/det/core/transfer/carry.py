"""Carry labels and values from one aligned slice to the other, wherever the reference has them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from det.core.geometry.overlap import coverage
from det.core.runtime.parallel import threads

from .by_position import SpotSums, local_mean, spot_members
from .cell_votes import average, match
from .cross_validation import CentredScores, CrossValidation
from .label_votes import vote
from .measured import Measured, Values

LEAST_OVERLAP = 0.5
_MAX_LABELS = 20_000


@dataclass(frozen=True, eq=False)
class Transfer:
    """A reference and a query, in one frame. Rows of points that are NaN neither give nor receive.

    Attributes
    ----------
    reference, query
        The cells' positions.
    reference_features, query_features
        Scores on one basis, or `None` to go by position alone.
    query_overlap
        As :func:`det.core.geometry.overlap.overlap` gives it.
    min_overlap
        Cells with less receive nothing.
    """

    reference: np.ndarray
    query: np.ndarray
    reference_features: np.ndarray | None
    query_features: np.ndarray | None
    query_overlap: np.ndarray
    min_overlap: float = LEAST_OVERLAP

    def labels(self, codes: np.ndarray, *, nearest: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The query's codes and confidences: -1 and NaN where the reference has no tissue, or codes of -1."""
        n_labels = np.count_nonzero(np.bincount(codes[codes >= 0]))
        if n_labels > _MAX_LABELS and not nearest:
            raise ValueError(
                f"There are {n_labels} different labels, and votes can be weighed among {_MAX_LABELS}. "
                "For names of single cells, use method='nearest' or det.get.matches."
            )
        given = np.full(len(self.query), -1)
        confidence = np.full(len(self.query), np.nan, np.float32)
        with threads():
            part = self._among(codes >= 0)
            codes = codes[part.giving]
            rows = part.receiving
            if rows.any() and n_labels > _MAX_LABELS:  # too many to weigh, so there is no confidence
                given[rows] = codes[part.pair.near(part.query, 1)[:, 0]]
            elif rows.any():
                given[rows], confidence[rows] = vote(part.pair, codes, nearest=nearest)
        return given, confidence

    def values(
        self, values: Values, *, impute: bool, as_one: bool = False, size_factors: np.ndarray | None = None
    ) -> np.ndarray:
        """The query's rows of `values`: NaN where the reference has no tissue, or only values that are not finite.

        They are means at the same place or, to `impute`, over cells that are near and alike. The reference's cells
        are first divided by any `size_factors`, and those with a factor of 0 give nothing.
        """
        result = np.full((len(self.query), values.shape[1]), np.nan, values.dtype)
        is_read = np.ones(len(self.reference), bool)
        if size_factors is not None:
            is_read = size_factors > 0
            values = sp.csr_array(sp.diags_array(1 / np.where(is_read, size_factors, 1)) @ values)
        measured = Measured.from_values(values)
        with threads():
            part = self._among(measured.has_any & is_read)
            if not part.receiving.any():
                return result
            measured = measured if part.giving.all() else measured[part.giving]
            if impute:
                result[part.receiving] = average(part.pair, measured, as_one=as_one)
            else:
                result[part.receiving] = local_mean(part.reference, part.query, measured)
        return result

    def into_spots(self, radius: float | None = None) -> SpotSums:
        """The reference's cells, each in its nearest spot of the query if that is within `radius`."""
        part = self._whole
        members = sp.csr_array((len(self.query), len(self.reference)), dtype=np.float32)
        if part.receiving.any():
            # A cell belongs to its nearest spot, also if that lies outside the overlap, where it then has a sum.
            placed = _is_placed(self.query)
            with threads():
                members = _spread(spot_members(part.reference, self.query[placed], radius), placed, part.giving)
        return SpotSums(members, part.receiving)

    def matches(self) -> sp.csr_array:
        """Query by reference. A row sums to 1, or is empty where the reference has no tissue."""
        part = self._whole
        if not part.receiving.any():
            return sp.csr_array((len(self.query), len(self.reference)), dtype=np.float32)
        with threads():
            found = match(part.pair)
        return _spread(found, part.receiving, part.giving)

    @cached_property
    def _whole(self) -> "_TransferPart":
        return _TransferPart(self, _is_placed(self.reference), self.query_overlap)

    def _among(self, known: np.ndarray) -> "_TransferPart":
        if known[self._whole.giving].all():
            return self._whole
        giving = self._whole.giving & known  # a region that nobody labelled gives no labels
        return _TransferPart(self, giving, np.minimum(self.query_overlap, coverage(self.query, self.reference[giving])))


class _TransferPart:
    """The cells that give and those that receive, as masks and as points."""

    def __init__(self, whole: Transfer, giving: np.ndarray, covered: np.ndarray) -> None:
        receiving = (covered >= whole.min_overlap) & _is_placed(whole.query)
        self._inside = np.flatnonzero(covered[receiving] >= LEAST_OVERLAP)
        self.giving, self.receiving = giving, receiving & bool(len(self._inside))
        self.reference, self.query = whole.reference[giving], whole.query[self.receiving]
        self._features = (whole.reference_features, giving), (whole.query_features, receiving)

    @cached_property
    def pair(self) -> CrossValidation:
        first, second = (CentredScores.from_table(*side) for side in self._features)
        return CrossValidation.from_cells(self.reference, self.query, first, second, self._inside)


def _spread(table: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    """A table of the `rows` and `columns` in two masks, with empty ones for the others."""
    starts = table.indptr[np.append(0, rows.cumsum())]
    indices = np.flatnonzero(columns).astype(table.indices.dtype)[table.indices]
    return sp.csr_array((table.data, indices, starts), shape=(len(rows), len(columns))).sorted_indices()


def _is_placed(points: np.ndarray) -> np.ndarray:
    return np.isfinite(sum(points.T))
