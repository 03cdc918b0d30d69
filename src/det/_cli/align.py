"""Align SOURCE to TARGET. Writes both under their own names, with scores.csv and overlay.png, to the output folder."""

import argparse
from contextlib import ExitStack
from pathlib import Path

import det

from .options import add_alignment_options, alignment_options, check_paths

_REPORTS = ["scores.csv", "overlay.png"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand."""
    parser.add_argument("source", type=Path, metavar="SOURCE", help="the slice that moves, .h5ad or .zarr")
    parser.add_argument("target", type=Path, metavar="TARGET", help="the slice that stays")
    parser.add_argument("--out", type=Path, metavar="FOLDER", required=True, help="made if it does not exist")
    parser.add_argument("--names", nargs=2, metavar="FILE", help="the outputs' names, if the inputs have the same one")
    parser.add_argument("--label-key", metavar="KEY", help="an obs column to transfer, and to score by")
    add_alignment_options(parser, pairs=True)


def run(arguments: argparse.Namespace) -> None:
    """Align, score and draw; publish the four files only once all are written."""
    inputs, folder = [arguments.source, arguments.target], arguments.out
    names = arguments.names or [path.name for path in inputs]
    if any(Path(name).name != name or name in ("", "..") for name in names):
        raise ValueError(f"{names} are not names of files. Pass --names with two, such as a.h5ad b.h5ad.")
    check_paths(inputs, folder, [*names, *_REPORTS])
    if len({name.casefold() for name in (*names, *_REPORTS)}) < 4:
        raise ValueError(f"Two outputs would have the same name, {names[0]}. Pass --names with two that differ.")

    from matplotlib.figure import Figure

    from det._adata.files import read_slice, write_slice
    from det._files import atomic_path, write_csv

    source, target = map(read_slice, inputs)
    det.tl.align(source, target, label_key=arguments.label_key, **alignment_options(arguments))
    key = arguments.key_added
    scores = det.metrics.evaluate(source, target, label_key=arguments.label_key, key=key)
    figure = Figure(figsize=(10, 4.6), layout="compressed")  # not pyplot's, which may look for a display
    in_3d = {"projection": "3d"} if source.uns["det"][key]["params"]["n_dims"] == 3 else {}
    det.pl.overlay(source, target, key=key, ax=figure.subplots(1, 2, subplot_kw=in_3d))

    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        drafts = [stack.enter_context(atomic_path(folder / name)) for name in (*names, *_REPORTS)]
        write_slice(source, drafts[0])
        write_slice(target, drafts[1])
        write_csv(scores.rename_axis("score").to_frame("value"), drafts[2])
        figure.savefig(drafts[3], dpi=150, bbox_inches="tight")
