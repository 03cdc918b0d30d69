"""A smooth map of pixel indices, evaluated at a few nodes and interpolated between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

_TOLERANCE = 0.05  # pixels; it bounds the lattice before the last, so the one that is used is closer still
_FIRST_CELLS = 16
_MAX_NODES = 600_000
_JUMP = 4.0  # pixels of disagreement, on the finest lattice, that only a discontinuity explains


@dataclass(frozen=True, eq=False)
class Lattice:
    """The map's `values`, shaped (D, *nodes), at nodes `steps` pixels apart from pixel 0 on."""

    values: np.ndarray
    steps: np.ndarray

    @classmethod
    def fit(cls, function: Callable[[np.ndarray], np.ndarray], shape: Sequence[int]) -> "Lattice":
        """Halve the spacing until the lattice predicts `function`, which maps n × D indices, over `shape`."""
        lengths = np.maximum(np.array(shape) - 1, 1)

        def evaluate(cells: np.ndarray) -> "Lattice":
            nodes = np.indices(cells + 1).reshape(len(cells), -1).T * (lengths / cells)
            return cls(function(nodes).T.reshape(-1, *(cells + 1)), lengths / cells)

        cells = np.maximum(np.ceil(_FIRST_CELLS * lengths / lengths.max()).astype(int), 3)
        coarse = evaluate(cells)
        while True:
            cells = 2 * cells
            fine = evaluate(cells)
            predicted = coarse.at([np.arange(count + 1) * step for count, step in zip(cells, fine.steps, strict=True)])
            error = np.abs(predicted - fine.values).max(axis=0)
            # Where the map is undefined, the error is NaN: go on, so that the hole is outlined closely.
            if np.all(error <= _TOLERANCE):
                return fine
            if fine.steps.max() <= 1 or np.prod(2 * cells + 1) > _MAX_NODES:
                return cls(np.where(error > _JUMP, np.nan, fine.values), fine.steps)
            coarse = fine

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """The map on the product of `indices`, by local cubics, so that a NaN spoils its neighbours only."""
        stencils = [
            _cubic_stencil(index / step, count)
            for index, step, count in zip(indices, self.steps, self.values.shape[1:], strict=True)
        ]
        values = self.values[(slice(None), *(slice(first.min(), first.max() + 4) for first, _ in stencils))]
        for axis, (first, weights) in reversed(list(enumerate(stencils, start=1))):
            weights = weights.reshape(4, -1, *[1] * (values.ndim - axis - 1))
            first = first - first.min()
            total = values.take(first, axis) * weights[0]
            for tap in range(1, 4):
                total += values.take(first + tap, axis) * weights[tap]
            values = total
        return values


def _cubic_stencil(position: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first of the four nodes around each position, and their Lagrange weights."""
    first = np.clip(np.floor(position).astype(np.intp) - 1, 0, count - 4)
    a, b, c, d = (position - first - node for node in range(4))
    return first, np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
