"""Total-count normalisation of several slices to one sum."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from det._adata.expression import Expression, PerSlice, name_slices, per_slice, read_expressions
from det._adata.slots import Slots, check_key, check_writable, store
from det.core.runtime.checks import check_number
from det.core.runtime.parallel import threads

from ._missing import FilledMatrix
from ._scale import Normalization, Scale, typical_total


def normalize(
    adatas: AnnData | Sequence[AnnData] | Mapping[Any, AnnData],
    *,
    layer: PerSlice = None,
    target_sum: float | None = None,
    key_added: str = "lognorm",
    n_jobs: int | None = None,
    copy: bool = False,
) -> Any:
    """Scale every cell to one total and take `log1p`, into a layer.

    A slice that is logged or scaled already is copied as it is: nothing is logged twice. Empty cells stay zero,
    and NaN stays NaN. :func:`det.tl.align` and :func:`det.pp.joint_pca` do not need this step.

    Parameters
    ----------
    adatas
        A list or dict of slices, or one AnnData.
    layer
        The layer to read in place of `X`, or one for each slice.
    target_sum
        Each cell's total. By default, the median over the cells of all slices; if some are logged already,
        the median of those, so that the others match them.
    key_added
        The layer to write.
    n_jobs
        The number of threads; by default, all cores.
    copy
        Return changed copies, in the form of `adatas`, and leave the inputs as they are.

    Returns
    -------
    `None`, or the copies. Writes on each slice:

    `layers[key_added]`
        The values, float32 and in memory; CSR if the input is sparse.

    Examples
    --------
    >>> import numpy as np, det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.pp.normalize([src, tgt], target_sum=100)
    >>> round(float(np.expm1(src.layers["lognorm"][[0]]).sum()))
    100
    """
    slices = name_slices(adatas)
    check_key(key_added)
    if key_added in per_slice(layer, len(slices), "layer"):
        raise ValueError(f"key_added={key_added!r} would overwrite the layer that is read. Choose another name.")
    check_number("target_sum", target_sum, above=0, optional=True)
    for role, adata in slices.items():
        if not copy:
            check_writable(adata, role)
    expressions = read_expressions(slices, layer, None)
    with threads(n_jobs):
        scales = [Scale.from_expression(expression) for expression in expressions]
        normalization = Normalization(float(target_sum or _common_total(expressions, scales)))
        layers = [_normalized(*pair, normalization) for pair in zip(expressions, scales, strict=True)]
    return store(adatas, list(slices.values()), [Slots(layers={key_added: values}) for values in layers], copy=copy)


def _common_total(expressions: list[Expression], scales: list[Scale]) -> float:
    def totals(expression: Expression, scale: Scale) -> np.ndarray:
        counted = np.ones(expression.matrix.n_columns, dtype=bool)
        matrix = FilledMatrix.from_expression(expression, scale)
        return np.concatenate(matrix.map(lambda _, chunk: scale.totals(chunk, counted)))

    unsigned = [pair for pair in zip(expressions, scales, strict=True) if not pair[1].is_signed]
    logged = [pair for pair in unsigned if pair[1].kind == "log"]
    return typical_total([totals(*pair) for pair in logged or unsigned]) if unsigned else 1.0


def _normalized(expression: Expression, scale: Scale, normalization: Normalization) -> sp.csr_matrix | np.ndarray:
    scale.report(expression)
    filled = FilledMatrix.from_expression(expression, scale)
    matrix = filled.matrix
    columns = np.arange(matrix.n_columns)

    def apply(_: slice, chunk: sp.csr_array) -> Any:
        normalized = normalization.apply(filled.fill(chunk), scale, columns >= 0, columns, len(columns))
        # Zero times NaN is NaN: the stand-ins served the totals, and are missing again.
        return normalized + 0 * chunk if np.isnan(chunk.data).any() else normalized

    if matrix.is_sparse:
        return sp.csr_matrix(sp.vstack(matrix.map(apply), format="csr"))
    dense = np.zeros((matrix.n_rows, matrix.n_columns), dtype=np.float32)
    matrix.map(lambda rows, chunk: apply(rows, chunk).toarray(out=dense[rows]))
    return dense
