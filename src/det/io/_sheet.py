"""The sheet of a cohort: a CSV file with a row for each sample, and its condition."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import pandas as pd

from ._csv import CsvFile
from ._csv_writing import without_guard
from ._paths import as_seen

logger = logging.getLogger("det")

_SAMPLE = ("sample", "sample_id", "sample_name", "name")
_FILE = ("file", "path", "file_name", "filename")
_NEEDS = "A sheet needs a column `sample` or `file`, and one such as `condition`, with a row for each sample."


@dataclass(frozen=True, eq=False)
class Sheet:
    """The cells as text. `keys` are the columns that name a sample or its file."""

    file: CsvFile
    table: pd.DataFrame
    keys: list[str]

    @property
    def path(self) -> Path:
        """Of the file."""
        return self.file.path

    @classmethod
    def read(cls, path: Path, library_key: str | None = None) -> "Sheet":
        """Without empty rows and columns. The samples' column may also be named as it is in `obs`."""
        accepted = dict.fromkeys([*_FILE, *([_plain(library_key)] if library_key else []), *_SAMPLE])

        def is_header(names: Sequence[str]) -> bool:
            return sum(map(bool, names)) > 1 and any(_plain(name) in accepted for name in names)

        file = CsvFile.find(path, is_header, needs=_NEEDS)
        table = file.read().map(without_guard)
        table = table.loc[(table != "").any(axis=1), table.columns != ""]
        if table.empty:
            raise ValueError(f"{path} has no samples. {_NEEDS}")
        if repeated := list(table.columns[table.columns.map(_plain).duplicated()]):
            raise ValueError(f"{path} has more than one column {repeated[0]!r}. Rename or remove one.")
        keys = [name for wanted in accepted for name in table.columns if _plain(name) == wanted]
        return cls(file, table, keys)

    def files(self) -> list[Path]:
        """The files that it lists, from the sheet's own folder."""
        if _plain(self.keys[0]) not in _FILE or (self.table[self.keys[0]] == "").any():
            raise ValueError(f"Pass the samples' files, or list each in a column `file` of {self.path}.")
        return [self.path.parent / Path(name).expanduser() for name in self.table[self.keys[0]]]

    def with_numbers(self, names: Sequence[str]) -> "Sheet":
        """Those of these columns that mostly hold numbers become numbers, and integers if all are whole."""
        table = self.table.copy()
        for name in set(names) & set(table) - set(self.keys):
            if table[name].str.fullmatch(r"[-+\d.,\s]+").mean() > 0.5:
                numbers = self.file.read_numbers([self.file.names.index(name)])[table.index, 0]
                table[name] = pd.to_numeric(numbers, downcast="integer")
        return replace(self, table=table)

    def shared_names(self) -> str | None:
        """The column in which several files have the name of one sample."""
        names = [key for key in self.keys if _plain(key) not in _FILE]
        return next((key for key in names if self.table[key][self.table[key] != ""].duplicated().any()), None)

    def rows_of(self, names: Sequence[str], files: Sequence[Path | None], keep: Sequence[str] = ()) -> pd.DataFrame:
        """The other columns, and the keys to `keep`, by the samples' names. Each is found by its file, or its name."""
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
        return self.table.iloc[places].drop(columns=list(set(self.keys) - set(keep))).set_axis(list(names))

    def _matches(self, name: str, file: Path | None) -> list[int]:
        tests = [
            lambda text: file is not None and (self.path.parent / text).resolve() == file.resolve(),
            lambda text: as_seen(text) == as_seen(name),
            lambda text: file is not None and as_seen(PureWindowsPath(text).name) == as_seen(file.name),
        ]
        for test in tests:
            for key in self.keys:
                if found := [place for place, text in enumerate(self.table[key]) if text and test(text)]:
                    return found
        return []


def find_column(rows: pd.DataFrame, wanted: str) -> str | None:
    """The column of this name, in any letter case."""
    return next((name for name in rows.columns if _plain(name) == _plain(wanted)), None)


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.casefold())
