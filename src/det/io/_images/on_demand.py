"""A file's pixels as a Dask array, which is read only where it is sliced."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from det.core.runtime.limits import check_limit
from det.core.runtime.memory import require_memory

from .errors import limits, naming

CHUNK_SIDE = 2048
Window = tuple[slice, ...]


def check_size(path: Path, axes: str, shape: Sequence[int]) -> None:
    """Refuse a shape from a file's header, before anything is built for it."""
    name = f"The image {path.name!r}"
    with limits():
        check_limit("planes", math.prod(n for axis, n in zip(axes, shape, strict=True) if axis not in "YX"), name)
        check_limit("pixels", math.prod(n for axis, n in zip(axes, shape, strict=True) if axis != "S"), name)


def check_room_to_decode(path: Path, n_bytes: int) -> None:
    """Refuse a block of pixels that can only be decoded whole, and does not fit."""
    with limits():
        fix = "It is stored in one piece: save it as a tiled OME-TIFF, as with QuPath or Bio-Formats' bfconvert."
        require_memory(2 * n_bytes, f"Decoding the image {path.name!r}", fix)


def on_demand(
    path: Path,
    axes: str,
    shape: tuple[int, ...],
    dtype: Any,
    read: Callable[[Window], Any],
    chunk: tuple[int, int] = (CHUNK_SIDE, CHUNK_SIDE),
) -> Any:
    """The array of which `read` gives any window. A chunk has these rows and columns of one plane, with its samples."""
    import dask.array

    check_size(path, axes, shape)
    sides = {"Y": chunk[0], "X": chunk[1], "S": -1}
    reader = _WindowReader(path, tuple(shape), np.dtype(dtype), read)
    meta = np.empty((0,) * len(shape), dtype)
    return dask.array.from_array(reader, [sides.get(axis, 1) for axis in axes], name=False, fancy=False, meta=meta)


@dataclass(frozen=True, eq=False)
class _WindowReader:
    """What Dask needs to cut an array into chunks."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Window], Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        """Dask merges later slicing into `key`. Readers get plain windows, with a start and a stop on every axis."""
        spans = [range(length)[own] for length, own in zip(self.shape, key, strict=True)]
        window = tuple(
            slice(span, span + 1) if isinstance(span, int) else slice(span.start, span.stop) for span in spans
        )
        within = tuple(0 if isinstance(span, int) else slice(None, None, span.step) for span in spans)
        with naming(self.path):
            return np.asarray(self.read(window), self.dtype)[within]
