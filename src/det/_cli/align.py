"""Align SOURCE to TARGET. Writes both, with report.html, verdict.json, tables and overlay.png, to the output folder."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import det
from det.io._paths import is_zarr

from .options import (
    CHOICES,
    SLICES,
    add_alignment_options,
    add_scene_option,
    alignment_options,
    check_paths,
    input_paths,
    name_or_number,
    per_side,
    pieces_option,
    positive,
)

if TYPE_CHECKING:
    from det.tl._spatialdata.side import Side

_OWN = ("label_key", "landmarks", "pose", "pieces", "pixel_size", "nuclear_channel", "channel_axis", "background")
_REPORTS = ["source_cells.csv", "verdict.json", "report.html", "overlay.png", "target_cells.csv", "scores.csv"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand."""
    parser.add_argument("source", type=Path, metavar="SOURCE", help=f"the slice that moves: {SLICES}")
    parser.add_argument("target", type=Path, metavar="TARGET", help="the slice that stays, or an image")
    parser.add_argument("--out", type=Path, metavar="FOLDER", required=True, help="made if it does not exist")
    parser.add_argument("--names", nargs=2, metavar="FILE", help="the outputs' names, if the inputs have the same one")
    parser.add_argument("--label-key", metavar="KEY", help="an obs column to transfer, and to score by")
    add_scene_option(parser)
    group = add_alignment_options(parser, pairs=True)
    group.add_argument("--landmarks", type=Path, metavar="CSV", help="source_x, source_y, target_x, target_y")
    group.add_argument("--pose", type=int, metavar="N", help="take another of the poses that the report shows")
    group.add_argument(
        "--pieces", type=pieces_option, metavar="{auto,no,KEY}", help="move pieces apart; KEY is an obs column"
    )
    group = parser.add_argument_group("an image as the target")
    group.add_argument("--pixel-size", type=positive, metavar="SIZE", help="in the cells' units (default: found)")
    meaning = "lay each cell on its nucleus?"
    group.add_argument("--nuclei", type=str.lower, choices=CHOICES, metavar="{auto,yes,no}", help=meaning)
    group.add_argument(
        "--nuclear-channel", type=name_or_number, metavar="CHANNEL", help="its name, or its number from 0"
    )
    group.add_argument("--channel-axis", type=int, metavar="AXIS", help="for a file that does not name its axes")
    group.add_argument("--background", choices=["auto", "bright", "dark"], help="default: auto")
    group = parser.add_argument_group(
        "SpatialData stores", "Give a name twice if the source's and the target's differ."
    )
    group.add_argument("--table-name", metavar="NAME", action="append", help="the table, if there are several")
    group.add_argument("--image-name", metavar="NAME", help="the target's image, in place of its table")
    group.add_argument("--coordinate-system", metavar="NAME", action="append", help="the units of the table's cells")


def run(arguments: argparse.Namespace) -> None:
    """Align, score and draw; publish the files only once all are written."""
    from det.io._out_dir import output_folder
    from det.tl._spatialdata.pair import align_sides

    from .inputs import read_source, read_target, scene_of_each

    names = _output_names(arguments)
    key = arguments.key_added
    options = alignment_options(arguments, *_OWN)
    options.pop("spatial_key", None)
    keys, tables, units = (per_side(arguments, name) for name in ("spatial_key", "table_name", "coordinate_system"))
    scenes = scene_of_each([arguments.source, arguments.target], arguments.scene)
    if scenes[1] is not None:
        options["scene"] = scenes[1]
    source = read_source(arguments.source, keys[0] or "spatial", tables[0], units[0], scene=scenes[0])
    target = read_target(arguments.target, keys[1] or "spatial", (tables[1], arguments.image_name), units[1], key)
    if _is_picture(arguments.source) and not target.is_image:
        options.setdefault("features", "separate")
    align_sides(source, target, options)
    with output_folder(arguments.out, input_paths(arguments)) as drafts:
        drafts.mkdir(parents=True)
        _write(source, target, names, drafts, arguments)


def _title(source: Path, target: Path) -> str | None:
    """The report is passed on, so it names no folder: not an instrument's, and not what a link points to."""
    if any(path.is_dir() and not is_zarr(path) for path in (source, target)):
        return None
    return f"{source.name} onto {target.name}"


def _is_picture(path: Path) -> bool:
    from det.io._images import is_image_path

    return is_image_path(path)


def _output_names(arguments: argparse.Namespace) -> list[str]:
    """The source's and, unless it is an image, the target's. They are checked before any work is done."""
    from det.io._paths import is_spatialdata

    from .inputs import slice_name

    inputs = [arguments.source, arguments.target]
    names = list(map(slice_name, inputs))
    if is_spatialdata(arguments.source):
        names[0] = (
            f"{Path(names[0]).stem}.zarr" if arguments.source.suffix.lower() != ".zarr" else arguments.source.name
        )
    names = (arguments.names or names)[: 1 if _is_picture(arguments.target) else 2]
    if any(Path(name).name != name or name in ("", "..") for name in names):
        raise ValueError(f"{names} are not names of files. Pass --names with two, such as a.h5ad b.h5ad.")
    outputs = [*names, *_REPORTS]
    check_paths([*inputs, *filter(None, [arguments.landmarks])], arguments.out, outputs)
    if len({name.casefold() for name in outputs}) < len(outputs):
        raise ValueError(f"Two outputs would have the same name, {names[0]}. Pass --names with two that differ.")
    return names


def _write(source: "Side", target: "Side", names: list[str], folder: Path, arguments: argparse.Namespace) -> None:
    from det.io._anndata import write_slice
    from det.io._csv_writing import write_csv
    from det.io._spatialdata import write_spatialdata

    from .outputs import cell_table, save_plot, write_verdict

    key = arguments.key_added
    if not target.is_image:
        scores = det.metrics.evaluate(source.data, target.data, label_key=arguments.label_key, key=key)
        write_csv(scores.rename_axis("score").to_frame("value"), folder / "scores.csv")
        write_csv(cell_table(target.data, key), folder / "target_cells.csv")
    save_plot(det.pl.overlay(source.data, None if target.is_image else target.data, key=key), folder / "overlay.png")
    det.pl.report(
        source.data, target.data, folder / "report.html", key=key, title=_title(arguments.source, arguments.target)
    )
    write_csv(cell_table(source.data, key), folder / "source_cells.csv")
    if not target.is_image:
        write_slice(target.data, folder / names[1])
    if source.frames is not None and is_zarr(folder / names[0]):
        write_spatialdata(source.moved(target.systems, key), folder / names[0])
    else:
        write_slice(source.data, folder / names[0])
    write_verdict(det.get.verdict(source.data, key=key), arguments.warnings, folder / "verdict.json")
