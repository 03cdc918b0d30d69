"""Read what an alignment needs of one slice of a set."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .coordinates import read_coordinates
from .expression import Expression
from .scores import read_scores, read_shared_scores
from .slices import Slice
from .tissue import in_tissue, select_rows, shared_dimensions


@dataclass(frozen=True)
class Keys:
    """Where a slice keeps its inputs."""

    spatial_key: str
    use_rep: str | None
    layer: str | None
    gene_key: str | None
    guide_key: str | None


@dataclass(frozen=True, eq=False)
class Opened:
    """A slice with its object in memory. Unless `quiet`, it warns of the cells that are left out of the fit."""

    slice: Slice
    adata: AnnData
    keys: Keys
    quiet: bool = True

    @cached_property
    def points(self) -> np.ndarray:
        """The coordinates of all its cells, with any columns beyond x and y."""
        return self.slice.own(read_coordinates(self.adata, self.keys.spatial_key, role=self.slice.object_role))

    @property
    def z(self) -> float:
        """The third coordinate that all its cells share, or NaN."""
        values = self.points[:, 2:3][np.isfinite(self.points[:, 2:3])]
        is_constant = len(values) and np.ptp(values) <= 1e-6 * np.abs(values).max()  # but for rounding
        return float(np.median(values)) if is_constant else np.nan

    @cached_property
    def fitted(self) -> np.ndarray:
        """A mask of its cells that take part in the fit."""
        obs = self.slice.own(self.adata.obs[self.adata.obs.columns.intersection(["in_tissue"])])
        flags = AnnData(obs=obs.set_axis(np.arange(len(obs)).astype(str))) if obs.shape[1] else AnnData()
        mask = in_tissue(flags, self.points[:, :2], role=self.slice.role, quiet=self.quiet)
        tissue = select_rows(self.points, mask)
        shared_dimensions({self.slice.role: tissue if tissue.shape[1] > 3 else tissue[:, :2]})  # refuses a line
        return mask

    @property
    def tissue(self) -> np.ndarray:
        """The fitted cells' x and y."""
        return np.ascontiguousarray(select_rows(self.points[:, :2], self.fitted))

    def expression(self, *, fitted: bool = True) -> Expression:
        """Of the fitted cells, or of all."""
        role = self.slice.role
        rows = self.slice.rows
        whole = Expression.from_anndata(self.adata, layer=self.keys.layer, gene_key=self.keys.gene_key, role=role)
        if fitted and not self.fitted.all():
            rows = np.flatnonzero(self.fitted) if rows is None else rows[self.fitted]
        return whole if rows is None else whole.subset(rows, role)

    def embedding(self) -> np.ndarray:
        """`use_rep`, of all its cells."""
        assert self.keys.use_rep is not None
        return self.slice.own(read_scores(self.adata, self.keys.use_rep, self.slice.role))

    def column(self, key: str, option: str) -> pd.Series:
        """An `obs` column, of all its cells."""
        if key not in self.adata.obs.columns:
            raise KeyError(
                f"{self.slice.role} has no column {key!r} in obs; it has {list(self.adata.obs.columns)}. "
                f"Pass as {option} one that every slice has."
            )
        return self.slice.own(self.adata.obs[key])

    def digest(self, *, with_expression: bool) -> str:
        """A hash of every value that its pairs depend on, whatever the storage."""
        parts = [self.tissue.tobytes()]
        if self.keys.guide_key is not None:
            guide = self.column(self.keys.guide_key, "guide_key")[self.fitted]
            parts.append(pd.util.hash_pandas_object(guide, index=False).to_numpy().tobytes())
        if self.keys.use_rep is not None:
            parts.append(select_rows(self.embedding(), self.fitted).tobytes())
        elif with_expression:
            expression = self.expression()
            parts.append(repr(([naming.names for naming in expression.namings], expression.log_base)).encode())
            parts += expression.matrix.with_missing().map(_digest_chunk)
        return hashlib.sha256(b"".join(parts)).hexdigest()


def check_one_basis(first: Opened, second: Opened) -> None:
    """Refuse two slices' `use_rep` if they were fitted apart, also if they were concatenated afterwards."""
    holders = {
        each.slice.role: each.adata
        if each.slice.rows is None
        else AnnData(obsm={str(each.keys.use_rep): each.embedding()})
        for each in (first, second)
    }
    read_shared_scores(holders, [str(each.keys.use_rep) for each in (first, second)])


def _digest_chunk(_: slice, chunk: sp.csr_array) -> bytes:
    parts = chunk.data, chunk.indices.astype(np.int32), chunk.indptr.astype(np.int32)
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
