"""Align FILES as one stack. Writes each under its own name, with pairs.csv, sections.csv and stack.png, to a folder."""

import argparse
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

import det

from .options import add_alignment_options, alignment_options, check_paths

logger = logging.getLogger("det")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand."""
    parser.add_argument("files", type=Path, nargs="+", metavar="FILES", help="the sections in order, .h5ad or .zarr")
    parser.add_argument("--out", type=Path, metavar="FOLDER", required=True, help="made if it does not exist")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    parser.add_argument("--cache-dir", "--cache", type=Path, metavar="FOLDER", help="keep finished pairs, to resume")
    parser.add_argument("--z-spacing", type=float, nargs="+", default=[1.0], metavar="Z", help="one gap, or each z")
    parser.add_argument("--reference", metavar="NAME", help="the section, or its file, that keeps its coordinates")
    parser.add_argument("--library-key", metavar="KEY", help="the obs column that names the sections of a single file")
    parser.add_argument("--label-key", metavar="KEY", help="an obs column to transfer from the nearest section")
    parser.add_argument("--keep-order", action="store_true", help="do not put S2 before S10 in a shell's sorted list")
    add_alignment_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Align, write and draw."""
    files, folder = arguments.files, arguments.out
    check_paths(files, folder, ["stack.png"])
    if (arguments.library_key is not None) != (len(files) == 1):
        raise ValueError("Pass a file for each section, or one file with --library-key.")

    from matplotlib.figure import Figure

    from det._adata.stack import list_sections, natural_key
    from det._adata.stack_results import output_names
    from det._files import atomic_path
    from det.pl._stack import stack_panels

    paths = list(map(str, files))
    natural = sorted(paths, key=natural_key)
    if paths == sorted(paths) != natural and not arguments.keep_order and len(arguments.z_spacing) == 1:
        logger.warning("The files are stacked by the numbers in their names, S2 before S10. See --keep-order.")
        paths = natural
    given: Any = paths if arguments.library_key is None else paths[0]
    with ExitStack() as stack:
        det.tl.align_stack(
            given,
            library_key=arguments.library_key,
            reference=arguments.reference,
            z_spacing=arguments.z_spacing[0] if len(arguments.z_spacing) == 1 else arguments.z_spacing,
            client=None if arguments.scheduler is None else stack.enter_context(_connect(arguments.scheduler)),
            cache_dir=arguments.cache_dir,
            out_dir=folder,
            label_key=arguments.label_key,
            **alignment_options(arguments),
        )
    written = [folder / name for name in output_names(list_sections(given, arguments.library_key), folder.absolute())]
    axes = stack_panels(Figure)  # not pyplot's, which may look for a display
    det.pl.stack(written, key=arguments.key_added, ax=axes)
    with atomic_path(folder / "stack.png") as draft:
        cast(Figure, axes[0].figure).savefig(draft, dpi=150, bbox_inches="tight")


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask's distributed package. Run: pip install distributed") from None
    return Client(address, set_as_default=False)
