"""Which frame a slice's aligned coordinates are in, and the check that several slices are in the same one.

An `align*` function gets a frame from `frame_of` or `named_frame`. Its name is stored with each cell, in `obs`, which
`anndata.concat` keeps. Beside it is a checksum of the cell's coordinates, which tells when they have been replaced.
Coordinates of unknown frame go with any others.
"""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det.core.runtime.warnings import warn

from .coordinates import read_numbers, same_numbers
from .older_records import stack_rotations
from .slots import Slots, read_records

logger = logging.getLogger("det")

_SKETCH_SIZE = 256


@dataclass(frozen=True, eq=False)
class CoordinateFrame:
    """The identity of a coordinate system.

    Attributes
    ----------
    name
        A hash of the sketch.
    sketch
        The smallest hashes of the points that define it: a bottom-k sketch. Unlike the name, it still recognises a
        target that was filtered or cropped between two runs. It is kept in `uns`, and is lost with that.
    """

    name: str
    sketch: np.ndarray | None = None

    @classmethod
    def from_sketch(cls, sketch: np.ndarray) -> "CoordinateFrame":
        """The frame of the points with this sketch."""
        # The letter keeps a name of digits from being read as a number after a trip through CSV.
        return cls("f" + hashlib.sha256(sketch.astype("<u8").tobytes()).hexdigest()[:11], sketch)

    def matches(self, other: "CoordinateFrame") -> bool:
        """Whether the points of one are among the other's. To share some is not enough: two slides share a lattice."""
        if self.sketch is None or other.sketch is None:
            return self.name == other.name
        return bool(np.isin(self.sketch, other.sketch).any()) and _nested(self.sketch, other.sketch)


def frame_of(target: AnnData, spatial_key: str, *, rows: np.ndarray | None = None) -> CoordinateFrame | None:
    """The frame of `obsm[spatial_key]` of the slice that stays, or of its `rows`. Call it before writing results."""
    records = read_records(target)
    # These may be the result of an earlier alignment, under its key or copied to another.
    for key in target.obsm:
        has_frame = f"{key}_frame" in records or f"{key}_frame" in target.obs
        is_these = key == spatial_key or (has_frame and same_numbers(target.obsm[key], target.obsm[spatial_key]))
        if is_these and (frame := read_frame(target, key, rows)) is not None:
            return frame
    if spatial_key in records or spatial_key.endswith("_aligned"):
        return None
    return CoordinateFrame.from_sketch(_sketch(_points(target, spatial_key, rows)))


def named_frame(*content: Any) -> CoordinateFrame:
    """The frame of what is no slice, such as an atlas or an image, from small arrays and values that identify it."""
    digest = hashlib.sha256()
    for part in content:
        is_numeric = isinstance(part, np.ndarray) and part.dtype != object
        digest.update(part.tobytes() if is_numeric else repr(np.asarray(part, dtype=object).tolist()).encode())
    return CoordinateFrame.from_sketch(np.frombuffer(digest.digest()[:8], "<u8").copy())


def set_frame(slots: Slots, key: str, frame: CoordinateFrame | None) -> None:
    """Note in `slots` that its `obsm[key]` is in `frame`. `None` removes an earlier note."""
    slots.records[f"{key}_frame"] = None
    slots.obs |= dict.fromkeys([f"{key}_frame", f"{key}_checksum"])
    if frame is None:
        return
    points = slots.obsm[key]
    slots.obs[f"{key}_frame"] = pd.Categorical.from_codes(np.zeros(len(points), np.int8), [frame.name])
    slots.obs[f"{key}_checksum"] = _checksums(points)
    if frame.sketch is not None:
        slots.records[f"{key}_frame"] = {"id": frame.sketch, "cells": _sketch(points)}


def read_frames(adata: AnnData, key: str, rows: np.ndarray | None = None) -> list[CoordinateFrame]:
    """The frames of the cells in `obsm[key]`, or of its `rows`, whose coordinates are still those that were stored."""
    if key not in adata.obsm:
        return []
    points = _points(adata, key, rows)
    recorded = _recorded_frame(adata, key, points)
    codes, names = pd.factorize(_column(adata, f"{key}_frame", rows))
    if not len(names):
        return [] if recorded is None else [recorded]
    stored = pd.to_numeric(_column(adata, f"{key}_checksum", rows), errors="coerce").to_numpy(float, na_value=np.nan)
    is_changed = np.isfinite(stored) & (stored != _checksums(points))
    is_placed = np.isfinite(points[:, 0])
    frames = []
    for code, name in enumerate(map(str, names)):
        changed = is_changed[(codes == code) & is_placed]
        if 2 * changed.sum() < len(changed):  # a few cells may have been put right by hand
            frames.append(recorded if recorded is not None and recorded.name == name else CoordinateFrame(name))
    return frames


def read_frame(adata: AnnData, key: str, rows: np.ndarray | None = None) -> CoordinateFrame | None:
    """The frame of `obsm[key]`, or of its `rows`, if there is one that is known."""
    frames = read_frames(adata, key, rows)
    return frames[0] if len(frames) == 1 else None


@dataclass
class FrameCheck:
    """Gathers the frames of `obsm[key]` of slices that are opened one at a time."""

    key: str
    _known: list[tuple[str, CoordinateFrame]] = field(default_factory=list)
    _replaced: list[str] = field(default_factory=list)
    _lost: list[str] = field(default_factory=list)

    def add(self, role: str, adata: AnnData, rows: np.ndarray | None = None) -> None:
        """Note a slice, which messages call by its `role`."""
        frames = read_frames(adata, self.key, rows)
        self._known += [(role, frame) for frame in frames]
        if frames:
            return
        if _column(adata, f"{self.key}_frame", rows).notna().any():
            self._replaced.append(role)
        elif _column(adata, f"{self.key}_area_ratio", rows).notna().any():
            # It was moved, so it had a record. One that is there and names no frame is of an alignment without one.
            records = read_records(adata)
            if self.key not in records or (rows is not None and f"{self.key}_frame" in records):
                self._lost.append(role)

    def names(self) -> dict[str, str]:
        """The name of each role's frame, if it is known. Frames that match have one name."""
        return {role: min(frame.name for _, frame in group) for group in self._groups() for role, _ in group}

    def warn_if_apart(self) -> None:
        """For a function whose result is judged by eye, or concerns two slices."""
        if (found := self._described()) is not None:
            warn(
                f"{found} What compares their places is meaningless. Align them in one call, or onto one target or "
                f"reference; to follow a target that has moved, pass spatial_key=('spatial', {self.key!r})."
            )

    def require_one(self) -> None:
        """For a function that pools slices by place, whose result would look right."""
        if (found := self._described()) is not None:
            raise ValueError(
                f"{found} One place is not the same tissue in both. Align all the slices in one call, or give each "
                "call the same slice as its reference. If you know that they are in one frame, copy the coordinates "
                "to another key of obsm, and pass that as key=."
            )
        if self._lost:
            warn(
                f"The frame of obsm[{self.key!r}] of {_listed(self._lost)} was lost, as by anndata.concat of results "
                "that have no column of it, so it cannot be checked. If the slices were not aligned in one call, or "
                "to one reference, their places do not correspond: align them together."
            )
        if self._replaced:
            logger.warning(
                "obsm[%r] of %s was changed after the alignment, so its frame is not checked.",
                *(self.key, _listed(self._replaced)),
            )

    def _groups(self) -> list[list[tuple[str, CoordinateFrame]]]:
        """Two crops of a target are in one frame if the whole is there to join them."""
        groups = []
        apart = list(self._known)
        while apart:
            group = [apart.pop(0)]
            for _, frame in group:
                group += [other for other in apart if frame.matches(other[1])]
                apart = [other for other in apart if not frame.matches(other[1])]
            groups.append(group)
        return groups

    def _described(self) -> str | None:
        if len(groups := self._groups()) < 2:
            return None
        parts = [f"{group[0][1].name} ({_listed([role for role, _ in group])})" for group in groups]
        return (
            f"The coordinates in obsm[{self.key!r}] are in different frames: {_listed(parts)}. They were aligned in "
            "separate calls or onto different targets, or one was the other's target and has been moved since."
        )


def check_frames(slices: Mapping[str, AnnData], key: str) -> None:
    """Warn if the slices, by their roles, have `obsm[key]` in different frames."""
    check = FrameCheck(key)
    for role, adata in slices.items():
        check.add(role, adata)
    check.warn_if_apart()


def _listed(names: list[str]) -> str:
    return ", ".join(names[:4]) + ", …" * (len(names) > 4)


def _points(adata: AnnData, key: str, rows: np.ndarray | None) -> np.ndarray:
    points = read_numbers(adata.obsm[key], f"obsm[{key!r}]", np.float64)
    return points if rows is None else points[rows]


def _column(adata: AnnData, name: str, rows: np.ndarray | None) -> pd.Series:
    """All missing if there is no such column, as an outer join would have it."""
    if name not in adata.obs:
        return pd.Series(np.full(adata.n_obs if rows is None else len(rows), np.nan))
    return adata.obs[name] if rows is None else adata.obs[name].iloc[rows]


def _recorded_frame(adata: AnnData, key: str, points: np.ndarray) -> CoordinateFrame | None:
    """The frame in `uns`, if it was stored with these `points`."""
    records = read_records(adata)
    stored = records.get(f"{key}_frame")
    if not (isinstance(stored, Mapping) and {"id", "cells"} <= stored.keys()):
        rotations = stack_rotations(records.get(key))
        return None if rotations is None else named_frame(rotations)
    if not _nested(_sketch(points), np.asarray(stored["cells"], np.uint64)):
        return None
    return CoordinateFrame.from_sketch(np.asarray(stored["id"], np.uint64))


def _hashes(points: np.ndarray) -> np.ndarray:
    """Of x and y in single precision, which a change of dtype or an added z leaves as they are."""
    with np.errstate(over="ignore"):
        plane = np.asarray(points)[:, :2].astype(np.float32, order="C") + np.float32(0)  # -0.0 becomes 0.0
    bits: np.ndarray = plane.view(np.uint64 if plane.shape[1] == 2 else np.uint32)[:, 0]
    # splitmix64's finaliser. Stored hashes depend on it, so it is not left to a library's version.
    hashes = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        hashes ^= hashes >> np.uint64(shift)
        hashes *= np.uint64(factor)
    return hashes


def _checksums(points: np.ndarray) -> np.ndarray:
    """A byte is enough, since the majority of a frame's cells decides."""
    return _hashes(points).astype(np.uint8)


def _sketch(points: np.ndarray) -> np.ndarray:
    hashes = np.sort(_hashes(points)[np.isfinite(points[:, 0])])
    return hashes[np.diff(hashes, prepend=~hashes[:1]) != 0][:_SKETCH_SIZE].copy()


def _nested(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether, as far as two sketches tell, one set of points may lie within the other."""
    full = [sketch[-1] for sketch in (first, second) if len(sketch) == _SKETCH_SIZE]
    if full:
        first = first[first <= min(full)]
        second = second[second <= min(full)]
    return bool(np.isin(first, second).all() or np.isin(second, first).all())
