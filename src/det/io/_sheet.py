"""The sheet of a cohort: a CSV file with a row for each sample, and its condition."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import pandas as pd

from ._csv import CsvFile
from ._csv_writing import without_guard

logger = logging.getLogger("det")

_SAMPLE = ("sample", "sample_id", "sample_name", "name")
_FILE = ("file", "path", "file_name", "filename")
_NEEDS = "A sheet needs a column `sample` or `file`, and one such as `condition`, with a row for each sample."


@dataclass(frozen=True, eq=False)
class Sheet:
    """The cells as text. `keys` are the columns that name a sample or its file."""

    path: Path
    table: pd.DataFrame
    keys: list[str]

    @classmethod
    def read(cls, path: Path, library_key: str | None = None) -> "Sheet":
        """Without empty rows and columns. The samples' column may also be named as it is in `obs`."""
        accepted = dict.fromkeys([*_FILE, *([_plain(library_key)] if library_key else []), *_SAMPLE])

        def is_header(names: Sequence[str]) -> bool:
            return sum(map(bool, names)) > 1 and any(_plain(name) in accepted for name in names)

        table = CsvFile.find(path, is_header, needs=_NEEDS).read().map(without_guard)
        table = table.loc[(table != "").any(axis=1), table.columns != ""]
        if table.empty:
            raise ValueError(f"{path} has no samples. {_NEEDS}")
        if repeated := list(table.columns[table.columns.map(_plain).duplicated()]):
            raise ValueError(f"{path} has more than one column {repeated[0]!r}. Rename or remove one.")
        keys = [name for wanted in accepted for name in table.columns if _plain(name) == wanted]
        return cls(path, table, keys)

    def files(self) -> list[Path]:
        """The files that it lists, from the sheet's own folder."""
        if _plain(self.keys[0]) not in _FILE or (self.table[self.keys[0]] == "").any():
            raise ValueError(f"Pass the samples' files, or list each in a column `file` of {self.path}.")
        return [self.path.parent / Path(name).expanduser() for name in self.table[self.keys[0]]]

    def rows_of(self, names: Sequence[str], files: Sequence[Path | None]) -> pd.DataFrame:
        """The other columns, by the names of the samples. Each is found by its file, or else by its name."""
        places = []
        for name, file in zip(names, files, strict=True):
            found = self._matches(name, file)
            if len(found) != 1:
                raise ValueError(
                    f"{self.path} has {len(found) or 'no'} rows for the sample {name!r}. It lists "
                    f"{list(self.table[self.keys[-1]])}; give it one row for each of {list(names)}."
                )
            places += found
        if len(set(places)) < len(places):
            raise ValueError(
                f"One row of {self.path} fits several of {list(names)}. List their paths in a column `file`."
            )
        if unused := [name for place, name in enumerate(self.table[self.keys[-1]]) if place not in places]:
            logger.warning("%s also lists %s, which were not passed, and are not compared.", self.path, unused)
        return self.table.iloc[places].drop(columns=self.keys).set_axis(list(names))

    def _matches(self, name: str, file: Path | None) -> list[int]:
        tests = [
            lambda text: file is not None and (self.path.parent / text).resolve() == file.resolve(),
            lambda text: text == name,
            lambda text: file is not None and PureWindowsPath(text).name == file.name,
        ]
        for test in tests:
            for key in self.keys:
                if found := [place for place, text in enumerate(self.table[key]) if text and test(text)]:
                    return found
        return []


def find_column(rows: pd.DataFrame, wanted: str) -> str | None:
    """The column of this name, in any letter case."""
    return next((name for name in rows.columns if _plain(name) == _plain(wanted)), None)


def check_conditions(conditions: pd.Series, groups: Sequence[str] | None, path: Path) -> None:
    """Refuse, before the alignment, what cannot be compared after it."""
    where = f"The column {conditions.name!r} of {path}"
    values = sorted(set(conditions))
    if "" in values and groups is None:
        raise ValueError(f"{where} is empty for {list(conditions.index[conditions == ''])}. Fill it in.")
    if len({_plain(value) for value in values}) < len(values):
        raise ValueError(f"{where} has {values}, some of which differ only in their spelling. Make those the same.")
    if groups is None and len(values) != 2:
        raise ValueError(f"{where} has {values}. Two are compared: name them with --groups TREATED CONTROL.")
    if groups is not None and (not set(groups) <= set(values) or groups[0] == groups[1]):
        raise ValueError(f"{where} has {values}. Pass two of those as --groups, not {list(groups)}.")


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.casefold())
