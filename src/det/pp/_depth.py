"""How deeply each cell of a slice was read."""

import numpy as np

from det._adata.expression import Expression

from ._missing import FilledMatrix
from ._scale import LEAST_GENES_FOR_TOTALS, Scale, typical_total


def size_factors(expression: Expression) -> np.ndarray | None:
    """Each cell's total over the median one, which is 0 for an empty cell; `None` unless the values are counts."""
    scale = Scale.from_expression(expression)
    if scale.kind != "counts" or expression.matrix.n_columns < LEAST_GENES_FOR_TOTALS:
        return None
    totals = FilledMatrix.from_expression(expression, scale).totals()
    return totals / np.float32(typical_total([totals[totals > 0]]))
