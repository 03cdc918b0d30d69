"""Move FILE by the transform in ALIGNED: points (CSV, Parquet), polygons (GeoJSON, GeoParquet), an image or a store."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from det._cli.options import check_paths, name_or_number, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand."""
    parser.add_argument("aligned", type=Path, metavar="ALIGNED", help="a slice that det has moved, .h5ad or .zarr")
    parser.add_argument("file", type=Path, metavar="FILE", help="what to move")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="its suffix gives the format")
    parser.add_argument("--inverse", action="store_true", help="move from the target back to the source")
    parser.add_argument("--key", metavar="KEY", help="the alignment's --key-added, if the slice has several")
    parser.add_argument("--library", metavar="NAME", help="the section, if ALIGNED holds several")
    group = parser.add_argument_group("units", "For pixels, where the aligned coordinates are in µm.")
    group.add_argument("--pixel-size", type=positive, metavar="SIZE", help="of FILE (default: an image's own, else 1)")
    group.add_argument("--output-pixel-size", type=positive, metavar="SIZE", help="of the output")
    for flag, meaning in [("--origin", "FILE (default: its own, else 0 0)"), ("--output-origin", "the output")]:
        meaning = f"the centre of the first pixel of {meaning}"
        group.add_argument(flag, type=_finite, nargs=2, metavar=("X", "Y"), help=meaning)
    group.add_argument("--coordinate-system", metavar="NAME", help="of a store: the system or element that was aligned")
    group = parser.add_argument_group("tables")
    group.add_argument("--columns", nargs="+", metavar="NAME", help="of x, y and perhaps z (default: the usual names)")
    group.add_argument("--suffix", default="aligned", help="of the new columns (default: aligned, as in x_aligned)")
    group.add_argument("--separator", type=_separator, metavar="CHARACTER", help="of a CSV, or tab (default: found)")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: found)")
    group = parser.add_argument_group("images")
    group.add_argument("--scene", type=name_or_number, help="which scan of FILE: its name, or its number from 0")
    group.add_argument("--channel-axis", type=int, metavar="AXIS", help="for a file that does not name its axes")
    group.add_argument("--like", type=Path, metavar="IMAGE", help="give the output the pixels of this image")
    group.add_argument("--like-scene", type=name_or_number, metavar="SCENE", help="which scan of that image")
    meaning = "0 nearest, for labels; 1 linear; 3 cubic (default: 0 or 1, by the pixels)"
    group.add_argument("--order", type=int, choices=[0, 1, 3], help=meaning)
    group.add_argument("--fill-value", type=float, default=0, metavar="VALUE", help="outside the image (default: 0)")
    parser.add_argument("--n-jobs", type=int, metavar="N", help="the number of threads (default: all cores)")


def run(arguments: argparse.Namespace) -> None:
    """Publish the output only once it is whole."""
    out = arguments.out
    if out.name in ("", ".."):
        raise IsADirectoryError(f"{out} is a folder. Pass the name of a file as --out.")
    check_paths([arguments.aligned, arguments.file, *filter(None, [arguments.like])], out.parent, [out.name])

    from det.core.runtime.parallel import threads
    from det.io._atomic import atomic_path

    from .movement import Movement

    move = _mover(arguments.file, out)
    movement = Movement.from_arguments(arguments)
    out.parent.mkdir(parents=True, exist_ok=True)
    with threads(arguments.n_jobs), atomic_path(out) as draft:
        move(movement, arguments, draft)
        movement.warn_of_strays(arguments.file)


def _mover(file: Path, out: Path) -> Callable[..., None]:
    from det.io._images import is_image_path
    from det.io._images.writing import FORMATS as IMAGE_FORMATS
    from det.io._paths import is_spatialdata

    from . import images, points, polygons, stores

    formats: tuple[str, ...]
    if is_spatialdata(file):
        move = stores.move
        formats = stores.FORMATS
    elif is_image_path(file):
        move = images.move
        formats = IMAGE_FORMATS
    elif file.name.lower().endswith(polygons.FORMATS):
        move = polygons.move
        formats = polygons.FORMATS
    elif file.name.lower().endswith(points.FORMATS) and file.is_file():
        move = points.move
        formats = points.FORMATS
    else:
        raise ValueError(
            f"{file} is not of a kind that can be moved. Pass a table ({', '.join(points.FORMATS)}), a .geojson file, "
            "an image, or a SpatialData store. Save an Excel workbook as CSV first."
        )
    if not out.name.lower().endswith(formats):
        raise ValueError(f"{file} cannot be written as {out.name}. End --out in one of {', '.join(formats)}.")
    return move


def _finite(text: str) -> float:
    if not math.isfinite(float(text)):
        raise argparse.ArgumentTypeError(f"{text} is not a finite number")
    return float(text)


def _separator(text: str) -> str:
    text = "\t" if text.lower() in ("tab", r"\t") else text
    if len(text) != 1 or not text.isascii():
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, such as ';', or the word tab")
    return text
