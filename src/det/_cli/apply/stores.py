"""A SpatialData store."""

import argparse
from pathlib import Path

import det
from det.io._spatialdata import read_spatialdata, write_spatialdata

from .movement import Movement

FORMATS = (".zarr",)


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """As `det.tl.warp_spatialdata` does."""
    if movement.inverse or (movement.pixel_size, movement.output_pixel_size) != (1, 1) or movement.origins.any():
        raise ValueError("A SpatialData store moves only forwards, in its own units. See --coordinate-system.")
    sdata = read_spatialdata(arguments.file)
    moved = det.tl.warp_spatialdata(sdata, movement.transform, coordinate_system=arguments.coordinate_system)
    write_spatialdata(moved, draft)
