"""How a transform is stored: plain values in nested dicts. Reading checks them all and runs no code."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .fields import GaussianField, NodeField
from .stage import Stage

FORMAT_VERSION = 1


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
    return {"format_version": FORMAT_VERSION, "n_stages": len(stages), "stages": stored, "support": support.copy()}


def decode(stored: Mapping[str, Any]) -> tuple[tuple[Stage, ...], np.ndarray]:
    """The stages and the support of a stored transform."""
    try:
        version = int(stored["format_version"])
        if version < 1:
            raise ValueError(f"format_version is {version}")
        if version <= FORMAT_VERSION:
            n_dims, n_stages = len(stored["stages"]["0"]["offset"]), int(stored["n_stages"])
            if not n_dims:
                raise ValueError("it has no dimensions")
            if n_stages != len(stored["stages"]):
                raise ValueError(f"it holds {len(stored['stages'])} of {n_stages} stages")
            stages = tuple(_stage(stored["stages"][str(position)], n_dims) for position in range(n_stages))
            support = _array(stored, "support", (None, n_dims)) if len(stored["support"]) else np.empty((0, n_dims))
            return stages, support
    except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"The stored transform is damaged ({cause}). Restore it from a copy, or align the slices again."
        ) from None
    raise ValueError(
        f"The stored transform has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
        "Upgrade domain-elastic-transform."
    )


def _stage(entry: Mapping[str, Any], n_dims: int) -> Stage:
    linear, offset = _array(entry, "linear", (n_dims, n_dims)), _array(entry, "offset", (n_dims,))
    kind = str(entry["kind"])
    if kind == "linear":
        return Stage(linear, offset)
    if kind not in (GaussianField.kind, NodeField.kind):
        raise ValueError(f"{kind!r} is no kind of field")
    centres, width = _array(entry, "centres", (None, None)), float(_array(entry, "width", ()))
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
