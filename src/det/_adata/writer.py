"""Write the results of any alignment, and remove what rested on an earlier one: all of it, or nothing."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .coordinates import same_numbers
from .frames import set_frame
from .images import without_warped_images
from .record import FORMAT_VERSION, Record
from .results import has_record
from .slots import Slots, copy_of, read_records, without_derived, write_slots

logger = logging.getLogger("det")

_OPTIONAL_COLUMNS = ("overlap", "piece", "bridged")


@dataclass(frozen=True, eq=False)
class MovedSlice:
    """A slice's record with its cells: their `points` as they were given, and where they are `aligned`.

    Attributes
    ----------
    columns
        What else the alignment says of each cell, by what follows the key in the column's name.
    labels
        What it has received from another slice.
    rows
        Its rows in an AnnData that holds several slices.
    """

    record: Record
    points: np.ndarray
    aligned: np.ndarray
    columns: Mapping[str, Any] = field(default_factory=dict)
    labels: Slots = field(default_factory=Slots)
    rows: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Update:
    """What one AnnData loses, and what it then gets. Messages call it by its `role`."""

    adata: AnnData
    role: str
    stale: Slots
    fresh: Sequence[Slots]

    def removed(self) -> list[str]:
        """The results that are not written anew."""
        return [
            f"{place}[{name!r}]"
            for place in ("obs", "obsm", "layers")
            for name in getattr(self.stale, place)
            if name in getattr(self.adata, place)
            and all(getattr(slots, place).get(name) is None for slots in self.fresh)
        ]


def source_update(adata: AnnData, role: str, key: str, moved: Sequence[MovedSlice], *more: Slots) -> Update:
    """For an object whose one slice, or all of whose slices, have moved. `more` is written after the result."""
    record = moved[0].record
    own = _in_rows([_cell_slots(each, key) for each in moved], moved)
    stored = [each.record.to_dict(each.points.shape[1]) for each in moved]
    if moved[0].rows is None:
        own.records[key] = stored[0] | dict(record.tables)
    else:
        libraries = {str(place): entry for place, entry in enumerate(stored)}
        own.records[key] = {"format_version": FORMAT_VERSION, "libraries": libraries, **record.tables}
    set_frame(own, key, record.frame)
    labels = replace(_in_rows([each.labels for each in moved], moved), derived_from=key)
    return Update(adata, role, _stale(adata, key, record, own.obsm[key]), [own, labels, *more])


def target_update(source: Update, target: AnnData, role: str, key: str, still: MovedSlice, *more: Slots) -> Update:
    """For the target of a pair, whose cells stay `still`. It gets its own points, and a note that they are no more.

    What it received through an alignment that is now replaced goes. What other sources gave it stays, for good.
    """
    own = Slots(obs={f"{key}_{name}": column for name, column in still.columns.items()})
    fresh = [own, replace(still.labels, derived_from=key), *more]
    if key == still.record.params["target_spatial_key"]:  # its coordinates are there already, and are an input
        return Update(target, role, Slots(), fresh)
    partner = _digest(source.fresh[0].obsm[key])
    own.obsm[key] = still.points.copy()
    own.records[f"{key}_target"] = {"partner": partner}
    set_frame(own, key, still.record.frame)
    noted = read_records(target).get(f"{key}_target", {}).get("partner")
    if noted == partner:
        return Update(target, role, Slots(), fresh)
    earlier = source.adata.obsm.get(key) if has_record(source.adata, key) else None
    is_replaced = earlier is not None and noted == _digest(earlier)
    stale = without_derived(target, key) if is_replaced else Slots(records={f"{key}_derived": None})
    return Update(target, role, stale, fresh)


def write_results(updates: Sequence[Update], *, copy: bool) -> list[AnnData]:
    """Apply the updates in order, in place or to copies, and give the objects that hold the results.

    Warn before this is called: a warning that is turned into an error must leave everything as it was.
    """
    removed = [update.removed() for update in updates]
    holders = [copy_of(update.adata) if copy else update.adata for update in updates]
    writes = [
        (holder, slots)
        for holder, update in zip(holders, updates, strict=True)
        for slots in (update.stale, *update.fresh)
    ]
    write_slots(*writes)
    for update, names in zip(updates, removed, strict=True):
        if names:
            logger.warning("Removed from %s what rested on the earlier alignment: %s.", update.role, ", ".join(names))
    return holders


def _cell_slots(moved: MovedSlice, key: str) -> Slots:
    record = moved.record
    columns = {**moved.columns, "area_ratio": record.area_ratio(moved.points), "piece": record.pieces(moved.points)}
    slots = Slots(obs={f"{key}_{name}": column for name, column in columns.items() if column is not None})
    slots.obsm[key] = moved.aligned
    if record.z is not None:
        z = np.where(np.isnan(moved.aligned[:, 0]), np.nan, record.z)
        slots.obsm[f"{key}_3d"] = np.column_stack([moved.aligned[:, :2], z])
    return slots


def _in_rows(parts: Sequence[Slots], moved: Sequence[MovedSlice]) -> Slots:
    """The slots of the slices of one AnnData as one, with every cell's values in its own row."""
    if moved[0].rows is None:
        return parts[0]
    back = np.argsort(np.concatenate([np.asarray(each.rows) for each in moved]))
    slots = Slots(uns={name: value for part in parts for name, value in part.uns.items()})
    for name in parts[0].obsm:
        slots.obsm[name] = np.concatenate([part.obsm[name] for part in parts])[back]
    for name in dict.fromkeys(name for part in parts for name in part.obs):
        own = [
            pd.Series(part.obs[name], each.rows) for part, each in zip(parts, moved, strict=True) if name in part.obs
        ]
        column = pd.concat(own).reindex(range(len(back)))
        is_categorical = isinstance(own[0].dtype, pd.CategoricalDtype)
        slots.obs[name] = (column.astype("category") if is_categorical else column).values
    return slots


def _stale(adata: AnnData, key: str, record: Record, aligned: np.ndarray) -> Slots:
    """Remove what another kind of alignment has stored, and what rested on a result that is not repeated."""
    if not has_record(adata, key):
        stale = Slots(obs={f"{key}_uncertainty": None}, records={f"{key}_derived": None})  # concat keeps the column
    elif _is_repeated(adata, key, record, aligned):
        stale = Slots()
    else:
        stale = without_derived(adata, key)
        stale.uns |= without_warped_images(adata.uns, key)
        stale.obs[f"{key}_uncertainty"] = None
    stale.records[f"{key}_target"] = None
    stale.obs |= {f"{key}_{name}": None for name in _OPTIONAL_COLUMNS}
    if f"{key}_region_confidence" in adata.obs:  # without it, the regions are the user's own
        stale.obs |= dict.fromkeys([f"{key}_region", f"{key}_region_confidence"])
        stale.uns[f"{key}_region_colors"] = None
    if key in adata.obsm and record.params["source_spatial_key"] != f"{key}_3d":
        stale.obsm[f"{key}_3d"] = None
    return stale


def _is_repeated(adata: AnnData, key: str, record: Record, aligned: np.ndarray) -> bool:
    """A set's reference never moves, but what it has received rests on where the others lay."""
    if not same_numbers(adata.obsm.get(key), aligned):
        return False
    earlier = read_records(adata)[key]
    return isinstance(earlier, Mapping) and all(
        isinstance(earlier.get(name), pd.DataFrame) and same_numbers(_in_plane(earlier[name]), _in_plane(table))
        for name, table in record.tables.items()
    )


def _in_plane(table: pd.DataFrame) -> pd.DataFrame:
    return table.select_dtypes("number").drop(columns="z", errors="ignore")


def _digest(points: np.ndarray) -> str:
    return hashlib.sha256(np.asarray(points)[:: 1 + len(points) // 1000].tobytes()).hexdigest()[:16]
