"""Values across an alignment by position alone, so that two conditions can be compared place by place."""

import numpy as np
import scipy.sparse as sp

from det.core.geometry.neighbours import Neighbours

from .cell_votes import Values, dense
from .resolution import pitch, points_per_place

_N_AVERAGED = 8


def local_mean(reference: np.ndarray, query: np.ndarray, values: Values) -> np.ndarray:
    """For each query point, the mean of the reference's `values` at its place.

    Weights are the inverse squared distances, less that of the first cell left out (Franke and Little's), so a cell
    or spot at the very place gives its own value. A query that is coarser than the reference, such as a spot on
    cells, gets the plain mean of the cells that `binned_sum` adds.
    """
    cells = Neighbours(reference, n_queries=len(query))
    places = Neighbours(query)

    def interpolate(rows: np.ndarray) -> np.ndarray:
        distances, near = cells.query(query[rows], _N_AVERAGED + 1)
        distances = np.maximum(distances / np.maximum(distances[:, -1:], 1e-300), 1e-6)
        weights = (1 / distances - 1) ** 2 + 1e-12
        weights = (weights / weights.sum(1, keepdims=True)).astype(values.dtype)
        starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
        matrix = sp.csr_array((weights.ravel(), near.ravel().astype(np.int32), starts), (len(rows), len(reference)))
        return dense(matrix @ values)

    result = places.for_each(interpolate)
    if points_per_place(places, cells) > 1:
        sums, counts = binned_sum(reference, query, values)
        np.divide(sums, counts[:, None], out=result, where=counts[:, None] >= _N_AVERAGED / 2, casting="same_kind")
    return result


def binned_sum(
    reference: np.ndarray, query: np.ndarray, values: Values, radius: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each query point, the sum of the `values` of the reference's cells to which it is nearest, and their number.

    Cells further than `radius` from any are in no sum. By default that is just wide enough to leave no gap between
    the spots of a square or hexagonal lattice.
    """
    spots = Neighbours(query, n_queries=len(reference))
    if radius is None:
        radius = 1.01 * np.sqrt(query.shape[1]) / 2 * pitch(spots)

    def nearest(rows: np.ndarray) -> np.ndarray:
        return spots.query(reference[rows], 1, within=np.nextafter(radius, np.inf))[1][:, 0]

    spot_of_cell = Neighbours(reference).for_each(nearest)
    cells = np.flatnonzero(spot_of_cell < len(query))
    entries = np.ones(len(cells), values.dtype), (spot_of_cell[cells], cells)
    members = sp.csr_array(entries, (len(query), len(reference)))
    return dense(members @ values), np.diff(members.indptr)
