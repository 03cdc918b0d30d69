"""Refuse a `key_added` under which results would overwrite something."""

from collections.abc import Sequence

from anndata import AnnData

from .coordinates import same_numbers
from .results import has_record
from .scores import JOINT_KEY, basis_record
from .slots import check_key, read_records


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
