"""Where the results of a stack go, in objects and in files, and how they are read back."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._files import is_zarr, safe_file_name

from .alignment import without_stale
from .frames import CoordinateFrame, set_frame
from .results import FORMAT_VERSION, read_record
from .scores import JOINT_KEY, basis_record
from .slots import Slots, check_key, read_records
from .stack import Section

REPORTS = ("pairs.csv", "sections.csv")


def check_stack_key(adata: AnnData, key: str, inputs: Sequence[str | None]) -> None:
    """Refuse a `key` under which results would overwrite an input."""
    check_key(key)
    read_records(adata)
    if {key, f"{key}_3d"} & {JOINT_KEY, *inputs} or basis_record(adata, key) is not None:
        raise ValueError(
            f"key_added={key!r} would overwrite the coordinates or the features in obsm, and inputs are never "
            "overwritten. Choose another key_added."
        )


def as_folder(given: str | os.PathLike[str] | None, option: str) -> Path | None:
    """An absolute path at which a folder can be made and written. This is found out before hours of work."""
    if given is None:
        return None
    folder = Path(given).expanduser().absolute()
    if not (nearest := next(path for path in (folder, *folder.parents) if path.exists())).is_dir():
        raise NotADirectoryError(f"{nearest} is a file. Pass a folder as {option}.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"{nearest} is not writable. Pass another folder as {option}.")
    return folder


def output_names(sections: Sequence[Section], folder: Path) -> list[str]:
    """The name of each section's file in `folder`, unless writing there cannot succeed or would harm an input."""
    names: list[str] = []
    for section in sections:
        path = section.source if isinstance(section.source, Path) else None
        suffix = ".zarr" if path is not None and path.is_dir() else ".h5ad"
        stem = section.name if path is not None and path.stem == section.name else safe_file_name(section.name)
        while f"{stem}{suffix}".casefold() in map(str.casefold, names):  # some file systems ignore case
            stem += "_"
        names.append(f"{stem}{suffix}")
    inputs = {path.resolve() for section in sections if (path := section.file) is not None}
    for output in (folder.resolve() / name for name in (*names, *REPORTS)):
        if harmed := inputs & {output, output.resolve(), *output.parents}:
            raise ValueError(f"Writing {output} would overwrite the input {harmed.pop()}. Pass another out_dir.")
        if output.is_dir() and (not is_zarr(output) or any(path.is_relative_to(output) for path in inputs)):
            raise IsADirectoryError(f"{output} is a folder. Remove it, or pass another out_dir.")
    return names


def merged(
    adata: AnnData, sections: Sequence[Section], parts: Sequence[Slots], key: str, frame: CoordinateFrame | None
) -> Slots:
    """The slots of the sections of one AnnData as one, with every cell's values in its own row."""
    back = np.argsort(np.concatenate([np.asarray(section.rows) for section in sections]))
    slots = Slots()
    for name in parts[0].obsm:
        slots.obsm[name] = np.concatenate([part.obsm[name] for part in parts])[back]
    for name in dict.fromkeys(name for part in parts for name in part.obs):
        columns = [
            pd.Series(part.obs[name], own.rows) for part, own in zip(parts, sections, strict=True) if name in part.obs
        ]
        column = pd.concat(columns).reindex(range(adata.n_obs))
        slots.obs[name] = column.astype("category").values if name == f"{key}_piece" else column.values
    for part in parts:
        slots.uns |= part.uns
    tables = {name: parts[0].records[key][name] for name in ("pairs", "sections")}
    libraries = {
        str(place): {name: value for name, value in part.records[key].items() if name not in tables}
        for place, part in enumerate(parts)
    }
    slots.records[key] = {"format_version": FORMAT_VERSION, "libraries": libraries, **tables}
    set_frame(slots, key, frame)
    return slots


def in_steps(adata: AnnData, slots: Slots, key: str) -> list[Slots]:
    """What to write in turn: the removal of what rested on an earlier alignment, `slots`, and what rests on them."""
    stale = without_stale(adata, key, slots.obsm[key])
    stale.obs[f"{key}_overlap"] = stale.obs[f"{key}_piece"] = None
    own = {name: column for name, column in slots.obs.items() if name == f"{key}_area_ratio"}
    derived = {name: column for name, column in slots.obs.items() if name not in own}
    return [stale, Slots(own, slots.obsm, records=slots.records), Slots(derived, uns=slots.uns, derived_from=key)]


def read_stack_record(adata: AnnData, key: str) -> Mapping[str, Any] | None:
    """The record with the tables `pairs` and `sections`, if the object is a stack or a section of one."""
    record = read_records(adata).get(key)
    is_stack = isinstance(record, Mapping) and all(
        isinstance(record.get(name), pd.DataFrame) for name in ("pairs", "sections")
    )
    if not is_stack:
        return None
    assert isinstance(record, Mapping)
    # Refuses a record that is damaged, or of a newer format.
    read_record(adata, key, library=record["sections"]["name"].iloc[0] if "libraries" in record else None)
    return record


def stored_library_key(adatas: Any, key: str) -> str | None:
    """The `library_key` with which one AnnData was aligned."""
    record = read_stack_record(adatas, key) if isinstance(adatas, AnnData) else None
    if record is None or "libraries" not in record:
        return None
    return next(iter(record["libraries"].values()))["params"]["library_key"]
