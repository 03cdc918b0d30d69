"""The set of slices that a user means by a list, a dict, paths, or one AnnData with a column of names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from anndata import AnnData

from det._adata.coordinates import require_anndata
from det._adata.expression import read_sections
from det._adata.name_order import has_chosen_order
from det._adata.slices import Slice, SliceSet, list_names
from det.core.runtime.limits import check_limit

from ._anndata import read_slice


class SliceFile(Slice):
    """A slice that stays in its file until it is needed."""

    def open(self) -> AnnData:
        """Read it. Nothing is kept, so that only a few slices are in memory at a time."""
        assert isinstance(self.source, Path)
        return read_slice(self.source)


def list_slices(adatas: Any, library_key: str | None, noun: str = "slice") -> SliceSet:
    """A list keeps its order, and a categorical its categories'; other names are sorted. Messages say `noun`."""
    if isinstance(adatas, AnnData | str | os.PathLike):
        slices = _of_one_object(adatas, library_key, noun)
    elif library_key is not None:
        raise ValueError(f"library_key names the {noun}s of one AnnData. With a list or a dict, leave it out.")
    elif isinstance(adatas, Mapping):
        sources = [_source(item, noun) for item in adatas.values()]
        slices = _of_sources(adatas, list(map(str, adatas)), sources, noun).by_name()
    elif isinstance(adatas, Iterable):
        sources = [_source(item, noun) for item in adatas]
        slices = _of_sources(adatas, _names_in_list(sources), sources, noun)
    else:
        raise TypeError(
            f"adatas must be a list or dict of AnnData or paths, or one AnnData, not {type(adatas).__name__}."
        )
    if not slices:
        raise ValueError("adatas holds no slices. Check the filter, or the pattern of file names, that made it.")
    check_limit("sections", len(slices), "adatas")
    if len(set(slices.names)) < len(slices):
        raise ValueError(f"Two {noun}s have the same name, among {list_names(slices)}. Pass a dict of distinct names.")
    return slices


def _of_sources(given: Any, names: Sequence[str], sources: Sequence[AnnData | Path], noun: str) -> SliceSet:
    members = []
    for position, (name, source) in enumerate(zip(names, sources, strict=True)):
        kind = SliceFile if isinstance(source, Path) else Slice
        members.append(kind(name, source, position, noun=noun))
    return SliceSet(tuple(members), given)


def _of_one_object(given: Any, library_key: str | None, noun: str) -> SliceSet:
    if library_key is None:
        raise ValueError(
            f"One AnnData needs library_key, the obs column that names each cell's {noun}. Or pass a list of {noun}s."
        )
    source = _source(given, noun)
    path = source if isinstance(source, Path) else None
    adata = read_slice(source) if isinstance(source, Path) else source
    parts = read_sections(adata, library_key)
    slices = SliceSet(tuple(Slice(name, adata, 0, rows, path, noun) for name, rows in parts.items()), given)
    if not has_chosen_order(adata.obs[library_key]):
        slices = slices.by_name()
    return SliceSet(tuple(replace(member, position=place) for place, member in enumerate(slices)), given)


def _source(item: Any, noun: str) -> AnnData | Path:
    if not isinstance(item, str | os.PathLike):
        require_anndata(item, f"Each {noun} that is not a path")
        return item
    if not (path := Path(item).expanduser().absolute()).exists():  # absolute, for workers in other folders
        raise FileNotFoundError(f"{item} does not exist. Pass the paths of .h5ad files or .zarr stores.")
    return path


def _names_in_list(sources: Sequence[AnnData | Path]) -> list[str]:
    """Objects go by their places, and files by their stems; after their places if those repeat.

    Never by their folders, whose names, often a patient's, would be passed on with the result.
    """
    names = [source.stem if isinstance(source, Path) else str(k) for k, source in enumerate(sources)]
    return names if len(set(names)) == len(names) else [f"{k}_{name}" for k, name in enumerate(names)]
