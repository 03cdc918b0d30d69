"""What the subcommands share: the options of an alignment, and the checks of input and output paths."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_CHOICES = {"auto": "auto", "yes": True, "true": True, "no": False, "false": False}
_PER_SLICE = {
    "spatial_key": "the obsm key of the coordinates (default: spatial)",
    "layer": "the layer to read in place of X",
    "gene_key": "the var column that names the genes",
    "use_rep": "the obsm key of a shared embedding, in place of the joint PCA",
    "guide_key": "an obs column that the slices share, to use as features",
}
_PLAIN = ("model", "levels", "prealigned", "feature_normalization", "guide_weight", "key_added", "rng", "n_jobs")


def add_alignment_options(parser: argparse.ArgumentParser, *, pairs: bool = False) -> None:
    """The options of `det.tl.align`. With `pairs`, a key given twice is the source's and then the target's."""
    group = parser.add_argument_group("input", "Give a key twice if the source's and the target's differ." * pairs)
    for name, meaning in _PER_SLICE.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar="KEY", action="append", help=meaning)
    group = parser.add_argument_group("alignment")
    group.add_argument("--model", choices=["rigid", "similarity", "affine", "nonrigid"], help="default: nonrigid")
    group.add_argument("--levels", choices=["auto", "merfish", "mosta"], help="default: auto")
    for name, question in [("scale", "do the slices differ in scale?"), ("mirror", "is one mirrored?")]:
        group.add_argument(f"--{name}", type=str.lower, choices=_CHOICES, metavar="{auto,yes,no}", help=question)
    group.add_argument("--prealigned", action="store_true", default=None, help="refine without searching for a pose")
    group.add_argument("--feature-normalization", choices=["independent", "joint", "target"])
    group.add_argument("--guide-weight", type=float, metavar="SHARE", help="1 uses the guide alone (default: 0.5)")
    group.add_argument("--key-added", default="spatial_aligned", metavar="KEY", help="default: %(default)s")
    group.add_argument("--rng", "--seed", type=int, metavar="SEED", help="default: 0")
    group.add_argument("--n-jobs", type=int, metavar="N", help="the number of threads (default: all cores)")


def alignment_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as keyword arguments."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: given[name] for name in _PLAIN if name in given}
    options["progress"] = None if sys.stderr.isatty() else False  # no bars in a pipeline's log
    options |= {name: _CHOICES[given[name]] for name in ("scale", "mirror") if name in given}
    return options | {
        name: given[name][0] if len(given[name]) == 1 else given[name] for name in _PER_SLICE & given.keys()
    }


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
            nested = output.is_relative_to(path.resolve()) or path.resolve().is_relative_to(output)
            if nested or (output.exists() and output.samefile(path)):
                raise ValueError(f"Writing {output} would overwrite the input {path}. Pass another folder as --out.")
        if output.is_dir() and output.suffix != ".zarr":
            raise IsADirectoryError(f"{output} is a folder. Remove it, or pass another folder as --out.")
