"""A set of named slices, such as a stack's sections or a cohort's samples, and the objects that hold them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .name_order import sort_names


@dataclass(frozen=True, eq=False)
class Slice:
    """An AnnData, some `rows` of one, or a file. `position` is its place among the slices as they were given.

    `noun` is what messages call a slice of its set. The one slice of a call has none.
    """

    name: str
    source: AnnData | Path
    position: int = 0
    rows: np.ndarray | None = None
    read_from: Path | None = None
    noun: str | None = None

    @property
    def file(self) -> Path | None:
        """The file that it is in or came from, which must not be overwritten."""
        if isinstance(self.source, Path):
            return self.source
        return self.read_from or (Path(self.source.filename) if self.source.isbacked else None)

    @property
    def is_on_disk(self) -> bool:
        """Whether it is read anew each time, which a cluster's worker can do as well."""
        return isinstance(self.source, Path)

    @property
    def role(self) -> str:
        """What messages call it."""
        return "adata" if self.noun is None else f"{self.noun} {self.name!r}"

    @property
    def object_role(self) -> str:
        """What messages call the object that holds it."""
        return self.role if self.rows is None else "adata"

    def open(self) -> AnnData:
        """The object that holds it, with any other slices."""
        assert isinstance(self.source, AnnData)
        return self.source

    def own(self, values: Any) -> Any:
        """Its rows of an array or a table of that object."""
        if self.rows is None:
            return values
        return values.iloc[self.rows] if isinstance(values, pd.DataFrame | pd.Series) else values[self.rows]


@dataclass(frozen=True, eq=False)
class SliceSet(Sequence[Slice]):
    """Slices with distinct names, in their order, and what the user has `given` for them."""

    members: tuple[Slice, ...]
    given: Any

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, place: Any) -> Any:
        return self.members[place]

    def __iter__(self) -> Iterator[Slice]:
        return iter(self.members)

    @property
    def names(self) -> list[str]:
        """Each slice's name."""
        return [member.name for member in self]

    @property
    def noun(self) -> str:
        """What messages call one of them."""
        return self.members[0].noun or "slice"

    @property
    def files(self) -> list[Path]:
        """The files that they are in or came from."""
        return [member.file for member in self if member.file is not None]

    def find(self, wanted: Any, option: str) -> int:
        """The place of the slice with this name or path; else, for a number, of the one given at that place."""
        for place, member in enumerate(self):
            is_its_path = isinstance(wanted, str | PathLike) and Path(wanted).absolute() == member.file
            if wanted is member.source or member.name == str(wanted) or is_its_path:
                return place
        if isinstance(wanted, Integral) and not isinstance(wanted, bool) and -len(self) <= int(wanted) < len(self):
            return [member.position for member in self].index(int(wanted) % len(self))
        raise KeyError(f"{option} names {wanted!r}, which is no {self.noun}. Pass one of {list_names(self)}.")

    def take(self, places: Iterable[int]) -> "SliceSet":
        """The slices at these places."""
        return replace(self, members=tuple(self.members[place] for place in places))

    def by_name(self) -> "SliceSet":
        """Sorted by the numbers in their names."""
        return self.take(sort_names(self.names))

    def in_order(self, order: Iterable[Any]) -> "SliceSet":
        """In the user's `order`, which names each slice once."""
        if isinstance(order, str) or not isinstance(order, Iterable):
            raise TypeError(f"order must be a list of the {self.noun}s' names, not {order!r}.")
        places = [self.find(name, "order") for name in order]
        counts = np.bincount(places, minlength=len(self))
        for fault, wrong in (("repeats", counts > 1), ("leaves out", counts == 0)):
            if wrong.any():
                raise ValueError(
                    f"order {fault} {list_names(self.take(np.flatnonzero(wrong)))}. Name each {self.noun} once; to "
                    "leave one out, remove it from the input."
                )
        return self.take(places)

    def by_object(self) -> list[list[int]]:
        """For each object or file, as they were given, the places of the slices that it holds."""
        if self.members[0].rows is not None:
            return [list(range(len(self)))]
        return [[place] for place in sorted(range(len(self)), key=lambda place: self.members[place].position)]

    def as_given(self, adatas: list[AnnData]) -> Any:
        """An AnnData for each entry of `by_object`, in the form of the input: alone, in a dict or in a list."""
        if isinstance(self.given, Mapping):
            return dict(zip(self.given, adatas, strict=True))
        return adatas[0] if isinstance(self.given, AnnData) else adatas


def list_names(slices: Sequence[Slice]) -> str:
    """The first few names, for a message."""
    return ", ".join(repr(member.name) for member in slices[:20]) + ", …" * (len(slices) > 20)
