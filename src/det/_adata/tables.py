"""The tables of a SpatialData object."""

import numpy as np
from anndata import AnnData

from det.core.transform import Transform

from .coordinates import read_coordinates


def table_coordinates(table: AnnData, key: str, name: str) -> np.ndarray | None:
    """The table's coordinates, which it need not have."""
    return read_coordinates(table, key, role=f"sdata[{name!r}]") if key in table.obsm and table.n_obs else None


def rows_by_region(table: AnnData) -> dict[str | None, np.ndarray]:
    """The rows that annotate each element; all rows under `None` if the table annotates nothing."""
    column = table.uns.get("spatialdata_attrs", {}).get("region_key")
    if column not in table.obs:
        return {None: np.arange(table.n_obs)}
    return {str(region): rows for region, rows in table.obs.groupby(column, observed=True).indices.items()}


def was_aligned_by(table: AnnData, points: np.ndarray, transform: Transform) -> bool:
    """Whether the table holds the result of applying `transform` to its own `points`."""
    if points.shape[1] != transform.n_dims:
        return False
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))[:100]
    moved = transform(points[rows])
    stored = (np.asarray(table.obsm[key]) for key in table.uns.get("det", {}) if key in table.obsm)
    return any(aligned.shape == points.shape and np.allclose(aligned[rows], moved) for aligned in stored)


def moved_table(table: AnnData, key: str, points: np.ndarray | None) -> AnnData:
    """A copy of the table, with `points` as its coordinates."""
    moved = table.to_memory(copy=True) if table.isbacked else table.copy()
    if points is not None:
        moved.obsm[key] = points
    return moved
