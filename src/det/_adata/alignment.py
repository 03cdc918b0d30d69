"""Where a pairwise alignment may be written, and what it replaces."""

import hashlib
import logging
from collections.abc import Sequence

import numpy as np
from anndata import AnnData

from .coordinates import same_numbers
from .frames import CoordinateFrame, set_frame
from .images import without_warped_images
from .results import has_record
from .scores import JOINT_KEY, basis_record
from .slots import Slots, check_key, read_records, without_derived

logger = logging.getLogger("det")


def check_destination(source: AnnData, target: AnnData, key: str, spatial_keys: list[str], inputs: list[str]) -> None:
    """Refuse a `key` under which results would overwrite an input, or a registration of the target's own."""
    check_key(key)
    source_key, target_key = spatial_keys
    is_users_own = key in source.obsm and not (has_record(source, key) or _was_target(source, key))
    if key == source_key or (key == target_key and (is_users_own or source is target)):
        raise ValueError(
            f"key_added={key!r} is also a spatial_key, and input coordinates are never overwritten. "
            "Choose another key_added."
        )
    if key in (JOINT_KEY, *inputs) or basis_record(source, key) is not None:
        raise ValueError(f"key_added={key!r} would overwrite the features in obsm[{key!r}]. Choose another key_added.")
    if key != target_key and source is not target and _holds_registration(target, key):
        raise ValueError(
            f"adata_tgt holds a registration of its own under {key!r}, which this call would overwrite. "
            f"Pass spatial_key=({source_key!r}, {key!r}) to chain onto it, or another key_added."
        )


def without_stale(source: AnnData, key: str, aligned: np.ndarray) -> Slots:
    """Slots that remove from the source what rested on an earlier alignment, unless `aligned` repeats it."""
    if not has_record(source, key):
        return Slots(records={f"{key}_target": None, f"{key}_derived": None})
    if same_numbers(source.obsm.get(key), aligned):
        return Slots(records={f"{key}_target": None})
    stale = without_derived(source, key)
    stale.records[f"{key}_target"] = None
    stale.uns |= without_warped_images(source.uns, key)
    if f"{key}_uncertainty" in source.obs.columns:
        stale.obs[f"{key}_uncertainty"] = None
    if f"{key}_3d" in source.obsm:
        stale.obsm[f"{key}_3d"] = None
    return stale


def as_target(
    source: AnnData,
    target: AnnData,
    key: str,
    points: np.ndarray,
    aligned: np.ndarray,
    frame: CoordinateFrame | None,
) -> Slots:
    """The target's own `points` under `key`, with a note that they are no more than that.

    What it received through an alignment that is now replaced goes. What other sources gave it stays, for good.
    """
    noted = read_records(target).get(f"{key}_target", {}).get("partner")
    slots = Slots()
    if noted != _digest(aligned):
        is_replaced = has_record(source, key) and key in source.obsm and noted == _digest(source.obsm[key])
        slots = without_derived(target, key) if is_replaced else Slots(records={f"{key}_derived": None})
    slots.obsm[key] = points.copy()
    set_frame(slots, key, frame)
    slots.records[f"{key}_target"] = {"partner": _digest(aligned)}
    return slots


def report_stale(stale: Slots, fresh: Slots, role: str) -> None:
    """Name the results that were removed and not written anew."""
    gone = [
        f"{place}[{name!r}]"
        for place in ("obs", "obsm", "layers")
        for name, value in getattr(stale, place).items()
        if value is None and name not in getattr(fresh, place)
    ]
    if gone:
        logger.warning("Removed from %s what rested on the earlier alignment: %s.", role, ", ".join(gone))


def _digest(points: np.ndarray) -> str:
    return hashlib.sha256(np.asarray(points)[:: 1 + len(points) // 1000].tobytes()).hexdigest()[:16]


def _was_target(adata: AnnData, key: str) -> bool:
    return f"{key}_target" in read_records(adata) or _repeats_another_entry(adata, key)


def _holds_registration(target: AnnData, key: str) -> bool:
    """`anndata.concat` drops the record and keeps the coordinates, so those count too."""
    return has_record(target, key) or (key in target.obsm and not _was_target(target, key))


def _repeats_another_entry(adata: AnnData, key: str) -> bool:
    return key != "spatial" and any(
        same_numbers(adata.obsm[name], adata.obsm[key]) for name in adata.obsm if name != key
    )


def check_key_is_free(adata: AnnData, key: str, inputs: Sequence[str | None]) -> None:
    """Refuse a `key` under which results would overwrite an input."""
    check_key(key)
    read_records(adata)
    if {key, f"{key}_3d"} & {JOINT_KEY, *inputs} or basis_record(adata, key) is not None:
        raise ValueError(
            f"key_added={key!r} would overwrite the coordinates or the features in obsm, and inputs are never "
            "overwritten. Choose another key_added."
        )
