"""The rows of a table of places, arranged for the test."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from det.core.stats.design import Design
from det.core.stats.sums import Sums

from .experiment import Experiment
from .features import Features


@dataclass(frozen=True, eq=False)
class ReplicateGrid:
    """Every replicate at every place. `merge` sums the table's rows into theirs, which run place by place."""

    merge: sp.csr_array
    design: Design

    @classmethod
    def from_rows(
        cls, place: np.ndarray, sample: np.ndarray, n_cells: np.ndarray, experiment: Experiment, min_cells: int
    ) -> "ReplicateGrid":
        """From each row's numbers. A replicate is at a place if its rows there have `min_cells` together."""
        replicate = experiment.replicates[sample]
        shape = int(place.max()) + 1, int(replicate.max()) + 1
        rows = np.flatnonzero((replicate >= 0) & (n_cells > 0))
        slots = np.ravel_multi_index((place[rows], replicate[rows]), shape)
        covers = np.bincount(slots, n_cells[rows])[slots] >= min_cells if len(rows) else np.zeros(0, bool)
        merge = sp.csr_array((np.ones(covers.sum()), (slots[covers], rows[covers])), shape=(np.prod(shape), len(place)))
        n_rows = merge.sum(axis=1)
        columns = merge @ experiment.terms[sample] / np.maximum(n_rows, 1)[:, None]
        return cls(merge, Design.from_columns(columns.reshape(*shape, -1), n_rows.reshape(shape) > 0))

    def at(self, places: np.ndarray) -> "ReplicateGrid":
        """With only the places of this mask."""
        rows = np.flatnonzero(np.repeat(places, self.design.is_present.shape[1]))
        return ReplicateGrid(self.merge[rows], self.design.at(places))

    def total(self, column: np.ndarray) -> np.ndarray:
        """Places × replicates."""
        return (self.merge @ column).reshape(self.design.is_present.shape)

    def sums(self, features: Features, n_cells: np.ndarray) -> Sums:
        """Several samples of one replicate are added up."""
        values, variances = (sp.csc_array(self.merge @ table) for table in (features.sums, features.variances))
        return Sums(values, variances, self.total(features.depths), self.total(n_cells).sum(1))
