"""Read two slices that have been aligned: their common frame, and the options that the alignment had."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from det.core.similarity.choice import similarity_for
from det.core.transform import Transform

from .coordinates import read_coordinates
from .frames import check_frames, read_frame
from .params import stored_pair
from .results import has_record, only_slice, read_record, read_transform
from .slots import read_records

_FEATURE_OPTIONS = ("use_rep", "layer", "gene_key")


def read_common_frame(slices: Mapping[str, AnnData], key: str) -> list[np.ndarray]:
    """Two named slices' `obsm[key]`, without the flat columns that were only carried along."""
    points = [read_coordinates(adata, key, role=role) for role, adata in slices.items()]
    for role, own in zip(slices, points, strict=True):
        if np.isnan(own[:, 0]).all():
            raise ValueError(f"{role} has no cell with coordinates in obsm[{key!r}]. Check the filter that made it.")
    first, second = slices.values()
    one, other = [read_frame(adata, key) for adata in (first, second)]
    is_one_frame = first is second or (one is not None and other is not None and one.matches(other))
    if not is_one_frame and all(_is_target(adata, key) for adata in (first, second)):
        raise ValueError(
            f"{' and '.join(slices)} have each been a target, but neither was moved, so their obsm[{key!r}] "
            "are not in one frame. Run det.tl.align on these two."
        )
    check_frames(slices, key)
    stored = [params["n_dims"] for adata in (first, second) if "n_dims" in (params := read_params(adata, key))]
    n_dims = int(min(stored)) if stored else max(map(_n_spanned, points))
    if min(own.shape[1] for own in points) < n_dims:
        found = " and ".join(f"{own.shape[1]} columns in {role}" for role, own in zip(slices, points, strict=True))
        raise ValueError(f"obsm[{key!r}] has {found}, so they are not in one frame. Run det.tl.align on these two.")
    return [own[:, :n_dims] for own in points]


def read_params(adata: AnnData, key: str) -> Mapping[str, Any]:
    """The options with which a slice was moved under `key`; none if it was not."""
    if not has_record(adata, key):
        return {}
    record = read_records(adata)[key]
    if isinstance(record, Mapping) and record.get("libraries"):  # several slices, which share their options
        return next(iter(record["libraries"].values())).get("params", {})
    return read_record(adata, key)["params"]


def read_movement(
    adata: AnnData, key: str, spatial_key: str | None, *, role: str
) -> tuple[np.ndarray, Transform | None]:
    """Where a slice's cells lay before, and the one stored transform that took them to `obsm[key]`, if there is one."""
    if _is_target(adata, key):
        raise ValueError(f"{role} was the target of the alignment in obsm[{key!r}]. Pass the slice that moved first.")
    params = read_params(adata, key)
    stored_key = params.get("source_spatial_key", "spatial")
    points = read_coordinates(adata, stored_key if spatial_key is None else spatial_key, role=role)
    is_single = params and ("libraries" not in read_records(adata)[key] or only_slice(adata, key) is not None)
    applies = is_single and spatial_key in (None, stored_key)
    return points, read_transform(adata, key) if applies else None


def read_feature_kind(slices: Mapping[str, AnnData], key: str) -> str:
    """The alignment's `features`: that of the first slice that was moved."""
    moved = (params for adata in slices.values() if (params := read_params(adata, key)))
    return str(next(moved, {}).get("features", "shared"))


def read_feature_options(slices: Mapping[str, AnnData], key: str) -> dict[str, Any]:
    """`use_rep`, `layer` and `gene_key` as the alignment had them, in the order of `slices`."""
    params = [read_params(adata, key) for adata in slices.values()]

    def option(name: str, side: int) -> Any:
        value = stored_pair((params[side] or params[1 - side]).get(name))
        return value[0 if params[side] else 1] if isinstance(value, tuple) else value

    pairs = {name: (option(name, 0), option(name, 1)) for name in _FEATURE_OPTIONS}
    if None in pairs["use_rep"] and not similarity_for(read_feature_kind(slices, key)).learns_relation:
        pairs["use_rep"] = (None, None)
    return {name: pair[0] if pair[0] == pair[1] else pair for name, pair in pairs.items()}


def _is_target(adata: AnnData, key: str) -> bool:
    return f"{key}_target" in read_records(adata) and not has_record(adata, key)


def _n_spanned(points: np.ndarray) -> int:
    varies = np.nanmax(points, axis=0) > np.nanmin(points, axis=0)
    return max(min(2, points.shape[1]), int(np.flatnonzero(varies).max(initial=0)) + 1)
