"""Read a slice's coordinates, or say where they seem to be."""

import re
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

# The axis in names such as x, x_centroid, center_x, CenterX_global_px and pxl_col_in_fullres.
_AXIS = re.compile(r"(?:^|[_. ]|center|centre|centroid|image)(x|col)(?=$|[_. ]|coord|pos|cent)", re.IGNORECASE)
_OTHER_AXIS = {"x": "y", "X": "Y", "col": "row", "Col": "Row", "COL": "ROW"}


def require_anndata(adata: object, role: str = "adata") -> None:
    """Refuse anything but an AnnData with its annotations in memory."""
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"{role} must be an AnnData, not {type(adata).__name__}. Read a file with anndata.read_h5ad, "
            "take a SpatialData's table from sdata.tables, or pass plain arrays to det.register."
        )
    if not (isinstance(adata.obs, pd.DataFrame) and isinstance(adata.var, pd.DataFrame)):
        raise TypeError(
            f"{role} has lazy annotations. X may stay lazy, but obs and var must be in memory. "
            f"Run: {role}.obs, {role}.var = {role}.obs.to_memory(), {role}.var.to_memory()"
        )


def read_coordinates(adata: AnnData, key: str, *, role: str = "adata") -> np.ndarray:
    """`obsm[key]` as a float64 (n, D) array, with a row that has any NaN all NaN. Do not write to it.

    `role` is what messages call the slice.
    """
    require_anndata(adata, role)
    if not isinstance(key, str):
        raise TypeError(f"The key of {role}'s coordinates must be the name of an obsm entry, not {key!r}.")
    if key not in adata.obsm:
        raise KeyError(f"{role} has no coordinates in obsm[{key!r}]. {_where_to_look(adata, key, role)}")
    points = read_numbers(adata.obsm[key], f"{role}.obsm[{key!r}]", np.float64)
    if not np.isfinite(points).all():
        if n_infinite := int(np.isinf(points).any(axis=1).sum()):
            raise ValueError(
                f"{role}.obsm[{key!r}] has infinite coordinates for {n_infinite} cells. "
                "Remove those cells, or set their coordinates to NaN."
            )
        points = np.where(np.isnan(points).any(axis=1, keepdims=True), np.nan, points)
    return points


def read_numbers(entry: Any, name: str, dtype: type) -> np.ndarray:
    """An `obsm` entry of any kind as a C-ordered matrix, not copied if it is one already."""
    try:
        values = np.asarray(entry.toarray() if sp.issparse(entry) else entry)
        if values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        if values.dtype.kind in "cmM":
            raise TypeError(f"its type is {values.dtype}")
        values = np.ascontiguousarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not numeric ({error}). Keep only its columns of numbers.") from None
    if values.ndim == 1:
        return values[:, None]
    if values.ndim != 2 or values.shape[1] == 0:
        raise ValueError(f"{name} has shape {values.shape}. It needs one row for each cell and one column an axis.")
    return values


def _where_to_look(adata: AnnData, key: str, role: str) -> str:
    hints = []
    entries = [name for name, entry in adata.obsm.items() if entry.shape[1:] in ((2,), (3,))]
    entries.sort(key=lambda name: bool(re.search("umap|tsne|pca|aligned", name, re.IGNORECASE)))
    if key.endswith("_aligned"):
        hints.append("Run det.tl.align first.")
    if entries:
        hints.append(
            f"Candidates in obsm: {entries}. Pass spatial_key={entries[0]!r}, "
            f"or run: {role}.obsm[{key!r}] = {role}.obsm[{entries[0]!r}]"
        )
    if pairs := _column_pairs(adata):
        hints.append(f"Candidates in obs: {pairs}. Run: {role}.obsm[{key!r}] = {role}.obs[{pairs[0]}].to_numpy()")
    if not entries and not pairs:
        hints.append(f"Its obsm has {list(adata.obsm)}. Store an (n_obs, 2) array as {role}.obsm[{key!r}].")
    return " ".join(hints)


def _column_pairs(adata: AnnData) -> list[list[str]]:
    """The pairs of `obs` columns whose names differ only in the axis, the likeliest first."""
    pairs = []
    for name in adata.obs.columns:
        if isinstance(name, str) and (axis := _AXIS.search(name)):
            other = name[: axis.start(1)] + _OTHER_AXIS.get(axis[1], "") + name[axis.end(1) :]
            if other in adata.obs.columns:
                pairs.append([name, other])
    return sorted(pairs, key=lambda pair: bool(re.search("local|array|min|max", pair[0], re.IGNORECASE)))
