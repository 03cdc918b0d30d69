"""Read the record of a registration back from `uns["det"]`, with every part checked."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det.core.runtime.warnings import warn
from det.core.transform import Transform

from .coordinates import read_numbers, require_anndata
from .older_records import without_folders
from .record import FORMAT_VERSION
from .slots import read_records

_N_CHECKED = 500
CUT_OUT = "cut out one section first: adata[adata.obs[library_key] == name].copy()"


def has_record(adata: AnnData, key: str = "spatial_aligned") -> bool:
    """Whether the slice was moved under `key`. A target was not."""
    return key in read_records(adata)


def read_record(adata: AnnData, key: str = "spatial_aligned", *, library: object = None) -> Mapping[str, Any]:
    """The dict in `uns["det"][key]`, or where one AnnData holds several slices that of the one named `library`."""
    require_anndata(adata)
    records = read_records(adata)
    where = f"uns['det'][{key!r}]"
    if key not in records:
        raise KeyError(f"There is no registration in {where}. {_why_absent(records, key)}")
    record = records[key]
    _check_version(record, where)
    if "libraries" in record:
        record = _section(record["libraries"], only_slice(adata, key) if library is None else library, where)
    elif library is not None and str(record.get("name")) != str(library):
        raise KeyError(f"{where} is the registration of one slice, with no section {library!r}. Leave out `library`.")
    for part in ("params", "transform", "diagnostics"):
        if not isinstance(record.get(part), Mapping):
            raise _damaged(where, f"it has no {part!r}")
    return without_folders(record)


def read_transform(adata: AnnData, key: str = "spatial_aligned", *, library: object = None) -> Transform:
    """The transform of :func:`read_record`, with a warning if it is not the one that moved these cells."""
    record = read_record(adata, key, library=library)
    try:
        transform = Transform.from_dict(record["transform"])
    except ValueError as error:
        raise ValueError(f"uns['det'][{key!r}] cannot be read. {error}") from error
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise _damaged(f"uns['det'][{key!r}]", f"its transform gives {error!r}") from error
    _warn_if_stale(adata, key, record, transform)
    return transform


def slices_within(adata: AnnData, key: str) -> dict[str, np.ndarray]:
    """Of several slices in one AnnData, the rows of each, which subsetting may have left empty. Else nothing."""
    try:
        entries = read_records(adata)[key]["libraries"].values()
        column = adata.obs[next(iter(entries))["params"]["library_key"]]
        rows = {str(name): own for name, own in column.groupby(column, observed=True).indices.items()}
        return {str(entry["name"]): np.zeros(0, int) for entry in entries} | rows
    except (KeyError, TypeError, AttributeError, StopIteration):
        return {}


def read_bridged(adata: AnnData, key: str) -> np.ndarray:
    """For each cell, whether its slice or its piece matched no other. After an outer join, some have no such flag."""
    flags = adata.obs.get(f"{key}_bridged")
    return np.zeros(adata.n_obs, bool) if flags is None else flags.eq(True).to_numpy(bool, na_value=False)


def with_cells(sections: Mapping[str, np.ndarray]) -> list[str]:
    """The names of those `slices_within` an object that subsetting has left."""
    return [name for name, rows in sections.items() if len(rows)]


def only_slice(adata: AnnData, key: str) -> str | None:
    """The name of the one slice that is left of several in one AnnData after subsetting."""
    names = with_cells(slices_within(adata, key))
    return names[0] if len(names) == 1 else None


def _warn_if_stale(adata: AnnData, key: str, record: Mapping[str, Any], transform: Transform) -> None:
    """Never a refusal: some programs overwrite their coordinates on purpose, and still want the map."""
    source_key = str(record["params"].get("source_spatial_key", "spatial"))
    if key not in adata.obsm or source_key not in adata.obsm:
        return
    rows = slices_within(adata, key).get(str(record.get("name")), np.arange(adata.n_obs))
    rows = rows[:: 1 + len(rows) // _N_CHECKED]
    before, after = (read_numbers(adata.obsm[name], f"obsm[{name!r}]", np.float64)[rows] for name in (source_key, key))
    placed = np.isfinite(before).all(1) & np.isfinite(after).all(1)
    before = before[placed]
    after = after[placed]
    n_dims = transform.matrix.shape[1] - 1
    if not len(before):
        return
    moved = transform(np.pad(before[:, :n_dims], [(0, 0), (0, max(n_dims - before.shape[1], 0))]))
    n_compared = min(moved.shape[1], after.shape[1], before.shape[1] + moved.shape[1] - n_dims)
    gaps = np.linalg.norm(moved[:, :n_compared] - after[:, :n_compared], axis=1)
    # Coordinates that were rounded, or stored in single precision, are still the same.
    tolerance = 2e-3 * np.sqrt(after.var(0).sum()) + 1e-6 * np.abs(after).max()
    if (share := np.mean(gaps > tolerance)) > 0.01:
        warn(
            f"The transform in uns['det'][{key!r}] is stale: it does not take {share:.0%} of the cells from "
            f"obsm[{source_key!r}] to obsm[{key!r}]. It may be another slice's, after anndata.concat or renaming "
            "the sections, or the coordinates were replaced. Use the object as it was aligned, or align it again. "
            "If you replaced them on purpose, the transform still applies to the original ones."
        )


def _why_absent(records: Mapping[str, Any], key: str) -> str:
    if f"{key}_target" in records:
        return "This slice was the target, which does not move: pass the source."
    if others := [name for name, record in records.items() if isinstance(record, Mapping) and "transform" in record]:
        return f"There are registrations under {others}: pass one of those keys."
    return "Run det.tl.align with this slice as the source. (anndata.concat drops uns.)"


def _check_version(record: object, where: str) -> None:
    if not isinstance(record, Mapping):
        raise _damaged(where, f"it is a {type(record).__name__}, not a dict")
    version = record.get("format_version")
    if not isinstance(version, Integral) or int(version) < 1:
        raise _damaged(where, f"its format_version is {version!r}")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{where} has format_version {version}, from a newer version of det; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade det to read it."
        )


def _section(libraries: object, library: object, where: str) -> Mapping[str, Any]:
    if not isinstance(libraries, Mapping) or not all(
        isinstance(entry, Mapping) and "name" in entry for entry in libraries.values()
    ):
        raise _damaged(where, "its 'libraries' are not named records")
    by_name = {str(entry["name"]): entry for entry in libraries.values()}
    if library is None:
        raise ValueError(
            f"{where} holds several slices, with a transform for each. Pass library=, of {[*by_name]}. "
            f"For a function without that option, {CUT_OUT}."
        )
    if str(library) not in by_name:
        raise KeyError(f"{where} has no section {library!r}. Pass library=, of {[*by_name]}.")
    return by_name[str(library)]


def _damaged(where: str, cause: str) -> ValueError:
    return ValueError(f"The registration in {where} is damaged: {cause}. Align the slice again.")


def read_set_record(adata: AnnData, key: str) -> Mapping[str, Any] | None:
    """The record with the tables `pairs` and `sections`, if the object is a stack, a cohort or a slice of one."""
    record = read_records(adata).get(key)
    has_tables = isinstance(record, Mapping) and all(
        isinstance(record.get(name), pd.DataFrame) for name in ("pairs", "sections")
    )
    if not has_tables:
        return None
    assert isinstance(record, Mapping)
    # Refuses a record that is damaged, or of a newer format.
    read_record(adata, key, library=record["sections"]["name"].iloc[0] if "libraries" in record else None)
    return record


def stored_library_key(adatas: Any, key: str) -> str | None:
    """The `library_key` with which one AnnData was aligned."""
    record = read_set_record(adatas, key) if isinstance(adatas, AnnData) else None
    if record is None or "libraries" not in record:
        return None
    return next(iter(record["libraries"].values()))["params"]["library_key"]
