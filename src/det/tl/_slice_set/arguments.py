"""The arguments that the functions for many slices share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from anndata import AnnData

from det._adata.expression import gene_keys, per_slice
from det._adata.slice_inputs import Keys
from det._adata.slices import SliceSet
from det._adata.slots import check_writable
from det.core.similarity.base import Similarity


def read_keys(slices: SliceSet, given: Mapping[str, Any], similarity: Similarity) -> list[Keys]:
    """Each slice's `Keys`, from the options of those names, which are one name or one for each slice."""
    if not similarity.uses_features:
        given = {**given, "use_rep": None, "layer": None, "gene_key": None}
    if (
        similarity.shares_basis
        and given["use_rep"] is not None
        and (given["layer"] is not None or given["gene_key"] is not None)
    ):
        raise ValueError("use_rep replaces the expression of all slices. Pass it, or layer and gene_key.")
    lists: dict[str, Any] = {option: per_slice(value, len(slices), option) for option, value in given.items()}
    for option in ("spatial_key", "guide_key", *["use_rep"] * similarity.shares_basis):
        if None in lists[option] and (option == "spatial_key" or given[option] is not None):
            raise TypeError(f"{option} must be a name, or a name for each slice, not {given[option]!r}.")
    objects = {member.role: member.source for member in slices if isinstance(member.source, AnnData)}
    if len(objects) == len(slices) and isinstance(given["gene_key"], str):
        found = zip((member.position for member in slices), gene_keys(objects, given["gene_key"]), strict=True)
        lists["gene_key"] = dict(found)
    return [Keys(**{option: names[member.position] for option, names in lists.items()}) for member in slices]


def check_call(slices: SliceSet, client: Any, out_dir: Any, copy: bool) -> None:
    """Refuse a call whose results could not be computed or stored."""
    noun = slices.noun
    if len(slices) < 2:
        raise ValueError(f"Aligning needs at least 2 {noun}s, and this has {len(slices)}. Pass more.")
    if client is not None and not all(hasattr(client, name) for name in ("submit", "compute", "cancel")):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}. Pass Client(cluster).")
    if any(isinstance(member.source, Path) or member.read_from for member in slices) and (out_dir is None or copy):
        raise ValueError("Input files are never changed, so their results need a folder. Pass out_dir=, and no copy=.")
    objects = [member.source for member in slices if isinstance(member.source, AnnData) and member.rows is None]
    if not copy and len({id(adata) for adata in objects}) < len(objects):
        raise ValueError(
            f"The same object is among the {noun}s twice, and can hold one result only. Pass a copy of it."
        )
    for member in slices:
        if isinstance(member.source, AnnData) and not copy:
            check_writable(member.source, member.role)
