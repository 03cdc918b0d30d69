"""The tables of a SpatialData object."""

import numpy as np
import pandas as pd
from anndata import AnnData

from det.core.transform import Transform

from .coordinates import read_coordinates
from .frames import set_frame
from .slots import Slots, read_records, write_slots


def table_coordinates(table: AnnData, key: str, name: str) -> np.ndarray | None:
    """The table's coordinates, which it need not have."""
    return read_coordinates(table, key, role=f"sdata[{name!r}]") if key in table.obsm and table.n_obs else None


def rows_by_region(table: AnnData) -> dict[str | None, np.ndarray]:
    """The rows that annotate each element; all rows under `None` if the table annotates nothing."""
    column = table.uns.get("spatialdata_attrs", {}).get("region_key")
    if column not in table.obs:
        return {None: np.arange(table.n_obs)}
    return {str(region): rows for region, rows in table.obs.groupby(column, observed=True).indices.items()}


def instance_ids(table: AnnData) -> pd.Index:
    """Each row's id in the element that it annotates."""
    column = table.uns.get("spatialdata_attrs", {}).get("instance_key")
    return pd.Index(table.obs[column]) if column in table.obs else table.obs_names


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


def without_alignment(table: AnnData, key: str) -> None:
    """Remove from a copy of a table the coordinates and the record of an earlier alignment."""
    slots = Slots(obsm={key: None}, records={key: None})
    set_frame(slots, key, None)
    write_slots((table, slots))


def with_input_under(table: AnnData, key: str, spatial_key: str) -> AnnData:
    """A copy of an aligned table that has, and knows that it has, its input coordinates under `spatial_key`."""
    record = read_records(table)[key]
    table = table.copy()
    points = table.obsm[record["params"]["source_spatial_key"]].copy()
    record = {**record, "params": {**record["params"], "source_spatial_key": spatial_key}}
    write_slots((table, Slots(obsm={spatial_key: points}, records={key: record})))
    return table
