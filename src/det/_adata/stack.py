"""The sections of a stack, however they were given: their names, their order, and how to read each."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det.core.runtime.limits import check_limit

from .coordinates import require_anndata
from .expression import read_sections
from .files import read_slice
from .stack_order import counts_up_and_down, is_sorted_as_text, report_reading, sort_names

logger = logging.getLogger("det")


@dataclass(frozen=True, eq=False)
class Section:
    """An AnnData, some `rows` of one, or a file. `position` is its place among the sections as they were given."""

    name: str
    source: AnnData | Path
    position: int
    rows: np.ndarray | None = None
    read_from: Path | None = None
    noun: str = "section"

    @property
    def file(self) -> Path | None:
        """The file that it is in or came from, which must not be overwritten."""
        if isinstance(self.source, Path):
            return self.source
        return self.read_from or (Path(self.source.filename) if self.source.isbacked else None)

    @property
    def role(self) -> str:
        """What messages call it."""
        return f"{self.noun} {self.name!r}"

    def open(self) -> AnnData:
        """The object that holds it, with any other sections."""
        return read_slice(self.source) if isinstance(self.source, Path) else self.source

    def own(self, values: Any) -> Any:
        """Its rows of an array or a table of that object."""
        if self.rows is None:
            return values
        return values.iloc[self.rows] if isinstance(values, pd.DataFrame | pd.Series) else values[self.rows]


def list_sections(
    adatas: Any, library_key: str | None, order: Iterable[Any] | None = None, noun: str = "section"
) -> list[Section]:
    """The sections in the order of the stack. Messages call each a `noun`."""
    if isinstance(adatas, AnnData | str | os.PathLike):
        sections = _of_one_object(adatas, library_key, noun)
    elif library_key is not None:
        raise ValueError(f"library_key names the {noun}s of one AnnData. With a list or a dict, leave it out.")
    elif isinstance(adatas, Mapping):
        sections = [Section(str(name), _source(item, noun), k) for k, (name, item) in enumerate(adatas.items())]
        sections = _by_name(sections)
    elif isinstance(adatas, Iterable):
        sources = [_source(item, noun) for item in adatas]
        sections = [Section(name, sources[k], k) for k, name in enumerate(_names_in_list(sources))]
    else:
        raise TypeError(
            f"adatas must be a list or dict of AnnData or paths, or one AnnData, not {type(adatas).__name__}."
        )
    if not sections:
        raise ValueError("adatas holds no slices. Check the filter, or the pattern of file names, that made it.")
    check_limit("sections", len(sections), "adatas")
    if len({section.name for section in sections}) < len(sections):
        raise ValueError(
            f"Two {noun}s have the same name, among {list_names(sections)}. Pass a dict of distinct names."
        )
    sections = [replace(section, noun=noun) for section in sections]
    return sections if order is None else _ordered(sections, order)


def report_order(adatas: Any, library_key: str | None, sections: Sequence[Section]) -> None:
    """Log a warning if the default order is perhaps not the one that was meant."""
    names = [section.name for section in sections]
    if isinstance(adatas, Mapping):
        report_reading(names)
        if any(section.position != k for k, section in enumerate(sections)):
            logger.warning("The sections are stacked by name: %s. To change that, pass order=.", list_names(sections))
    elif library_key is not None:
        categories = _categories(sections[0].open().obs[library_key])
        if categories != names:
            report_reading(names)
        if categories not in (None, names):
            logger.warning(
                "The categories of obs[%r] are sorted as text, so the sections are stacked by the numbers in their "
                "names: %s. To change that, pass order=.",
                *(library_key, list_names(sections)),
            )
        elif names == sorted(names) and _by_name(sections) != sections:
            logger.warning(
                "The sections are stacked as the categories of obs[%r] are, which is alphabetically: %s. "
                "To change that, pass order=.",
                *(library_key, list_names(sections)),
            )
    elif counts_up_and_down(names):
        logger.warning(
            "The files are stacked as they are listed, not by the numbers in their names: %s. If that is wrong, sort "
            "them by number. glob() gives no order, and sorted() puts S10 before S2.",
            list_names(sections),
        )


def find_section(sections: Sequence[Section], wanted: Any, option: str) -> int:
    """The place in `sections` of the one with this name or path; else, for a number, of the one given at that place."""
    for place, section in enumerate(sections):
        is_its_path = isinstance(wanted, str | os.PathLike) and Path(wanted).absolute() == section.file
        if wanted is section.source or section.name == str(wanted) or is_its_path:
            return place
    if isinstance(wanted, Integral) and not isinstance(wanted, bool) and -len(sections) <= int(wanted) < len(sections):
        return [section.position for section in sections].index(int(wanted) % len(sections))
    raise KeyError(f"{option} names {wanted!r}, which is no {sections[0].noun}. Pass one of {list_names(sections)}.")


def _of_one_object(given: Any, library_key: str | None, noun: str) -> list[Section]:
    if library_key is None:
        raise ValueError(
            f"One AnnData needs library_key, the obs column that names each cell's {noun}. Or pass a list of {noun}s."
        )
    source = _source(given, noun)
    adata = read_slice(source) if isinstance(source, Path) else source
    sections = [Section(name, adata, 0, rows) for name, rows in read_sections(adata, library_key).items()]
    if not _has_chosen_order(adata.obs[library_key]):
        sections = _by_name(sections)
    path = source if isinstance(source, Path) else None
    return [Section(section.name, adata, k, section.rows, path) for k, section in enumerate(sections)]


def _categories(column: pd.Series) -> list[str] | None:
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return list(map(str, column.cat.remove_unused_categories().cat.categories)) if is_categorical else None


def _has_chosen_order(column: pd.Series) -> bool:
    """Whether its categories give the order. Writing a file makes categories of text, and sorts 0.5 before 0.25."""
    if (names := _categories(column)) is None:
        return False
    runs_backwards = sort_names(names)[::-1] == list(range(len(names))) and names == list(map(str, column.unique()))
    return column.cat.ordered or runs_backwards or not is_sorted_as_text(names)


def _by_name(sections: Sequence[Section]) -> list[Section]:
    return [sections[k] for k in sort_names([section.name for section in sections])]


def _source(item: Any, noun: str) -> AnnData | Path:
    if not isinstance(item, str | os.PathLike):
        require_anndata(item, f"Each {noun} that is not a path")
        return item
    if not (path := Path(item).expanduser().absolute()).exists():  # absolute, for workers in other folders
        raise FileNotFoundError(f"{item} does not exist. Pass the paths of .h5ad files or .zarr stores.")
    return path


def _names_in_list(sources: Sequence[AnnData | Path]) -> list[str]:
    """Files go by their stems, with their folders if those repeat; objects go by their places."""
    for pattern in ("{0.stem}", "{0.parent.name}_{0.stem}"):
        names = [pattern.format(source) if isinstance(source, Path) else str(k) for k, source in enumerate(sources)]
        if len(set(names)) == len(names):
            return names
    return [f"{k}_{name}" for k, name in enumerate(names)]


def _ordered(sections: list[Section], order: Iterable[Any]) -> list[Section]:
    if isinstance(order, str) or not isinstance(order, Iterable):
        raise TypeError(f"order must be a list of the sections' names, not {order!r}.")
    places = [find_section(sections, name, "order") for name in order]
    counts = np.bincount(places, minlength=len(sections))
    for fault, wrong in (("repeats", counts > 1), ("leaves out", counts == 0)):
        if wrong.any():
            names = list_names([sections[k] for k in np.flatnonzero(wrong)])
            raise ValueError(
                f"order {fault} {names}. Name each section once; to leave one out, remove it from the input."
            )
    return [sections[place] for place in places]


def list_names(sections: Sequence[Section]) -> str:
    """The first few names, for a message."""
    return ", ".join(repr(section.name) for section in sections[:20]) + ", …" * (len(sections) > 20)
