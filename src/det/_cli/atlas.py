"""Place FILES in ATLAS, and name each cell's region. Writes each with report.html, verdict.json and cells.csv."""

import argparse
from pathlib import Path
from typing import Any

import det

from .options import (
    SLICES,
    add_keys,
    add_run_options,
    add_scene_option,
    alignment_options,
    check_paths,
    input_paths,
    per_side,
    positive,
)
from .series import REPORTS, in_order, write_cells_and_verdict

_ALLEN = "allen_mouse_brain"
_OWN = ("orientation", "hemisphere", "depth_range", "library_key", "region_level", "label_key")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand."""
    meaning = f"a section, or a series in the order of cutting: an image, {SLICES}"
    parser.add_argument("files", type=Path, nargs="+", metavar="FILES", help=meaning)
    meaning = f"{_ALLEN}, a name of BrainGlobe's such as whs_sd_rat_39um, or an AnnData in 3-D"
    parser.add_argument("atlas", metavar="ATLAS", help=meaning)
    parser.add_argument("--out", type=Path, metavar="FOLDER", required=True, help="made if it does not exist")
    parser.add_argument("--library-key", metavar="KEY", help="the obs column that names the sections of a single file")
    parser.add_argument("--keep-order", action="store_true", help="do not put S2 before S10 in a shell's sorted list")
    parser.add_argument("--table-name", metavar="NAME", help="the table of each SpatialData store")
    parser.add_argument("--pixel-size", type=positive, metavar="SIZE", help="of images (default: their µm, else 1)")
    add_scene_option(parser)
    keys = ["spatial_key", "layer", "gene_key", "use_rep"]
    add_keys(parser, keys, "Give a key twice if the sections' and an AnnData atlas's differ.")
    group = parser.add_argument_group("alignment")
    group.add_argument("--orientation", choices=["coronal", "sagittal", "horizontal"], help="default: all are tried")
    group.add_argument("--hemisphere", choices=["left", "right"], help="which a symmetric atlas cannot tell")
    group.add_argument("--depth-range", type=float, nargs=2, metavar=("FROM", "TO"), help="in the atlas's units")
    group.add_argument("--region-level", type=int, metavar="N", help="of the atlas's hierarchy (default: the finest)")
    group.add_argument("--label-key", metavar="KEY", help="the obs column of an AnnData atlas that has its regions")
    group.add_argument("--features", choices=["shared", "separate"], help="for an AnnData atlas (default: shared)")
    group.add_argument("--model", choices=["affine", "nonrigid"], help="default: nonrigid")
    add_run_options(group, "spatial_atlas")


def run(arguments: argparse.Namespace) -> None:
    """Align, write and draw."""
    from det._adata.results import slices_within, with_cells
    from det.io._anndata import read_slice, write_slice
    from det.io._out_dir import output_folder
    from det.io._paths import safe_file_name

    from .inputs import read_cells, scene_of_each, slice_name
    from .outputs import save_plot

    files = in_order(arguments.files, keep=arguments.keep_order)
    key = arguments.key_added
    is_file = arguments.atlas.lower().endswith((".h5ad", ".zarr")) or Path(arguments.atlas).exists()
    names = list(map(slice_name, files))
    check_paths([*files, *[Path(arguments.atlas)] * is_file], arguments.out, [*names, *REPORTS, "atlas.png"])
    stems = [Path(name).stem for name in names]
    if len({stem.casefold() for stem in stems}) < len(stems):
        raise ValueError(f"Two of {names} have the same name, and so would their outputs. Rename one, or link to it.")
    if arguments.library_key is not None and len(files) > 1:
        raise ValueError("Pass a file for each section, or one file with --library-key.")

    spatial_key = per_side(arguments, "spatial_key")[0] or "spatial"
    scenes = dict(zip(arguments.files, scene_of_each(arguments.files, arguments.scene), strict=True))
    sections = [
        read_cells(file, spatial_key, arguments.table_name, scene=scenes[file], pixel_size=arguments.pixel_size)
        for file in files
    ]
    atlas: Any = read_slice(Path(arguments.atlas)) if is_file else _named(arguments.atlas)
    given = sections[0] if len(sections) == 1 else sections
    det.tl.align_atlas(given, atlas, **alignment_options(arguments, *_OWN))
    with output_folder(arguments.out, input_paths(arguments)) as drafts:
        drafts.mkdir(parents=True)
        for name, stem, section in zip(names, stems, sections, strict=True):
            for library in with_cells(slices_within(section, key)) or [None]:  # type: ignore[list-item]
                is_alone = len(sections) == 1 and library is None
                picture = "atlas.png" if is_alone else f"atlas_{safe_file_name(library or stem)}.png"
                save_plot(det.pl.atlas(section, atlas, key=key, library=library), drafts / picture)
            write_slice(section, drafts / name)
        by_name = dict(zip(stems, sections, strict=True))
        det.pl.report(given if len(sections) == 1 else by_name, atlas, drafts / "report.html", key=key)
        write_cells_and_verdict(stems, [drafts / name for name in names], arguments)


def _named(name: str) -> Any:
    from det.io._brainglobe import read_atlas

    return det.datasets.allen_mouse_brain() if name == _ALLEN else read_atlas(name)
