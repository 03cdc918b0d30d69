"""Values across an alignment by position alone, so that two conditions can be compared place by place."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from det.core.geometry.neighbours import Neighbours

from .measured import Measured, Values, neighbour_weights
from .resolution import pitch, points_per_place

_N_AVERAGED = 8


def local_mean(reference: np.ndarray, query: np.ndarray, values: Measured) -> np.ndarray:
    """For each query point, the mean of the reference's `values` at its place.

    Weights are the inverse squared distances, less that of the first cell left out (Franke and Little's), so a cell
    or spot at the very place gives its own value. A query that is coarser than the reference, such as a spot on
    cells, gets the plain mean of its `spot_members`.
    """
    cells = Neighbours(reference, n_queries=len(query))
    places = Neighbours(query)

    def interpolate(rows: np.ndarray) -> np.ndarray:
        distances, near = cells.query(query[rows], _N_AVERAGED + 1)
        distances = np.maximum(distances / np.maximum(distances[:, -1:], 1e-300), 1e-6)
        weights = (1 / distances - 1) ** 2 + 1e-12
        weights = (weights / weights.sum(1, keepdims=True)).astype(values.filled.dtype)
        return values.weighted_sum(neighbour_weights(weights, near, len(reference)))

    result = places.for_each(interpolate)
    if points_per_place(places, cells) > 1:
        members = spot_members(reference, query)
        counts = np.diff(members.indptr)[:, None]
        np.divide(
            values.weighted_sum(members), counts, out=result, where=counts >= _N_AVERAGED / 2, casting="same_kind"
        )
    return result


@dataclass(frozen=True, eq=False)
class SpotSums:
    """Sums over the cells in each spot.

    Attributes
    ----------
    members
        Spots by cells, with a 1 for each cell in a spot.
    on_tissue
        The spots in the overlap. An empty one has sums of 0 there, and of NaN elsewhere.
    """

    members: sp.csr_array
    on_tissue: np.ndarray

    @property
    def n_cells(self) -> np.ndarray:
        """The number in each spot."""
        return np.diff(self.members.indptr)

    def of_values(self, values: Values) -> np.ndarray:
        """A cell that lacks a value counts with the mean of the spot's others. If all lack it, the sum is NaN."""
        sums = Measured.from_values(values).weighted_sum(self.members)
        sums[(self.n_cells == 0) & ~self.on_tissue] = np.nan
        return sums

    def of_labels(self, one_hot: Values) -> np.ndarray:
        """The number of cells with each label; NaN in a spot whose cells all have none."""
        counts = self.of_values(one_hot)
        counts[(self.n_cells > 0) & (counts.sum(1) == 0)] = np.nan
        return counts


def spot_members(reference: np.ndarray, query: np.ndarray, radius: float | None = None) -> sp.csr_array:
    """A row for each query point, with a 1 for each of the reference's cells to which it is nearest.

    Cells further than `radius` from any are in no row. By default that is just wide enough to leave no gap between
    the spots of a square or hexagonal lattice.
    """
    spots = Neighbours(query, n_queries=len(reference))
    if radius is None:
        radius = 1.01 * np.sqrt(query.shape[1]) / 2 * pitch(spots)

    def nearest(rows: np.ndarray) -> np.ndarray:
        return spots.query(reference[rows], 1, within=np.nextafter(radius, np.inf))[1][:, 0]

    spot_of_cell = Neighbours(reference).for_each(nearest)
    cells = np.flatnonzero(spot_of_cell < len(query))
    return sp.csr_array((np.ones(len(cells), np.float32), (spot_of_cell[cells], cells)), (len(query), len(reference)))
