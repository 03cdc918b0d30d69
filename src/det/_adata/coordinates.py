"""Read a slice's coordinates, or say where they seem to be."""

import re
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from det.core.runtime.limits import check_limit
from det.core.runtime.warnings import warn

# The axis in names such as x, x_centroid, center_x, CenterX_global_px and pxl_col_in_fullres.
_AXIS = re.compile(r"(?:^|[_. ]|center|centre|centroid|image)(x|col)(?=$|[_. ]|coord|pos|cent)", re.IGNORECASE)
_OTHER_AXIS = {"x": "y", "X": "Y", "col": "row", "Col": "Row", "COL": "ROW"}
_EMBEDDING = re.compile(r"umap|t[-_]?sne|pca|diffmap|draw_graph|phate|pacmap|trimap|scvi|harmony|latent", re.IGNORECASE)
_POSITION = re.compile(r"spatial|coord|xy|pos|loc|cent|align", re.IGNORECASE)


def require_anndata(adata: object, role: str = "adata") -> None:
    """Refuse anything but an AnnData within the limits. Lazy annotations are loaded; the matrices stay lazy."""
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"{role} must be an AnnData, not {type(adata).__name__}. Read a file with anndata.read_h5ad, "
            "take a SpatialData's table from sdata.tables, or pass plain arrays to det.register."
        )
    check_limit("cells", adata.n_obs, role)
    check_limit("genes", adata.n_vars, role)
    for name in ("obs", "var"):
        if not isinstance(table := getattr(adata, name), pd.DataFrame):
            setattr(adata, name, table.to_memory())


def read_coordinates(adata: AnnData, key: str, *, role: str = "adata") -> np.ndarray:
    """`obsm[key]` as a float64 (n, D) array, with a row that has any NaN all NaN. Do not write to it.

    `role` is what messages call the slice.
    """
    require_anndata(adata, role)
    if not isinstance(key, str):
        raise TypeError(f"The key of {role}'s coordinates must be the name of an obsm entry, not {key!r}.")
    if key not in adata.obsm:
        raise KeyError(f"{role} has no coordinates in obsm[{key!r}]. {_where_to_look(adata, key, role)}")
    if _EMBEDDING.search(key) and not _POSITION.search(key):
        warn(
            f"{role}.obsm[{key!r}] is named like an embedding of expression, which is no position in the tissue. "
            "Pass as spatial_key the cells' coordinates on the slide."
        )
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
    entry = entry.to_memory() if hasattr(entry, "to_memory") else entry  # a lazy table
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


def same_numbers(first: object, second: object) -> bool:
    """Whether two `obsm` entries hold the same numbers."""
    if first is None or getattr(first, "shape", None) != getattr(second, "shape", None):
        return False
    try:
        return np.array_equal(np.asarray(first, dtype=float), np.asarray(second, dtype=float), equal_nan=True)
    except (TypeError, ValueError):
        return False


def position_keys(adata: AnnData) -> list[str]:
    """The `obsm` entries that may be positions, the likeliest first. scanpy's `X_` marks an embedding."""
    names = [
        name
        for name, entry in adata.obsm.items()
        if entry.shape[1:] in ((2,), (3,))
        and not _EMBEDDING.search(name)
        and (_POSITION.search(name) or not name.startswith("X_"))
    ]
    return sorted(names, key=lambda name: ("aligned" in name, not _POSITION.search(name)))


def _where_to_look(adata: AnnData, key: str, role: str) -> str:
    hints = []
    entries = position_keys(adata)
    if key.endswith("_aligned"):
        hints.append("Run det.tl.align first.")
    if entries:
        embeddings = [name for name in adata.obsm if _EMBEDDING.search(name)]
        aside = f", and not the embeddings {embeddings}, which are no positions" if embeddings else ""
        hints.append(
            f"Candidates in obsm: {entries}{aside}. Pass spatial_key={entries[0]!r}, "
            f"or run: {role}.obsm[{key!r}] = {role}.obsm[{entries[0]!r}]"
        )
    if pairs := _column_pairs(adata):
        hints.append(f"Candidates in obs: {pairs}. Run: {role}.obsm[{key!r}] = {role}.obs[{pairs[0]}].to_numpy()")
    if not entries and not pairs:
        hints.append(
            f"Nothing in its obsm or obs looks like a position, and an embedding is none. Store the cells' x and y "
            f"on the slide, an (n_obs, 2) array, as {role}.obsm[{key!r}]."
        )
    return " ".join(hints)


def _column_pairs(adata: AnnData) -> list[list[str]]:
    """The pairs of `obs` columns whose names differ only in the axis, the likeliest first."""
    pairs = []
    for name in adata.obs.columns:
        if isinstance(name, str) and not _EMBEDDING.search(name) and (axis := _AXIS.search(name)):
            other = name[: axis.start(1)] + _OTHER_AXIS.get(axis[1], "") + name[axis.end(1) :]
            if other in adata.obs.columns:
                pairs.append([name, other])
    return sorted(pairs, key=lambda pair: bool(re.search("local|array|min|max", pair[0], re.IGNORECASE)))
