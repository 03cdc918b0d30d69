"""The folder that takes a run's outputs, and the names of the slices' files in it."""

import os
from pathlib import Path

from det._adata.slices import SliceSet

from ._paths import is_zarr, safe_file_name

REPORTS = ("pairs.csv", "sections.csv")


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
