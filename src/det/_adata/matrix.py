"""Rows of a matrix in any storage, a chunk at a time and always in one form."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from det.core.runtime.parallel import chunks, parallel_map

Result = TypeVar("Result")

# Entries (zeros included) that one thread works on, and that are read from slow storage at once.
_CHUNK_ENTRIES = 2**21
_BLOCK_ENTRIES = 2**24
# Each block of a matrix stored by column costs a pass over all of it.
_MAX_COLUMN_PASSES = 16


class Matrix:
    """A dense, sparse, backed or Dask matrix, or some `rows` of it (ascending), read without changing it.

    Chunks are new float32 CSR arrays with sorted indices and no stored zeros, cut at the same rows in every storage:
    what is computed from them is the same bit for bit. NaN is read as zero, unless the matrix `keeps_missing`.
    """

    def __init__(self, stored: Any, name: str, rows: np.ndarray | None = None, *, keeps_missing: bool = False) -> None:
        if isinstance(stored, pd.DataFrame):
            stored = stored.to_numpy()
        elif sp.issparse(stored):
            stored = _sliceable(stored if stored.format in ("csr", "csc") else stored.tocsr())
        if stored.dtype.kind not in "biufO":
            raise TypeError(f"{name} holds {stored.dtype}, not real numbers. Convert it with .astype('float32').")
        self.stored = stored
        self.name = name
        self.rows = rows
        self.keeps_missing = keeps_missing
        self.n_rows = int(stored.shape[0]) if rows is None else len(rows)
        self.n_columns = int(stored.shape[1])
        self.chunk_rows = int(np.clip(_CHUNK_ENTRIES // max(self.n_columns, 1), 128, 4096))
        self._by_column = getattr(stored, "format", None) == "csc"
        self._in_memory = isinstance(stored, np.ndarray) or sp.issparse(stored)

    @property
    def is_sparse(self) -> bool:
        """Whether it is stored sparse."""
        is_dask = hasattr(self.stored, "dask")
        return sp.issparse(self.stored[:1].compute()) if is_dask else hasattr(self.stored, "format")

    def with_missing(self) -> "Matrix":
        """The same matrix, whose chunks store NaN where a value is missing or masked."""
        return Matrix(self.stored, self.name, self.rows, keeps_missing=True)

    def map(self, function: Callable[[slice, sp.csr_array], Result]) -> list[Result]:
        """`function(rows, chunk)` of every chunk in order, on all threads."""
        if self._in_memory and not self._by_column:
            return parallel_map(lambda rows: function(rows, self._chunk(rows)), chunks(self.n_rows, self.chunk_rows))
        results = []
        for block in chunks(self.n_rows, self._block_rows()):
            loaded = self._load_range(block) if self.rows is None else self._load_rows(self.rows[block])

            def shifted(rows: slice, chunk: sp.csr_array, start: int = block.start) -> Result:
                return function(slice(start + rows.start, start + rows.stop), chunk)

            results += Matrix(loaded, self.name, keeps_missing=self.keeps_missing).map(shifted)
        return results

    def take(self, rows: np.ndarray) -> sp.csr_array:
        """The given rows, which must ascend, as one chunk."""
        rows = rows if self.rows is None else self.rows[rows]
        if self._by_column:
            return self._canonical(self._load_columns(rows))
        taken = Matrix(self.stored, self.name, rows, keeps_missing=self.keeps_missing)
        return sp.vstack(taken.map(lambda _, chunk: chunk), format="csr")

    def probe(self) -> bytes:
        """Stored values from all over a matrix in memory, to notice a change; nothing from slow storage."""
        if not self._in_memory:
            return b""
        values = self.stored.data if sp.issparse(self.stored) else np.asarray(self.stored)
        return values.flat[:: (values.size // 200_000) | 1].tobytes()

    def _chunk(self, rows: slice) -> sp.csr_array:
        if self.rows is None and sp.issparse(self.stored):
            bounds = self.stored.indptr[rows.start : rows.stop + 1]
            entries = slice(bounds[0], bounds[-1])
            return self._assemble(self.stored.data[entries], self.stored.indices[entries], bounds - bounds[0])
        return self._canonical(self.stored[rows if self.rows is None else self.rows[rows]])

    def _canonical(self, block: Any) -> sp.csr_array:
        if sp.issparse(block):
            return self._assemble(block.data, block.indices, block.indptr)
        if isinstance(block, np.ma.MaskedArray):
            block = np.ma.filled(block.astype(np.float32), np.nan)
        block = np.ascontiguousarray(block, dtype=np.float32)
        stored = block != 0
        flat = np.flatnonzero(stored)
        columns = np.tile(np.arange(self.n_columns, dtype=np.int32), len(block))[flat]
        return self._assemble(block.ravel()[flat], columns, np.append(0, np.count_nonzero(stored, axis=1).cumsum()))

    def _assemble(self, values: np.ndarray, columns: np.ndarray, bounds: np.ndarray) -> sp.csr_array:
        values = np.array(values, dtype=np.float32)
        if not np.isfinite(values).all():
            if np.isinf(values).any():
                raise ValueError(f"{self.name} has infinite values, as after a log of zero. Pass counts or log1p.")
            if not self.keeps_missing:
                values[np.isnan(values)] = 0
        parts = values, np.array(columns, dtype=np.int32), np.array(bounds, dtype=np.int32)
        chunk = sp.csr_array(parts, shape=(len(bounds) - 1, self.n_columns))
        chunk.sum_duplicates()
        if (chunk.data == 0).any():
            chunk.eliminate_zeros()
        return chunk

    def _block_rows(self) -> int:
        rows = _BLOCK_ENTRIES // max(self.n_columns, 1)
        if self._by_column:
            rows = max(rows, self.stored.shape[0] // _MAX_COLUMN_PASSES)
        elif hasattr(self.stored, "dask"):  # Dask computes the whole of each of its chunks that is touched
            tallest = max(self.stored.chunks[0])
            in_columns = len(self.stored.chunks[1]) > 1
            rows = max(rows, min(tallest, self.stored.shape[0] // _MAX_COLUMN_PASSES) if in_columns else tallest)
        return (rows // self.chunk_rows + 1) * self.chunk_rows

    def _load_columns(self, rows: slice | np.ndarray) -> Any:
        if self._in_memory:
            return self.stored[rows].tocsr()
        # Asked for rows, anndata would load the whole matrix.
        groups = chunks(self.n_columns, max(1, _BLOCK_ENTRIES // self.stored.shape[0]))
        return sp.hstack([_sliceable(self.stored[:, group])[rows] for group in groups], format="csc").tocsr()

    def _load_range(self, rows: slice) -> Any:
        if self._by_column:
            return self._load_columns(rows)
        block = self.stored[rows]
        block = block.compute() if hasattr(block, "compute") else block
        return _sliceable(block).tocsr() if sp.issparse(block) else block

    def _load_rows(self, rows: np.ndarray) -> Any:
        if self._by_column:
            return self._load_columns(rows)
        runs = np.split(rows, np.flatnonzero(np.diff(rows // self._block_rows())) + 1)
        parts = [self._load_range(slice(int(run[0]), int(run[-1]) + 1))[run - run[0]] for run in runs]
        return sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def select_columns(chunk: sp.csr_array, destination: np.ndarray, n_columns: int) -> sp.csr_array:
    """Move each column to its `destination`. Those sent to -1 are dropped and those sent to one place are summed."""
    columns = destination.astype(np.int32).take(chunk.indices)
    kept = destination[destination >= 0]
    values = chunk.data.copy() if len(kept) == len(destination) else np.where(columns >= 0, chunk.data, 0)
    selected = sp.csr_array((values, columns, chunk.indptr.copy()), shape=(chunk.shape[0], n_columns))
    if len(kept) < len(destination):
        selected.eliminate_zeros()
    if len(kept) and np.bincount(kept).max() > 1:
        selected.sum_duplicates()
    return selected


def without_missing(chunk: sp.csr_array) -> sp.csr_array:
    """A copy with zero for NaN."""
    known = chunk.copy()
    known.data[np.isnan(known.data)] = 0
    known.eliminate_zeros()
    return known


def _sliceable(block: Any) -> Any:
    """SciPy holds float16 in a sparse matrix, but cannot index it."""
    if block.dtype != np.float16:
        return block
    return type(block)((block.data.astype(np.float32), block.indices, block.indptr), shape=block.shape)
