"""What the subcommands share: the options of an alignment, and the checks of input and output paths."""

import argparse
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from det.io._paths import is_store

CHOICES = {"auto": "auto", "yes": True, "true": True, "no": False, "false": False}
_PER_SLICE = {
    "spatial_key": "the obsm key of the coordinates (default: spatial)",
    "layer": "the layer to read in place of X",
    "gene_key": "the var column that names the genes",
    "use_rep": "the obsm key of a shared embedding, in place of the joint PCA",
    "guide_key": "an obs column that the slices share, to use as features",
}
_PLAIN = ("features", "model", "levels", "prealigned", "feature_normalization", "guide_weight")
SINGLE_INPUTS = ("source", "target", "atlas", "landmarks", "sheet", "aligned", "file", "like")
SLICES = ".h5ad, .zarr (AnnData or SpatialData), or a folder of Space Ranger, Xenium, MERSCOPE or CosMx"


def add_alignment_options(parser: argparse.ArgumentParser, *, pairs: bool = False) -> Any:
    """The options of `det.tl.align`. With `pairs`, a key given twice is the source's and then the target's.

    Returns the group of the alignment's options, to which a subcommand adds its own.
    """
    add_keys(parser, list(_PER_SLICE), "Give a key twice if the source's and the target's differ." * pairs)
    group = parser.add_argument_group("alignment")
    meaning = "compare shared genes (default), each slice's own features, or positions only"
    group.add_argument("--features", choices=["shared", "separate", "none"], help=meaning)
    group.add_argument("--model", choices=["rigid", "similarity", "affine", "nonrigid"], help="default: nonrigid")
    group.add_argument("--levels", choices=["auto", "merfish", "mosta"], help="default: auto")
    for name, question in [("scale", "do the slices differ in scale?"), ("mirror", "is one mirrored?")]:
        group.add_argument(f"--{name}", type=str.lower, choices=CHOICES, metavar="{auto,yes,no}", help=question)
    group.add_argument("--prealigned", action="store_true", default=None, help="refine without searching for a pose")
    group.add_argument("--feature-normalization", choices=["independent", "joint", "target"])
    group.add_argument("--guide-weight", type=float, metavar="SHARE", help="1 uses the guide alone (default: 0.5)")
    add_run_options(group, "spatial_aligned")
    return group


def add_keys(parser: argparse.ArgumentParser, names: Sequence[str], description: str = "") -> None:
    """The options that say where in a slice its data is."""
    group = parser.add_argument_group("input", description)
    for name in names:
        group.add_argument(f"--{name.replace('_', '-')}", metavar="KEY", action="append", help=_PER_SLICE[name])


def add_run_options(group: Any, key_added: str) -> None:
    """The options that every alignment has."""
    group.add_argument("--key-added", default=key_added, metavar="KEY", help="default: %(default)s")
    group.add_argument("--rng", type=int, metavar="SEED", help="default: 0")
    group.add_argument("--n-jobs", type=int, metavar="N", help="the number of threads (default: all cores)")


def alignment_options(arguments: argparse.Namespace, *more: str) -> dict[str, Any]:
    """The options that were given, as keyword arguments. `more` are the subcommand's own."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: given[name] for name in (*_PLAIN, "key_added", "rng", "n_jobs", *more) if name in given}
    options["progress"] = None if sys.stderr.isatty() else False  # no bars in a pipeline's log
    options |= {name: CHOICES[given[name]] for name in ("scale", "mirror", "nuclei") if name in given}
    return options | {
        name: given[name][0] if len(given[name]) == 1 else given[name] for name in _PER_SLICE & given.keys()
    }


def per_side(arguments: argparse.Namespace, name: str) -> list[str | None]:
    """The source's and the target's value of an option that may be given twice."""
    values = getattr(arguments, name) or [None]
    if len(values) > 2:
        raise ValueError(f"--{name.replace('_', '-')} is given {len(values)} times. Give it once, or once a slice.")
    return [values[0], values[-1]]


def pieces_option(text: str) -> str | bool:
    """The type of `--pieces`."""
    return False if text.lower() in ("no", "off", "false") else text


def name_or_number(text: str) -> int | str:
    """The type of an argument that chooses a channel or a scene."""
    return int(text) if text.isdecimal() else text


def add_scene_option(group: Any) -> None:
    """For a command that takes several inputs, any of which may be an image."""
    meaning = "which scan of an image's file: its name, or its number from 0; once, or once for each image"
    group.add_argument("--scene", type=name_or_number, action="append", help=meaning)


def positive(text: str) -> float:
    """The type of an argument that is a size."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def input_paths(arguments: argparse.Namespace) -> list[Path]:
    """Every file that the command was given to read."""
    given = vars(arguments)
    single = [given.get(name) for name in SINGLE_INPUTS]
    return [Path(path) for path in (*given.get("files", ()), *single) if path is not None]


def check_paths(inputs: Sequence[Path], folder: Path, names: Sequence[str]) -> None:
    """Refuse, before any work is done, to write `names` to `folder` if that cannot succeed or would harm an input."""
    for path in inputs:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist.")
    nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file. Pass a folder as --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"{nearest} is not writable. Pass another folder as --out.")
    for output in (folder.resolve() / name for name in names):
        for path in inputs:
            # An instrument's folder may take results, but a store is one object.
            nested = (is_store(path) and output.is_relative_to(path.resolve())) or path.resolve().is_relative_to(output)
            if nested or (output.exists() and output.samefile(path)):
                raise ValueError(f"Writing {output} would overwrite the input {path}. Pass another folder as --out.")
        if output.is_dir() and output.suffix.lower() != ".zarr":
            raise IsADirectoryError(f"{output} is a folder. Remove it, or pass another folder as --out.")
