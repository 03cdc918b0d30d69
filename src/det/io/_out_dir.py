"""The folder that takes a run's outputs, and the names of the slices' files in it."""

import logging
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from det._adata.slices import SliceSet

from ._atomic import publish, signals_held
from ._manifest import MANIFEST, unchanged_outputs, write_manifest
from ._paths import is_zarr, safe_file_name

logger = logging.getLogger("det")

SCRATCH = ".scratch"
REPORTS = ("pairs.csv", "sections.csv")


@contextmanager
def output_folder(folder: Path, inputs: Sequence[Path]) -> Iterator[Path]:
    """Give the path of a hidden folder in `folder`, and publish the files in it together if the block succeeds.

    They replace all that det wrote there before, except what has been changed since or holds one of the `inputs`.
    Neither folder is made until the block makes it. What it puts in the subfolder `SCRATCH` is removed.
    """
    hidden = folder / f".det-{secrets.token_hex(8)}"
    try:
        yield hidden
        _publish_all(hidden, folder, inputs)
    finally:
        with signals_held():
            shutil.rmtree(hidden, ignore_errors=True)  # a Dask worker that was given up for lost may still be writing


def _publish_all(hidden: Path, folder: Path, inputs: Sequence[Path]) -> None:
    drafts = sorted(path for path in hidden.iterdir() if path.name not in (SCRATCH, MANIFEST))
    write_manifest(hidden, drafts)
    stale = _stale_outputs(folder, {draft.name for draft in drafts}, inputs)
    aside = Path(tempfile.mkdtemp(dir=hidden))
    with signals_held():
        try:
            # These go first: where case is ignored, one may have the name of a new file.
            for path in stale:
                path.replace(aside / path.name)
            for draft in [*drafts, hidden / MANIFEST]:
                publish(draft, folder / draft.name)
        except BaseException:
            for path in list(aside.iterdir()):
                path.replace(folder / path.name)
            raise
    if stale:
        logger.warning("Removed from %s the files of an earlier run: %s.", folder, ", ".join(p.name for p in stale))


def _stale_outputs(folder: Path, written: set[str], inputs: Sequence[Path]) -> list[Path]:
    holding_inputs = [each for path in inputs for each in (path.resolve(), *path.resolve().parents) if each.exists()]
    others = [path for path in sorted(folder.iterdir()) if path.name not in written]
    return [path for path in unchanged_outputs(folder, others) if not any(map(path.samefile, holding_inputs))]


def as_folder(given: str | os.PathLike[str] | None, option: str) -> Path | None:
    """An absolute path at which a folder can be made and written. This is found out before hours of work."""
    if given is None:
        return None
    folder = Path(given).expanduser().absolute()
    if not (nearest := next(path for path in (folder, *folder.parents) if path.exists())).is_dir():
        raise NotADirectoryError(f"{nearest} is a file. Pass a folder as {option}.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"{nearest} is not writable. Pass another folder as {option}.")
    return folder


def output_names(slices: SliceSet, folder: Path) -> list[str]:
    """The name of each slice's file in `folder`, unless writing there cannot succeed or would harm an input."""
    names: list[str] = []
    for member in slices:
        path = member.source if isinstance(member.source, Path) else None
        suffix = ".zarr" if path is not None and path.is_dir() else ".h5ad"
        stem = member.name if path is not None and path.stem == member.name else safe_file_name(member.name)
        while f"{stem}{suffix}".casefold() in map(str.casefold, names):  # some file systems ignore case
            stem += "_"
        names.append(f"{stem}{suffix}")
    inputs = {path.resolve() for member in slices if (path := member.file) is not None}
    for output in (folder.resolve() / name for name in (*names, *REPORTS)):
        if harmed := inputs & {output, output.resolve(), *output.parents}:
            raise ValueError(f"Writing {output} would overwrite the input {harmed.pop()}. Pass another out_dir.")
        if output.is_dir() and (not is_zarr(output) or any(path.is_relative_to(output) for path in inputs)):
            raise IsADirectoryError(f"{output} is a folder. Remove it, or pass another out_dir.")
    return names
