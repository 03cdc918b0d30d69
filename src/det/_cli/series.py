"""What `stack`, `samples` and `atlas` share: many inputs, and the outputs for each of them."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import det

from .options import (
    SLICES,
    add_alignment_options,
    add_scene_option,
    alignment_options,
    check_paths,
    input_paths,
    pieces_option,
)

REPORTS = ["cells.csv", "verdict.json", "report.html"]


def add_series_options(parser: argparse.ArgumentParser, noun: str, *, nargs: str = "+") -> None:
    """The arguments of `stack` and of `samples`."""
    parser.add_argument("files", type=Path, nargs=nargs, metavar="FILES", help=f"the {noun}s: {SLICES}")
    parser.add_argument("--out", type=Path, metavar="FOLDER", required=True, help="made if it does not exist")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    parser.add_argument("--cache-dir", type=Path, metavar="FOLDER", help="keep finished pairs, to resume")
    parser.add_argument("--reference", metavar="NAME", help=f"the {noun}, or its file, that keeps its coordinates")
    parser.add_argument("--library-key", metavar="KEY", help=f"the obs column that names the {noun}s of a single file")
    parser.add_argument("--label-key", metavar="KEY", help=f"an obs column, which each {noun} receives from another")
    parser.add_argument("--table-name", metavar="NAME", help="the table of each SpatialData store")
    add_scene_option(parser)
    meaning = f"source and target, which name two {noun}s, and source_x, source_y, target_x, target_y"
    group = add_alignment_options(parser)
    group.add_argument("--landmarks", type=Path, metavar="CSV", help=meaning)
    meaning = f"take another of the poses that the report shows for a {noun}; may be given several times"
    group.add_argument("--pose", type=_pose, action="append", metavar="NAME=N", help=meaning)
    group.add_argument("--pieces", type=pieces_option, metavar="{auto,no}", help=f"move a torn {noun}'s pieces apart")


@dataclass(frozen=True)
class Series:
    """Inputs that the library can read, and the folder in which it writes drafts.

    Attributes
    ----------
    given
        The first argument of `align_stack` or `align_samples`.
    names, written
        Each slice's name, and where it will have been written.
    """

    given: Any
    options: dict[str, Any]
    drafts: Path
    names: list[str]
    written: list[Path]


@contextmanager
def series(arguments: argparse.Namespace, files: Sequence[Path], reports: Sequence[str]) -> Iterator[Series]:
    """Prepare the inputs, and publish all that the block writes to `drafts` if it succeeds."""
    check_paths([*files, *filter(None, [arguments.landmarks])], arguments.out, [*REPORTS, *reports])
    if (arguments.library_key is not None) != (len(files) == 1):
        raise ValueError("Pass a file for each slice, or one file with --library-key.")

    from det.io._landmarks import read_landmarks_by_pair
    from det.io._out_dir import output_folder, output_names
    from det.io._slices import list_slices

    from .inputs import scene_of_each

    as_typed = arguments.files or files
    scenes = dict(zip(as_typed, scene_of_each(as_typed, arguments.scene), strict=True))
    with output_folder(arguments.out, [*files, *input_paths(arguments)]) as drafts, ExitStack() as stack:
        keys = arguments.spatial_key or ["spatial"]
        keys = keys * len(files) if len(keys) != len(files) else keys
        paths = {
            str(file): _as_slice(file, key, scenes[file], arguments, drafts, k)
            for k, (file, key) in enumerate(zip(files, keys, strict=False))
        }
        given: Any = [paths[str(file)] for file in files] if arguments.library_key is None else paths[str(files[0])]
        slices = list_slices(given, arguments.library_key)
        names = output_names(slices, arguments.out.absolute())
        check_paths(files, arguments.out, [*names, *REPORTS, *reports])
        if clashing := {name.casefold() for name in names} & set(reports):
            raise ValueError(f"An input is named {clashing.pop()}, as one of the other outputs is. Rename it.")
        options = alignment_options(arguments, "library_key", "cache_dir", "label_key", "pieces")
        reference = arguments.reference and paths.get(str(Path(arguments.reference)), arguments.reference)
        options |= {"reference": reference, "out_dir": drafts}
        options["pose"] = arguments.pose and dict(arguments.pose)
        if arguments.landmarks is not None:
            options["landmarks"] = read_landmarks_by_pair(arguments.landmarks, slices.names)
        if arguments.scheduler is not None:
            options["client"] = stack.enter_context(_connect(arguments.scheduler))
        names_of_slices = slices.names
        del slices  # of a single file, they hold all its cells
        yield Series(given, options, drafts, names_of_slices, [drafts / name for name in names])


def write_cells_and_verdict(names: Sequence[str], files: Sequence[Path], arguments: argparse.Namespace) -> None:
    """Write `cells.csv` and `verdict.json` beside `files`, which are read one at a time."""
    from det._adata.results import slices_within
    from det.io._anndata import read_without_expression
    from det.io._csv_writing import write_csv_parts

    from .outputs import cell_table, write_verdict

    key = arguments.key_added
    verdicts = {}
    columns = ["slice", "cell"]

    def slices() -> Iterator[tuple[str, Any, str | None]]:
        for name, file in zip(names, files, strict=True):
            adata = read_without_expression(file)
            within = {library: rows for library, rows in slices_within(adata, key).items() if len(rows)}
            yield from ((library, adata[rows], library) for library, rows in within.items())
            if not within:
                yield name, adata, None

    for name, adata, library in slices():
        verdicts[name] = det.get.verdict(adata, key=key, library=library)
        columns += [column for column in cell_table(adata, key) if column not in columns]  # only some receive labels
    parts = (cell_table(adata, key).reset_index().assign(slice=name) for name, adata, _ in slices())
    write_csv_parts((part.reindex(columns=columns) for part in parts), files[0].with_name("cells.csv"))
    write_verdict(verdicts, arguments.warnings, files[0].with_name("verdict.json"))


def in_order(files: Sequence[Path], *, keep: bool) -> list[Path]:
    """By the numbers in their names, if they are in the alphabetical order that a shell gives."""
    from det._adata.name_order import report_reading, sort_names
    from det.core.verdict import catalogue
    from det.core.verdict.conclusion import assume

    paths = list(map(str, files))
    natural = [paths[place] for place in sort_names(paths)]
    if keep or not paths == sorted(paths) != natural:
        return list(files)
    assume(catalogue.NAME_ORDER(reading="The files are stacked by the numbers in their names, S2 before S10."))
    report_reading([file.name for file in files])
    return list(map(Path, natural))


def _pose(text: str) -> tuple[str, int]:
    name, _, number = text.rpartition("=")
    if not (name and number.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text} is not a name and a number, such as S3=2")
    return name, int(number)


def _as_slice(
    file: Path, spatial_key: str, scene: int | str | None, arguments: argparse.Namespace, drafts: Path, number: int
) -> str:
    """An AnnData's own path. Anything else is converted beside the outputs, where a cluster's workers can read it."""
    from det.io._anndata import write_slice
    from det.io._out_dir import SCRATCH

    from .inputs import is_anndata, read_cells, slice_name

    if is_anndata(file):
        return str(file)
    converted = drafts / SCRATCH / str(number) / slice_name(file)
    adata = read_cells(file, spatial_key, arguments.table_name, scene=scene)
    converted.parent.mkdir(parents=True)
    write_slice(adata, converted)
    return str(converted)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask's distributed package. Run: pip install distributed") from None
    return Client(address, set_as_default=False)
