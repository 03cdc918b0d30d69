"""The sections of a stack, however they were given: their names, their order, their z, and how to read each."""

import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .coordinates import require_anndata
from .expression import read_sections
from .files import read_slice

logger = logging.getLogger("det")

_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")


@dataclass(frozen=True, eq=False)
class Section:
    """An AnnData, some `rows` of one, or a file. `position` is its place among the sections as they were given."""

    name: str
    source: AnnData | Path
    position: int
    rows: np.ndarray | None = None
    read_from: Path | None = None

    @property
    def file(self) -> Path | None:
        """The file that it is in or came from, which must not be overwritten."""
        if isinstance(self.source, Path):
            return self.source
        return self.read_from or (Path(self.source.filename) if self.source.isbacked else None)

    @property
    def role(self) -> str:
        """What messages call it."""
        return f"section {self.name!r}"

    def open(self) -> AnnData:
        """The object that holds it, with any other sections."""
        return read_slice(self.source) if isinstance(self.source, Path) else self.source

    def own(self, values: Any) -> Any:
        """Its rows of an array or a table of that object."""
        if self.rows is None:
            return values
        return values.iloc[self.rows] if isinstance(values, pd.DataFrame | pd.Series) else values[self.rows]


def list_sections(adatas: Any, library_key: str | None, order: Iterable[Any] | None = None) -> list[Section]:
    """The sections in the order of the stack."""
    if isinstance(adatas, AnnData | str | os.PathLike):
        sections = _of_one_object(adatas, library_key)
    elif library_key is not None:
        raise ValueError("library_key names the sections of one AnnData. With a list or a dict, leave it out.")
    elif isinstance(adatas, Mapping):
        sections = [Section(str(name), _source(item), k) for k, (name, item) in enumerate(adatas.items())]
        sections = naturally(sections)
    elif isinstance(adatas, Iterable):
        sources = [_source(item) for item in adatas]
        sections = [Section(name, sources[k], k) for k, name in enumerate(_names_in_list(sources))]
    else:
        raise TypeError(
            f"adatas must be a list or dict of AnnData or paths, or one AnnData, not {type(adatas).__name__}."
        )
    if not sections:
        raise ValueError("adatas holds no slices. Check the filter, or the pattern of file names, that made it.")
    if len({section.name for section in sections}) < len(sections):
        raise ValueError(f"Two sections have the same name, among {_listed(sections)}. Pass a dict of distinct names.")
    return sections if order is None else _ordered(sections, order)


def report_order(adatas: Any, library_key: str | None, sections: Sequence[Section]) -> None:
    """Log a warning if the default order is perhaps not the one that was meant."""
    names = [section.name for section in sections]
    if isinstance(adatas, Mapping):
        if any(section.position != k for k, section in enumerate(sections)):
            logger.warning("The sections are stacked by name: %s. To change that, pass order=.", _listed(sections))
    elif library_key is not None:
        if names == sorted(names) and naturally(sections) != sections:
            logger.warning(
                "The sections are stacked as the categories of obs[%r] are, which is alphabetically: %s. "
                "To change that, pass order=.",
                *(library_key, _listed(sections)),
            )
    elif _count_up_and_down(names):
        logger.warning(
            "The files are stacked as they are listed, not by the numbers in their names: %s. If that is wrong, sort "
            "them by number. glob() gives no order, and sorted() puts S10 before S2.",
            _listed(sections),
        )


def _count_up_and_down(names: Sequence[str]) -> bool:
    """Whether the names differ in one number only, which neither rises nor falls throughout."""
    texts, numbers = zip(*((tuple(_NUMBER.split(name)), _NUMBER.findall(name)) for name in names), strict=True)
    if len(set(texts)) > 1:
        return False
    steps = np.diff(np.array(numbers, dtype=float), axis=0)
    return bool(steps.any(0).sum() == 1 and steps.min() < 0 < steps.max())


def naturally(sections: Sequence[Section]) -> list[Section]:
    """By name: as numbers if all are, else with `S2` before `S10`."""
    try:
        return sorted(sections, key=lambda section: float(section.name))
    except ValueError:
        return sorted(sections, key=lambda section: natural_key(section.name))


def natural_key(name: str) -> list[Any]:
    """A sort key under which runs of digits compare as numbers."""
    return [int(part) if k % 2 else part.casefold() for k, part in enumerate(re.split(r"(\d+)", name))]


def find_section(sections: Sequence[Section], wanted: Any, option: str) -> int:
    """The place in `sections` of the one with this name or path; else, for a number, of the one given at that place."""
    for place, section in enumerate(sections):
        is_its_path = isinstance(wanted, str | os.PathLike) and Path(wanted).absolute() == section.file
        if wanted is section.source or section.name == str(wanted) or is_its_path:
            return place
    if isinstance(wanted, Integral) and not isinstance(wanted, bool) and -len(sections) <= int(wanted) < len(sections):
        return [section.position for section in sections].index(int(wanted) % len(sections))
    raise KeyError(f"{option} names {wanted!r}, which is no section. Pass one of {_listed(sections)}.")


def read_z(z_spacing: Any, sections: Sequence[Section]) -> np.ndarray:
    """Each section's z, from one gap, a z for each section in the stack's order, or a z for each name."""
    if isinstance(z_spacing, Real) and not isinstance(z_spacing, bool):
        if not np.isfinite(float(z_spacing)) or z_spacing == 0:
            raise ValueError(f"z_spacing={z_spacing!r} is no gap. Pass the distance between sections, or each one's z.")
        return float(z_spacing) * np.arange(len(sections))
    if isinstance(z_spacing, Mapping | pd.Series):
        by_name = {str(name): value for name, value in z_spacing.items()}
        if missing := [section for section in sections if section.name not in by_name]:
            raise KeyError(f"z_spacing has no z for {_listed(missing)}. Give one for each section's name.")
        z_spacing = [by_name[section.name] for section in sections]
    try:
        z = np.array(z_spacing, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"z_spacing={z_spacing!r} is not numeric. Pass one gap, or each section's z.") from None
    if z.shape != (len(sections),) or not np.isfinite(z).all():
        raise ValueError(
            f"z_spacing must be one gap, or a finite z for each of the {len(sections)} sections, not {z_spacing!r}."
        )
    return z


def _of_one_object(given: Any, library_key: str | None) -> list[Section]:
    if library_key is None:
        raise ValueError(
            "One AnnData needs library_key, the obs column that names each cell's section. Or pass a list of sections."
        )
    source = _source(given)
    adata = read_slice(source) if isinstance(source, Path) else source
    sections = [Section(name, adata, 0, rows) for name, rows in read_sections(adata, library_key).items()]
    if not isinstance(adata.obs[library_key].dtype, pd.CategoricalDtype):
        sections = naturally(sections)
    path = source if isinstance(source, Path) else None
    return [Section(section.name, adata, k, section.rows, path) for k, section in enumerate(sections)]


def _source(item: Any) -> AnnData | Path:
    if not isinstance(item, str | os.PathLike):
        require_anndata(item, "Each section that is not a path")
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
            names = _listed([sections[k] for k in np.flatnonzero(wrong)])
            raise ValueError(
                f"order {fault} {names}. Name each section once; to leave one out, remove it from the input."
            )
    return [sections[place] for place in places]


def _listed(sections: Sequence[Section]) -> str:
    return ", ".join(repr(section.name) for section in sections[:20]) + ", …" * (len(sections) > 20)
