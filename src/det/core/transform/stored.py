"""How a transform is stored: plain values in nested dicts. Reading checks them all and runs no code."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .fields import GaussianField, NodeField
from .split import Split
from .stage import Stage

FORMAT_VERSION = 2  # the newest. A transform is written in the oldest that can hold it.
StoredSplit = tuple[Mapping[str, Any] | None, np.ndarray, np.ndarray, list[Mapping[str, Any]]]


def encode(stages: tuple[Stage, ...], support: np.ndarray) -> dict[str, Any]:
    """The stored form. Stages are a dict by position, because zarr turns a list of dicts into strings."""
    stored: dict[str, Any] = {}
    for position, stage in enumerate(stages):
        entry: dict[str, Any] = {"linear": stage.linear.copy(), "offset": stage.offset.copy(), "kind": "linear"}
        if (field := stage.field) is not None:
            entry |= {"kind": field.kind, "centres": field.centres.copy(), "weights": field.weights.copy()}
            entry["width"] = float(field.width)
            if isinstance(field, NodeField):
                entry["slopes"] = field.slopes.copy()
        stored[str(position)] = entry
    version = 1 if all(len(stage.linear) == stage.linear.shape[1] for stage in stages) else 2
    return {"format_version": version, "n_stages": len(stages), "stages": stored, "support": support.copy()}


def encode_split(split: Split) -> dict[str, Any]:
    """The stored form of a transform in pieces. Each branch is a stored transform."""
    stored = {"format_version": 2, "sites": split.sites.copy(), "labels": split.labels.astype(np.int32)}
    stored["pieces"] = {str(number): branch.to_dict() for number, branch in enumerate(split.branches)}
    return stored if split.before is None else stored | {"before": split.before.to_dict()}


def decode(stored: Mapping[str, Any]) -> tuple[tuple[Stage, ...], np.ndarray, StoredSplit | None]:
    """The stages and the support of a stored transform; or, of one in pieces, only the parts of its `Split`."""
    try:
        version = int(stored["format_version"])
        if version < 1:
            raise ValueError(f"format_version is {version}")
        if version == 2 and "pieces" in stored:
            return (), np.empty(0), _split(stored)
        if version <= FORMAT_VERSION:
            n_dims = np.shape(stored["stages"]["0"]["linear"])[-1]
            n_stages = int(stored["n_stages"])
            if not n_dims:
                raise ValueError("it has no dimensions")
            if n_stages != len(stored["stages"]):
                raise ValueError(f"it holds {len(stored['stages'])} of {n_stages} stages")
            stages: tuple[Stage, ...] = ()
            for position in range(n_stages):
                entry = stored["stages"][str(position)]
                stages += (_stage(entry, len(stages[-1].offset) if stages else n_dims, may_lift=version > 1),)
            support = _array(stored, "support", (None, n_dims)) if len(stored["support"]) else np.empty((0, n_dims))
            return stages, support, None
    except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
        raise _damaged(f"{error} is missing" if isinstance(error, KeyError) else error) from None
    raise ValueError(
        f"The stored transform has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
        "Upgrade domain-elastic-transform."
    )


def check_spaces(split: Split) -> None:
    """Refuse a stored split whose parts do not join up."""
    spaces = {(branch.n_dims, branch.n_dims_out) for branch in split.branches}
    n_dims = split.branches[0].n_dims if split.before is None else split.before.n_dims_out
    if len(spaces) > 1 or not 0 < split.sites.shape[1] <= n_dims == split.branches[0].n_dims:
        raise _damaged("its pieces differ in dimension")


def _damaged(cause: object) -> ValueError:
    return ValueError(f"The stored transform is damaged ({cause}). Restore it from a copy, or align the slices again.")


def _split(stored: Mapping[str, Any]) -> StoredSplit:
    sites = _array(stored, "sites", (None, None))
    labels = _array(stored, "labels", (len(sites),))
    branches = [stored["pieces"][str(number)] for number in range(len(stored["pieces"]))]
    if not branches or not np.array_equal(np.unique(labels), np.arange(len(branches))):
        raise ValueError(f"its labels are not those of {len(branches)} pieces")
    return stored.get("before"), sites, labels.astype(np.intp), branches


def _stage(entry: Mapping[str, Any], n_dims: int, *, may_lift: bool) -> Stage:
    n_out = max(len(entry["offset"]), n_dims) if may_lift else n_dims
    linear = _array(entry, "linear", (n_out, n_dims))
    offset = _array(entry, "offset", (n_out,))
    kind = str(entry["kind"])
    if kind == "linear":
        return Stage(linear, offset)
    if kind not in (GaussianField.kind, NodeField.kind):
        raise ValueError(f"{kind!r} is no kind of field")
    centres = _array(entry, "centres", (None, None))
    width = float(_array(entry, "width", ()))
    if width <= 0 or not centres.size or centres.shape[1] > n_dims:
        raise ValueError(f"a field has width {width} and centres of shape {centres.shape}")
    weights = _array(entry, "weights", centres.shape)
    if kind == GaussianField.kind:
        return Stage(linear, offset, GaussianField(centres, weights, width))
    slopes = _array(entry, "slopes", (*centres.shape, centres.shape[1]))
    return Stage(linear, offset, NodeField(centres, weights, width, slopes))


def _array(entry: Mapping[str, Any], name: str, shape: tuple[int | None, ...]) -> np.ndarray:
    array = np.array(entry[name], dtype=np.float64, order="C")
    if array.ndim != len(shape) or any(want not in (None, have) for want, have in zip(shape, array.shape, strict=True)):
        raise ValueError(f"{name!r} has shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name!r} is not finite")
    return array
