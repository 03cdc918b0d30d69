"""Wildcards in the paths of inputs, which the shells of Windows pass on unexpanded."""

import argparse
import glob
import os
from collections.abc import Sequence
from pathlib import Path

from .options import SINGLE_INPUTS


def with_pair_expanded(words: Sequence[str]) -> list[str]:
    """In `align *.h5ad --out …`, one word stands for two arguments, which the parser must see."""
    if len(words) > 2 and words[0] == "align" and words[2].startswith("-") and len(pair := _matches(words[1])) == 2:
        return [words[0], *pair, *words[2:]]
    return list(words)


def expand_inputs(arguments: argparse.Namespace) -> None:
    """Put the files in place of each pattern. Outputs, keys and names are left alone."""
    given = vars(arguments)
    if "files" in given:
        given["files"] = [Path(path) for pattern in given["files"] for path in _expanded(str(pattern))]
    for name in SINGLE_INPUTS:
        if (pattern := given.get(name)) is not None:
            paths = _expanded(str(pattern))
            if len(paths) > 1:
                raise ValueError(f"{pattern} matches {len(paths)} paths, such as {paths[:3]}. Pass one of them.")
            given[name] = type(pattern)(paths[0])


def _expanded(pattern: str) -> list[str]:
    paths = _matches(pattern)
    if not paths and {"*", "?"} & set(pattern):
        raise FileNotFoundError(f"Nothing matches {pattern}. Check the folder and the suffix.")
    return paths or [pattern]


def _matches(pattern: str) -> list[str]:
    """In alphabetical order, as other shells give them, so that a command means the same everywhere."""
    if os.path.lexists(pattern):
        return [pattern]
    pattern = os.path.expanduser(pattern)
    # Brackets are first taken as part of a name, as in `run [2]\*.h5ad`, and only then as a set of characters.
    return sorted(glob.glob(pattern.replace("[", "[[]"), recursive=True) or glob.glob(pattern, recursive=True))
