"""Carry labels and values from one aligned slice to the other, wherever the giver has them to give."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .cell_votes import Values, average, match
from .label_votes import vote
from .overlap import coverage
from .pairing import Pairing, pair_up
from .parallel import threads

LEAST_OVERLAP = 0.5
_MAX_LABELS = 20_000


@dataclass(frozen=True, eq=False)
class Transfer:
    """A giver and a receiver, in one frame. Rows of points that are NaN neither give nor receive.

    Attributes
    ----------
    giver, receiver
        The cells' positions.
    giver_features, receiver_features
        Scores on one basis, or `None` to go by position alone.
    receiver_overlap
        As :func:`det.core.overlap.overlap` gives it.
    min_overlap
        Cells with less receive nothing.
    """

    giver: np.ndarray
    receiver: np.ndarray
    giver_features: np.ndarray | None
    receiver_features: np.ndarray | None
    receiver_overlap: np.ndarray
    min_overlap: float = LEAST_OVERLAP

    def labels(self, codes: np.ndarray, *, nearest: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The receiver's codes and confidences: -1 and NaN where the giver has no tissue, or codes of -1."""
        n_labels = np.count_nonzero(np.bincount(codes[codes >= 0]))
        if n_labels > _MAX_LABELS and not nearest:
            raise ValueError(
                f"There are {n_labels} different labels, and votes can be weighed among {_MAX_LABELS}. "
                "For names of single cells, use method='nearest' or det.get.matches."
            )
        given, confidence = np.full(len(self.receiver), -1), np.full(len(self.receiver), np.nan, np.float32)
        with threads():
            giving, receiving, pairing = self._among(codes >= 0)
            if pairing is not None and n_labels > _MAX_LABELS:  # too many to weigh, so there is no confidence
                given[receiving] = codes[giving][pairing.near(pairing.receiver.data, 1)[:, 0]]
            elif pairing is not None:
                given[receiving], confidence[receiving] = vote(pairing, codes[giving], nearest=nearest)
        return given, confidence

    def values(self, values: Values, *, as_one: bool = False) -> np.ndarray:
        """The receiver's rows of `values`: NaN where the giver has no tissue, or only rows that are not finite."""
        known = np.ones(len(self.giver), bool)
        if isinstance(values, np.ndarray):
            known &= np.isfinite(values).all(1)
        with threads():
            giving, receiving, pairing = self._among(known)
            result = np.full((len(self.receiver), values.shape[1]), np.nan, values.dtype)
            if pairing is not None:
                result[receiving] = average(pairing, values if giving.all() else values[giving], as_one=as_one)
        return result

    def matches(self) -> sp.csr_array:
        """Receiver by giver. A row sums to 1, or is empty where the giver has no tissue."""
        shape = len(self.receiver), len(self.giver)
        with threads():
            giving, receiving, pairing = self._among(np.ones(shape[1], bool))
            if pairing is None:
                return sp.csr_array(shape, dtype=np.float32)
            found = match(pairing)
        starts = found.indptr[np.append(0, receiving.cumsum())]
        columns = np.flatnonzero(giving).astype(found.indices.dtype)[found.indices]
        return sp.csr_array((found.data, columns, starts), shape=shape).sorted_indices()

    def _among(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray, Pairing | None]:
        """Masks of the cells that give and of those that receive, and their pairing if there are any."""
        placed = np.isfinite(self.giver).all(1)
        giving, covered = placed & known, self.receiver_overlap
        if not known[placed].all():  # a region that nobody labelled has nothing to say
            covered = np.minimum(covered, coverage(self.receiver, self.giver[giving]))
        receiving = (covered >= self.min_overlap) & np.isfinite(self.receiver).all(1)
        inside = np.flatnonzero(covered[receiving] >= LEAST_OVERLAP)
        if not len(inside):
            return giving, receiving, None
        features = _rows(self.giver_features, giving), _rows(self.receiver_features, receiving)
        return giving, receiving, pair_up(self.giver[giving], self.receiver[receiving], *features, inside)


def _rows(features: np.ndarray | None, mask: np.ndarray) -> np.ndarray | None:
    return features if features is None or mask.all() else features[mask]
