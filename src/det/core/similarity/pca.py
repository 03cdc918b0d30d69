"""Principal axes of rows that come in blocks, dense or sparse, without stacking them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from det.core.runtime.parallel import chunks, parallel_map, threads

_MAX_EXACT_COLUMNS = 4000
_PIECE_ROWS = 2048
# Products in float32 leave noise of about 1e-7 of the largest variance.
_LEAST_VARIANCE = 1e-6
# From this share of non-zeros on, BLAS on a dense copy beats a sparse product.
_DENSE_FROM = 0.06


def moments(blocks: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each column over all blocks."""

    def sums(block: Any) -> np.ndarray:
        if sp.issparse(block):
            values = block.data.astype(np.float64)
            return np.array([np.bincount(block.indices, power, block.shape[1]) for power in (values, values**2)])
        return np.array([block.sum(0, dtype=np.float64), np.square(block, dtype=np.float64).sum(0)])

    mean, square = np.sum(parallel_map(sums, blocks), axis=0) / sum(block.shape[0] for block in blocks)
    return mean, np.maximum(square - mean**2, 0)


def principal_axes(blocks: Sequence[Any], n_axes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the axes (columns x axes) and the variance along each, of float32 blocks of a few thousand rows.

    There are fewer than `n_axes` where the rows span fewer dimensions, and none if all rows are the same.
    """
    with threads():
        mean, _ = moments(blocks)
        n_rows = sum(block.shape[0] for block in blocks)
        n_columns = len(mean)
        n_axes = max(1, min(n_axes, n_rows - 1, n_columns))
        if n_columns > _MAX_EXACT_COLUMNS and n_axes < n_columns // 2:
            squares, axes = _iterate(blocks, mean, n_axes)
        elif n_rows < n_columns:
            squares, axes = _from_rows(blocks, mean, n_axes)
        else:
            squares, axes = _from_columns(blocks, mean, n_axes)
    variance = squares / max(n_rows - 1, 1)
    floor = max(_LEAST_VARIANCE * variance.max(), 1e-12 * np.square(mean).sum())
    order = np.argsort(-variance, kind="stable")[: (variance > floor).sum()]
    axes = axes[:, order] / np.linalg.norm(axes[:, order], axis=0)
    axes *= np.sign(axes[np.abs(axes).argmax(0), np.arange(len(order))])
    return mean, np.ascontiguousarray(axes, dtype=np.float32), variance[order]


def project(block: Any, axes: np.ndarray, offset: np.ndarray, out: np.ndarray) -> None:
    """Put `block @ axes - offset` in `out`."""
    if sp.issparse(block) and block.nnz > _DENSE_FROM * block.shape[0] * block.shape[1]:
        block = block.toarray()
    np.subtract(block @ axes, offset, out=out)


def _centred(block: Any, mean: np.ndarray) -> np.ndarray:
    return (block.toarray() if sp.issparse(block) else block) - mean.astype(np.float32)


def _largest(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    wanted = len(gram) - count, len(gram) - 1
    return scipy.linalg.eigh(gram.T, subset_by_index=wanted, overwrite_a=True, check_finite=False)


def _from_columns(blocks: Sequence[Any], mean: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    def product(group: Sequence[Any]) -> np.ndarray:
        centred = np.concatenate([_centred(block, mean) for block in group])
        return centred.T @ centred

    size = max(1, _PIECE_ROWS // max(block.shape[0] for block in blocks))
    groups = [blocks[part] for part in chunks(len(blocks), size)]
    gram = np.zeros((len(mean), len(mean)))
    for batch in chunks(len(groups), 4):  # few products are held at once
        for part in parallel_map(product, groups[batch]):
            gram += part
    return _largest(gram, count)


def _from_rows(blocks: Sequence[Any], mean: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    centred = np.concatenate([_centred(block, mean) for block in blocks])
    squares, weights = _largest((centred @ centred.T).astype(np.float64), count)
    return squares, centred.T @ weights


def _iterate(blocks: Sequence[Any], mean: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    def scatter(vector: np.ndarray) -> np.ndarray:
        def part(block: Any) -> np.ndarray:
            scores = block @ vector - mean @ vector
            return scores @ block - scores.sum() * mean

        return np.sum(parallel_map(part, blocks), axis=0)

    operator = LinearOperator((len(mean), len(mean)), matvec=scatter, dtype=np.float64)
    return eigsh(operator, count, v0=np.random.default_rng(0).normal(size=len(mean)), tol=1e-6)
