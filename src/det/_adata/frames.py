"""Which frame a slice's aligned coordinates are in, and the check that several slices are in the same one.

An `align*` function gets a frame from `frame_of` or `named_frame`, and stores it with `set_frame`. A function that
combines slices calls `check_frames`. Coordinates of unknown frame, which is `None`, go with any others.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from det.core.runtime.warnings import warn

from .coordinates import read_numbers, same_numbers
from .older_records import stack_rotations
from .slots import Slots, read_records

_SKETCH_SIZE = 256


@dataclass(frozen=True, eq=False)
class CoordinateFrame:
    """The identity of a coordinate system.

    Attributes
    ----------
    sketch
        The smallest hashes of the points that define it: a bottom-k sketch. Unlike one hash of them all, it still
        recognises a target that was filtered, cropped or reordered between two runs.
    of_stack
        Whether it was read from a stack, which changes the advice.
    """

    sketch: np.ndarray
    of_stack: bool = False

    def matches(self, other: "CoordinateFrame") -> bool:
        """Whether the points of one are among the other's. To share some is not enough: two slides share a lattice."""
        return bool(np.isin(self.sketch, other.sketch).any()) and _nested(self.sketch, other.sketch)


def frame_of(target: AnnData, spatial_key: str, *, rows: np.ndarray | None = None) -> CoordinateFrame | None:
    """The frame of `obsm[spatial_key]` of the slice that stays, or of its `rows`. Call it before writing results."""
    own = slice(None) if rows is None else rows
    points = read_numbers(target.obsm[spatial_key], spatial_key, np.float64)[own]
    # These may be the result of an earlier alignment, under its key or copied to another.
    for key in (key for key in target.obsm if key == spatial_key or f"{key}_frame" in read_records(target)):
        is_these = key == spatial_key or same_numbers(target.obsm[key], target.obsm[spatial_key])
        if is_these and (frame := read_frame(target, key)) is not None:
            return frame
    was_moved = spatial_key in read_records(target) or spatial_key.endswith("_aligned")
    return None if was_moved else CoordinateFrame(_sketch(points))


def named_frame(*content: Any) -> CoordinateFrame:
    """The frame of what is no slice, such as an atlas or an image, from small arrays and values that identify it."""
    digest = hashlib.sha256()
    for part in content:
        is_numeric = isinstance(part, np.ndarray) and part.dtype != object
        digest.update(part.tobytes() if is_numeric else repr(np.asarray(part, dtype=object).tolist()).encode())
    return CoordinateFrame(np.frombuffer(digest.digest()[:8], "<u8").copy())


def set_frame(slots: Slots, key: str, frame: CoordinateFrame | None) -> None:
    """Note in `slots` that its `obsm[key]` is in `frame`."""
    slots.records[f"{key}_frame"] = None if frame is None else {"id": frame.sketch, "cells": _sketch(slots.obsm[key])}


def read_frame(adata: AnnData, key: str) -> CoordinateFrame | None:
    """The frame of `obsm[key]`, if one was stored and those are still the coordinates that it was stored with."""
    records = read_records(adata)
    stored, record = records.get(f"{key}_frame"), records.get(key)
    if key not in adata.obsm:
        return None
    if not (isinstance(stored, Mapping) and {"id", "cells"} <= stored.keys()):
        rotations = stack_rotations(record)
        return None if rotations is None else replace(named_frame(rotations), of_stack=True)
    present = _sketch(read_numbers(adata.obsm[key], f"obsm[{key!r}]", np.float64))
    if not _nested(present, np.asarray(stored["cells"], np.uint64)):
        return None
    return CoordinateFrame(np.asarray(stored["id"], np.uint64), isinstance(record, Mapping) and "pairs" in record)


def check_frames(slices: Mapping[str, AnnData | CoordinateFrame | None], key: str) -> None:
    """Warn if the slices, by their roles, have `obsm[key]` in different frames.

    For slices that are opened one at a time, pass each one's `read_frame`.
    """
    frames = {role: read_frame(own, key) if isinstance(own, AnnData) else own for role, own in slices.items()}
    known = {role: frame for role, frame in frames.items() if frame is not None}
    # Two crops of a target are in one frame if the whole is there to join them.
    joined, apart = list(known)[:1], list(known)[1:]
    for one in joined:
        joined += [other for other in apart if known[one].matches(known[other])]
        apart = [other for other in apart if other not in joined]
    if not apart:
        return
    one, other = joined[0], apart[0]
    if known[one].of_stack and known[other].of_stack:
        warn(
            f"{one} and {other} were aligned in separate stacks, so their obsm[{key!r}] need not be in one frame. "
            "Align all the slices in one call, or give each call the same section as its reference."
        )
    else:
        warn(
            f"{one} and {other} have their obsm[{key!r}] in different frames: they were aligned onto different "
            "targets, or one was the other's target and has been moved since. What compares their places is "
            "meaningless. Align one onto the other, or both onto one target; to follow a target that has moved, "
            f"pass spatial_key=('spatial', {key!r})."
        )


def _sketch(points: np.ndarray) -> np.ndarray:
    """Of x and y in single precision, which a change of dtype or an added z leaves as they are."""
    with np.errstate(over="ignore"):
        plane = np.asarray(points)[:, :2].astype(np.float32, order="C") + np.float32(0)  # -0.0 becomes 0.0
    is_placed = np.isfinite(plane[:, 0])
    bits = plane.view(np.uint64 if plane.shape[1] == 2 else np.uint32)[:, 0]
    # splitmix64's finaliser. Stored sketches depend on it, so it is not left to a library's version.
    hashes = bits[is_placed] + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        hashes ^= hashes >> np.uint64(shift)
        hashes *= np.uint64(factor)
    hashes.sort()
    return hashes[np.diff(hashes, prepend=~hashes[:1]) != 0][:_SKETCH_SIZE].copy()


def _nested(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether, as far as two sketches tell, one set of points may lie within the other."""
    full = [sketch[-1] for sketch in (first, second) if len(sketch) == _SKETCH_SIZE]
    if full:
        first, second = first[first <= min(full)], second[second <= min(full)]
    return bool(np.isin(first, second).all() or np.isin(second, first).all())
