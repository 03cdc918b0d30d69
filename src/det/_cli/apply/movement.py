"""A stored transform, in the direction and the units that the command asks for."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from det._adata.image_slice import image_record
from det._adata.results import read_record, read_transform, slices_within
from det._adata.slots import read_records
from det.core.runtime.warnings import warn
from det.core.transform import Transform
from det.core.warp.grid import acts_within
from det.io._anndata import read_without_expression

_MARGIN = 0.25  # around the tissue's bounding box, as a share of its longest side


@dataclass(frozen=True)
class PixelFrame:
    """A side of an alignment that was an image, whose pixels are `pixel_size` units of the coordinates wide.

    Its file's `name`, its `shape` and the `microns` to a unit are given where they were recorded.
    """

    pixel_size: float = 1.0
    name: str | None = None
    shape: tuple[int, ...] = ()
    microns: float | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> "PixelFrame":
        """The target of `align_image`."""
        shape = tuple(map(int, params.get("image_shape", ())))
        return cls(1.0, params.get("image"), shape, params.get("image_microns"))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "PixelFrame":
        """A slice that `from_image` made."""
        size = float(record["pixel_size"])
        return cls(size, microns=record["microns"] / size if "microns" in record else None)


@dataclass(eq=False)
class Movement:
    """Moves points, and counts those that seem to belong to another slide or to be in other units.

    Attributes
    ----------
    cells
        Some cells of the tissue, on the side that the points come from.
    moved_tissue
        The same cells, on the side that the points go to.
    frames
        Those two sides, if they were images.
    origins
        On those two sides, the place of the files' (0, 0).
    """

    transform: Transform
    inverse: bool
    pixel_size: float
    output_pixel_size: float
    cells: np.ndarray
    moved_tissue: np.ndarray
    frames: tuple[PixelFrame | None, PixelFrame | None]
    origins: np.ndarray
    n_points: int = 0
    n_strays: int = 0
    n_lost: int = 0

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> "Movement":
        """Read the transform from the aligned slice."""
        adata = read_without_expression(arguments.aligned)
        records = read_records(adata)
        keys = [key for key, record in records.items() if {"transform", "libraries"} & set(record)]
        if arguments.key is None and len(keys) > 1:
            raise ValueError(f"{arguments.aligned} has the alignments {keys}. Pass the one to apply as --key.")
        key = arguments.key or next(iter(keys), "spatial_aligned")
        transform = read_transform(adata, key, library=arguments.library)
        if transform.n_dims == transform.n_dims_out > 2 and acts_within(transform, 2):
            transform = transform.trimmed(2)  # it only carried a flat z along
        params = read_record(adata, key, library=arguments.library)["params"]
        rows = slices_within(adata, key).get(arguments.library, slice(None))
        cells = adata.obsm.get(params.get("source_spatial_key", "spatial"))
        cells = transform.support if cells is None else np.asarray(cells, float)[rows, : transform.n_dims]
        cells = cells[np.isfinite(cells).all(axis=1)]
        if not len(cells):
            raise ValueError(f"{arguments.aligned} has no cell with coordinates. Pass the slice as it was aligned.")
        cells = cells[:: 1 + len(cells) // 10_000]
        before, after = (transform(cells), cells) if arguments.inverse else (cells, transform(cells))
        source = None if (record := image_record(adata)) is None else PixelFrame.from_record(record)
        target = PixelFrame.from_params(params) if params.get("target") == "image" else None
        frames = (target, source) if arguments.inverse else (source, target)
        sizes = arguments.pixel_size or 1.0, arguments.output_pixel_size or 1.0
        origins = np.array([arguments.origin or (0, 0), arguments.output_origin or (0, 0)], float)
        return cls(transform, arguments.inverse, *sizes, before, after, frames, origins)

    @cached_property
    def tissue(self) -> np.ndarray:
        """The least and the greatest coordinates of the `cells`."""
        return np.array([self.cells.min(axis=0), self.cells.max(axis=0)])

    @property
    def n_dims(self) -> tuple[int, int]:
        """The number of coordinates of a point, before and after."""
        both = self.transform.n_dims, self.transform.n_dims_out
        return both[::-1] if self.inverse else both

    @property
    def onto_image(self) -> bool:
        """Whether the transform's target is an image, and so in its pixels."""
        return self.frames[0 if self.inverse else 1] is not None

    def require_plane(self, what: str) -> None:
        """Refuse a transform that leaves the plane."""
        if self.n_dims != (2, 2):
            raise ValueError(f"This transform maps into three dimensions, so it moves tables of points, not {what}.")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move points. Those that have no inverse become NaN."""
        points = points * self.pixel_size
        points[:, :2] += self.origins[0]
        moved = self.transform.inverse(points, quiet=True) if self.inverse else self.transform(points)
        low, high = self.tissue
        known = np.isfinite(points).all(axis=1)
        margin = _MARGIN * (high - low).max()
        self.n_points += int(known.sum())
        self.n_lost += int((known & np.isnan(moved[:, 0])).sum())
        if margin > 0:
            self.n_strays += int(((points < low - margin) | (points > high + margin)).any(axis=1).sum())
        moved[:, :2] -= self.origins[1]
        return moved / self.output_pixel_size

    def warn_of_strays(self, file: Path) -> None:
        """Warn of the points that were moved so far, if the result may be wrong."""
        if self.n_strays > self.n_points / 2:
            spans = ", ".join(f"{axis} {a:.6g} to {b:.6g}" for axis, a, b in zip("xyz", *self.tissue, strict=False))
            warn(
                f"{self.n_strays / self.n_points:.0%} of {file} lies far from the aligned tissue, which spans {spans}. "
                "If it is in pixels and the cells are in µm, pass --pixel-size. If it belongs to the "
                f"{'source, leave out' if self.inverse else 'target, pass'} --inverse."
            )
        if self.n_lost:
            warn(
                f"{self.n_lost:,} points of {file} have no single place on the source, as the transform folds or "
                "leaves a gap there. Their new coordinates are empty."
            )
