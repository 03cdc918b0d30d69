"""Write results to AnnData objects: all of them, or none."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from anndata import AnnData, ImplicitModificationWarning

from det.core.runtime.warnings import warn

_PLACES = ("obs", "obsm", "layers", "uns")


@dataclass
class Slots:
    """What to write to one AnnData, by place and key. A value of `None` removes the key.

    Attributes
    ----------
    obs
        Columns, taken by position, so that duplicate `obs_names` do no harm.
    obsm, layers, uns
        Entries of those places.
    records
        Entries of `uns["det"]`.
    derived_from
        The key of the alignment that these results rest on. They are removed when it is replaced.
    """

    obs: dict[str, Any] = field(default_factory=dict)
    obsm: dict[str, Any] = field(default_factory=dict)
    layers: dict[str, Any] = field(default_factory=dict)
    uns: dict[str, Any] = field(default_factory=dict)
    records: dict[str, Any] = field(default_factory=dict)
    derived_from: str | None = None


def read_records(adata: AnnData) -> Mapping[str, Any]:
    """`uns["det"]`, or nothing."""
    records = adata.uns.get("det", {})
    if not isinstance(records, Mapping):
        raise ValueError(f"uns['det'] is a {type(records).__name__}, but det keeps its records there. Rename it.")
    return records


def check_key(key: object, option: str = "key_added") -> None:
    """Refuse a name that h5ad and zarr cannot store."""
    if not isinstance(key, str):
        raise TypeError(f"{option} must be a string, not {key!r}.")
    if key in ("", ".", "..") or "/" in key or "\\" in key:
        raise ValueError(f"{option}={key!r} cannot be stored in h5ad or zarr. Choose a name with no slash in it.")


def check_writable(adata: AnnData, role: str = "adata") -> None:
    """Refuse, before any work is done, an object that could not take results."""
    read_records(adata)
    if adata.is_view and adata.isbacked:
        raise ValueError(
            f"{role} is a view of a backed AnnData, which cannot hold results. Pass {role}.to_memory(), or copy=True."
        )


def copy_of(adata: AnnData) -> AnnData:
    """What `copy=True` returns. A backed object has no copy but one in memory."""
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def write_slots(*writes: tuple[AnnData, Slots]) -> None:
    """Write each `(adata, slots)` in order. After an error or Ctrl-C, every object has the contents that it had."""
    for adata, _ in writes:
        check_writable(adata)
    if any(adata.is_view for adata, _ in writes):
        warn(
            "Results were written to a view, which is now an AnnData of its own: the object that it was cut from "
            "does not get them. Keep the subset in a variable first, as in `part = adata[mask].copy()`.",
            ImplicitModificationWarning,
        )
    undo: list[tuple[Any, str, Any]] = []
    try:
        for adata, slots in writes:
            if adata.is_view:
                adata.uns = dict(adata.uns)  # assigning a whole attribute detaches a view
            for place, entries in _entries(adata, slots).items():
                container = getattr(adata, place)
                for key, value in entries.items():
                    undo.append((container, key, container.get(key)))
                    _put(container, key, getattr(value, "array", value) if place == "obs" else value)
    except BaseException:
        for container, key, value in reversed(undo):
            _put(container, key, value)
        raise


def store(given: object, adatas: list[AnnData], slots: list[Slots], *, copy: bool) -> Any:
    """Write in place, or to copies that are returned as the slices were `given`: alone, in a dict or in a list."""
    if copy:
        adatas = [copy_of(adata) for adata in adatas]
    write_slots(*zip(adatas, slots, strict=True))
    if not copy:
        return None
    if isinstance(given, Mapping):
        return dict(zip(given, adatas, strict=True))
    return adatas[0] if isinstance(given, AnnData) else adatas


def without_derived(adata: AnnData, key: str) -> Slots:
    """Slots that remove whatever was written with `derived_from=key`."""
    slots = Slots(records={f"{key}_derived": None})
    for place, names in read_records(adata).get(f"{key}_derived", {}).items():
        if place in _PLACES:
            getattr(slots, place).update({str(name): None for name in names if name in getattr(adata, place)})
    return slots


def _entries(adata: AnnData, slots: Slots) -> dict[str, dict[str, Any]]:
    entries = {place: dict(getattr(slots, place)) for place in _PLACES}
    # A new dict each time: subsets and shallow copies of an AnnData may share the old one.
    before = read_records(adata)
    records = {key: value for key, value in {**before, **slots.records}.items() if value is not None}
    if slots.derived_from is not None:
        key = f"{slots.derived_from}_derived"
        derived = dict(records.get(key, {}))
        for place, written in entries.items():
            if names := {name for name, value in written.items() if value is not None}:
                derived[place] = np.array(sorted(names.union(derived.get(place, ()))), dtype=object)
        if derived:
            records[key] = derived
    if records or before:
        entries["uns"]["det"] = records
    return entries


def _put(container: Any, key: str, value: Any) -> None:
    if value is not None:
        container[key] = value
    elif key in container:
        del container[key]
